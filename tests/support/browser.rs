//! Real Chromium, through its WebDriver.

use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};

use super::{Search, eventually, free_port};

/// A headless Chromium session and its chromedriver. Dropping it ends both.
pub struct Browser {
    driver: Child,
    http: Search,
    session: String,
}

impl Browser {
    pub fn new() -> Self {
        let port = free_port();
        let driver = Command::new("chromedriver")
            .arg(format!("--port={port}"))
            .stdout(Stdio::null())
            .spawn()
            .expect("chromedriver must be installed");
        let mut browser = Self {
            driver,
            http: Search::new(&format!("http://127.0.0.1:{port}")),
            session: String::new(),
        };
        eventually("the driver answers", || {
            browser.http.raw("GET", "status", &[]).is_some()
        });
        // Chromium's own sandbox does not start as root. No name resolves, so nothing leaves the
        // machine.
        let arguments = [
            "--headless=new",
            "--no-sandbox",
            "--disable-dev-shm-usage",
            "--no-proxy-server",
            "--hide-scrollbars",
            "--window-size=1280,1100",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        let wanted = json!({
            "goog:chromeOptions": {"args": arguments},
            "goog:loggingPrefs": {"browser": "ALL"},
        });
        let session = browser.http.call(
            "POST",
            "session",
            json!({"capabilities": {"alwaysMatch": wanted}}),
        );
        browser.session = format!(
            "session/{}",
            session["value"]["sessionId"].as_str().unwrap()
        );
        browser
    }

    #[track_caller]
    pub fn post(&self, path: &str, body: Value) -> Value {
        self.http
            .call("POST", &format!("{}/{path}", self.session), body)["value"]
            .take()
    }

    pub fn open(&self, url: &str) {
        self.post("url", json!({"url": url}));
    }

    #[track_caller]
    pub fn evaluate(&self, expression: &str) -> Value {
        self.post(
            "execute/sync",
            json!({"script": format!("return {expression}"), "args": []}),
        )
    }

    /// Waits until the element is shown with all of `parts`.
    #[track_caller]
    pub fn wait_for(&self, selector: &str, parts: &[&str]) {
        let script = format!(
            "[...document.querySelectorAll({selector:?})].filter(each => \
             each.checkVisibility()).map(each => each.innerText).join()"
        );
        eventually(&format!("{selector} shows {parts:?}"), || {
            let text = self.evaluate(&script);
            parts
                .iter()
                .all(|part| text.as_str().unwrap().contains(part))
        });
    }

    /// Finds the element and acts on it. It retries, since the page may replace the element between
    /// the two steps.
    fn act(&self, selector: &str, action: &str, body: Value) {
        eventually(&format!("{selector} takes a {action}"), || {
            let found = self.post(
                "element",
                json!({"using": "css selector", "value": selector}),
            );
            let id = found
                .as_object()
                .unwrap()
                .values()
                .next()
                .unwrap()
                .as_str()
                .unwrap();
            let path = format!("{}/element/{id}/{action}", self.session);
            self.http
                .raw("POST", &path, body.to_string().as_bytes())
                .unwrap()
                .0
                == 200
        });
    }

    pub fn click(&self, selector: &str) {
        self.act(selector, "click", json!({}));
    }

    /// Replaces the field's text, and presses Enter.
    pub fn enter(&self, selector: &str, text: &str) {
        self.act(selector, "clear", json!({}));
        self.act(
            selector,
            "value",
            json!({"text": format!("{text}\u{E007}")}),
        );
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        self.http.raw("DELETE", &self.session, &[]);
        let _ = self.driver.kill();
        let _ = self.driver.wait();
    }
}
