//! The console's one page. It holds no data: its script asks the API.

use std::sync::LazyLock;

use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use base64::Engine;
use sha2::{Digest, Sha256};

const STYLE: &str = include_str!("console/style.css");
const SCRIPT: &str = concat!(
    include_str!("console/page.js"),
    include_str!("console/charts.js"),
    include_str!("console/overview.js"),
    include_str!("console/history.js"),
    include_str!("console/main.js"),
);

/// The page, and a policy under which nothing else can run or be loaded, whatever a row holds.
static PAGE: LazyLock<(String, String)> = LazyLock::new(|| {
    let hash = |text: &str| base64::prelude::BASE64_STANDARD.encode(Sha256::digest(text));
    let page = include_str!("console/index.html")
        .replace("<style></style>", &format!("<style>{STYLE}</style>"))
        .replace("<script></script>", &format!("<script>{SCRIPT}</script>"));
    let policy = format!(
        "default-src 'none'; script-src 'sha256-{}'; style-src 'sha256-{}'; connect-src 'self'; \
         img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
        hash(SCRIPT),
        hash(STYLE)
    );
    (page, policy)
});

pub fn page(status: StatusCode) -> Response {
    let (page, policy) = &*PAGE;
    (
        status,
        [(header::CONTENT_SECURITY_POLICY, policy.as_str())],
        Html(page.as_str()),
    )
        .into_response()
}
