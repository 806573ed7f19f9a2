//! How to reach the cluster.

use std::path::PathBuf;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::percent_decode_str;

use crate::replica::mvcc::Location;
use crate::types::{Error, Result};

/// The cluster's nodes and credentials, and the settings of the pipeline's indexes.
#[derive(Clone)]
pub struct Access {
    /// Each without credentials or a last slash.
    pub(super) nodes: Vec<String>,
    user: Option<String>,
    pub(super) authorization: Option<String>,
    /// A PEM file of the authority that signs the nodes' certificates.
    pub authority: Option<PathBuf>,
    pub prefix: String,
    pub template: Option<PathBuf>,
    /// The least time between two moves of the aliases.
    pub refresh: Duration,
}

/// The secrets that are given apart from the URL. They take precedence over a password in it.
#[derive(Default)]
pub struct Credentials<'a> {
    pub password: Option<&'a str>,
    pub api_key: Option<&'a str>,
}

/// Never quotes the text, which may hold a password.
fn malformed() -> Error {
    Error::invalid_input("--store is not sqlite, none or a URL").remedy(
        "write https://user@host:9200, with commas between nodes and any of / , @ % in a password \
         percent-encoded",
    )
}

impl Access {
    /// `urls` has commas between the nodes.
    pub fn new(urls: &str, credentials: &Credentials<'_>, prefix: &str) -> Result<Self> {
        let mut nodes = Vec::new();
        let mut user_info = None;
        for url in urls.split(',') {
            let (scheme, rest) = url
                .trim()
                .split_once("://")
                .filter(|(scheme, _)| ["http", "https"].contains(scheme))
                .ok_or_else(malformed)?;
            let (given, place) = rest
                .rsplit_once('@')
                .map_or((None, rest), |(given, place)| (Some(given), place));
            let node = format!("{scheme}://{}", place.trim_end_matches('/'));
            node.parse::<ureq::http::Uri>()
                .ok()
                .filter(|uri| uri.host().is_some() && uri.query().is_none())
                .ok_or_else(malformed)?;
            nodes.push(node);
            user_info = user_info.or(given);
        }
        let (user, password) = user_info
            .map(|given| given.split_once(':').unwrap_or((given, "")))
            .unzip();
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let password = credentials
            .password
            .map(String::from)
            .or(password.map(decode))
            .unwrap_or_default();
        let authorization = match (credentials.api_key, user) {
            (Some(key), _) if !key.trim().bytes().all(|byte| byte.is_ascii_graphic()) => {
                return Err(Error::invalid_input("the API key is not valid")
                    .remedy("give its encoded form"));
            }
            (Some(key), _) => Some(format!("ApiKey {}", key.trim())),
            (None, user) => user.map(|user| {
                format!(
                    "Basic {}",
                    STANDARD.encode(format!("{}:{password}", decode(user)))
                )
            }),
        };
        Ok(Self {
            nodes,
            user: user.map(String::from),
            authorization,
            authority: None,
            prefix: prefix.into(),
            template: None,
            refresh: Duration::ZERO,
        })
    }

    /// The way to a former store. Secrets go only to the cluster that they were given for.
    pub fn to_former(given: Option<&Self>, Location { urls, prefix }: &Location) -> Result<Self> {
        let mut former = Self::new(urls, &Credentials::default(), prefix)?;
        if let Some(given) = given {
            former.authority.clone_from(&given.authority);
            if former.nodes.iter().all(|node| given.nodes.contains(node)) {
                former.authorization.clone_from(&given.authorization);
            }
        }
        Ok(former)
    }

    pub(super) fn urls_without_password(&self) -> String {
        let nodes = self.nodes.join(",");
        self.user.as_ref().map_or(nodes.clone(), |user| {
            nodes.replacen("://", &format!("://{user}@"), 1)
        })
    }
}
