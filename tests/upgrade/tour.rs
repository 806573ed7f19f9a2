//! Runs a binary's commands and calls its routes, and notes the shape of what comes back.

use std::fmt::Display;

use serde_json::Value;

use crate::facts::Facts;
use crate::support::Pgwake;

pub const TOKEN: &str = "a-token-of-our-own-choice";

/// Exit statuses and HTTP statuses are noted step by step. Fields are pooled over all scenes, so a
/// field that is null at one moment and filled at another makes no difference.
pub struct Tour {
    pub pgwake: Pgwake,
    pub facts: Facts,
    scene: &'static str,
    steps: usize,
}

impl Tour {
    pub fn new(pgwake: Pgwake) -> Self {
        Self {
            pgwake,
            facts: Facts::default(),
            scene: "",
            steps: 0,
        }
    }

    /// Names the state that the next steps see, for the message of a failure.
    pub fn scene(&mut self, scene: &'static str) {
        self.scene = scene;
    }

    /// Everything that shows the state of a running pipeline.
    pub fn look(&mut self) {
        self.run("status --json");
        for route in ["/api/status", "/metrics", "/healthz", "/readyz"] {
            self.get(route);
        }
    }

    pub fn run(&mut self, line: &str) {
        self.run_words(line, &Vec::from_iter(line.split(' ')));
    }

    /// `last` is a further word that differs between tours, such as an xid.
    pub fn run_with(&mut self, line: &str, last: impl Display) {
        let last = last.to_string();
        self.run_words(
            line,
            &Vec::from_iter(line.split(' ').chain([last.as_str()])),
        );
    }

    fn run_words(&mut self, line: &str, words: &[&str]) {
        let output = self.pgwake.output(words);
        self.note_step(format!("`{line}` ends with {}", output.status));
        for printed in String::from_utf8(output.stdout).unwrap().lines() {
            if let Ok(value @ Value::Object(_)) = serde_json::from_str(printed) {
                self.facts
                    .add_json(&format!("output of `{line}`: $"), &value);
            }
        }
    }

    pub fn get(&mut self, route: &str) {
        self.get_path(route, route);
    }

    /// The xid takes the place of `N` in the route.
    pub fn get_with(&mut self, route: &str, xid: u64) {
        self.get_path(route, &route.replace('N', &xid.to_string()));
    }

    fn get_path(&mut self, route: &str, path: &str) {
        let console = self.pgwake.lines(&["console"]).remove(0);
        let address = console.split('/').nth(2).unwrap();
        let config = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None);
        let request = ureq::Agent::from(config.build()).get(format!("http://{address}{path}"));
        let mut answer = request
            .header("Authorization", format!("Bearer {TOKEN}"))
            .call()
            .unwrap();
        self.note_step(format!("GET {route} answers {}", answer.status()));
        let body = answer.body_mut().read_to_string().unwrap();
        if route == "/metrics" {
            self.facts.add_metrics(&body);
        } else if let Ok(value) = serde_json::from_str(&body) {
            self.facts
                .add_json(&format!("answer to {route}: $"), &value);
        }
    }

    fn note_step(&mut self, outcome: String) {
        self.steps += 1;
        self.facts
            .add(format!("step {}, {}: {outcome}", self.steps, self.scene));
    }
}
