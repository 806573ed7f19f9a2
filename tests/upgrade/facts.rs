//! What a binary shows of its interface, as a set of sentences.
//!
//! A later release may add to the set, and may take nothing from it.

use std::collections::BTreeSet;

use serde_json::Value;

/// Statements about one binary's interface, to compare with another's.
#[derive(Default)]
pub struct Facts(BTreeSet<String>);

impl Facts {
    pub fn add(&mut self, fact: String) {
        self.0.insert(fact);
    }

    pub fn mentions(&self, words: &str) -> bool {
        self.0.iter().any(|fact| fact.contains(words))
    }

    /// Notes each field below `path`, with its type. A null says only that the field is there.
    pub fn add_json(&mut self, path: &str, value: &Value) {
        self.add(format!("{path} exists"));
        let kind = match value {
            Value::Null => return,
            Value::Bool(_) => "a boolean",
            Value::Number(number) if number.is_f64() => "a float",
            Value::Number(_) => "an integer",
            Value::String(_) => "a string",
            Value::Array(items) => {
                items
                    .iter()
                    .for_each(|item| self.add_json(&format!("{path}[]"), item));
                "an array"
            }
            Value::Object(fields) => {
                for (name, field) in fields {
                    self.add_json(&format!("{path}.{name}"), field);
                }
                "an object"
            }
        };
        self.add(format!("{path} is {kind}"));
    }

    /// Notes each metric's type, and each of its series with its labels.
    pub fn add_metrics(&mut self, page: &str) {
        for line in page.lines() {
            if let Some(declared) = line.strip_prefix("# TYPE ") {
                self.add(format!("metric {}", declared.replacen(' ', " is a ", 1)));
            } else if line.starts_with(char::is_alphabetic) {
                let (series, _value) = line.rsplit_once(' ').unwrap();
                self.add_series(series);
            }
        }
    }

    /// `series` is like `name{stage="feed"}`. Alerts select by the values of labels too.
    fn add_series(&mut self, series: &str) {
        let (name, labels) = series.split_once('{').unwrap_or((series, ""));
        self.add(format!("metric {name} has a series"));
        for label in labels.trim_end_matches('}').split_terminator(',') {
            let (label, value) = label.split_once('=').unwrap();
            self.add(format!("metric {name} has the label {label}"));
            // A version changes with each release, and a vacuum's phase with each moment.
            if !["version", "phase"].contains(&label) {
                self.add(format!("metric {name} has {label}={value}"));
            }
        }
    }

    #[track_caller]
    pub fn assert_kept_by(&self, today: &Self) {
        let lost: Vec<&str> = self.0.difference(&today.0).map(String::as_str).collect();
        assert!(
            lost.is_empty(),
            "true of the release, and not today:\n{}",
            lost.join("\n")
        );
        // With `--nocapture`, this shows what the test covers.
        self.0.iter().for_each(|fact| println!("kept: {fact}"));
    }
}
