//! A naive consumer of the feed. It keeps what it has of a value that an update leaves out, and
//! ignores a delete of a row that it lacks.

use serde_json::Value;

use super::table::Identity;

/// `k`, `v` and `big`, each `None` where the record has no number for it.
pub type Values = [Option<u32>; 3];

/// What a record says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Received {
    Begin,
    Row {
        ordinal: u64,
        op: char,
        before: Option<Values>,
        after: Option<Values>,
    },
    Tombstone,
    End {
        events: u64,
    },
}

impl Received {
    pub fn parse(value: Option<&str>) -> Self {
        let Some(value) = value else {
            return Self::Tombstone;
        };
        let value: Value = serde_json::from_str(value).unwrap();
        let values = |row: &Value| {
            let number = |column| row[column].as_u64().map(|number| number as u32);
            row.is_object().then(|| ["k", "v", "big"].map(number))
        };
        match value["status"].as_str() {
            Some("BEGIN") => Self::Begin,
            Some(_) => Self::End {
                events: value["event_count"].as_u64().unwrap(),
            },
            None => Self::Row {
                ordinal: value["source"]["ordinal"].as_u64().unwrap(),
                op: value["op"].as_str().unwrap().parse().unwrap(),
                before: values(&value["before"]),
                after: values(&value["after"]),
            },
        }
    }
}

/// The consumer's copy of the table.
pub struct Consumer {
    identity: Identity,
    rows: Vec<Values>,
    /// What the last delete removed. The create of a key change takes its `big` from there.
    deleted: Option<Values>,
}

impl Consumer {
    pub fn new(identity: Identity) -> Self {
        Self {
            identity,
            rows: Vec::new(),
            deleted: None,
        }
    }

    pub fn sorted_rows(&self) -> Vec<Values> {
        let mut rows = self.rows.clone();
        rows.sort_unstable();
        rows
    }

    pub fn take(&mut self, received: Received) {
        let Received::Row {
            op, before, after, ..
        } = received
        else {
            return;
        };
        match (op, after) {
            ('t', _) => self.rows.clear(),
            ('d', _) => self.deleted = self.remove(before.unwrap()),
            ('u', Some(new)) => {
                let old = self.remove(before.unwrap_or(new));
                self.put(new, old);
            }
            ('c', Some(new)) => self.put(new, self.deleted),
            ('r', Some(new)) => self.put(new, None),
            _ => panic!("no such record: {received:?}"),
        }
    }

    fn remove(&mut self, wanted: Values) -> Option<Values> {
        let is_wanted = |row: &Values| match self.identity {
            Identity::Key => row[0] == wanted[0],
            Identity::Full => *row == wanted,
        };
        let index = self.rows.iter().position(is_wanted)?;
        Some(self.rows.swap_remove(index))
    }

    fn put(&mut self, [k, v, big]: Values, old: Option<Values>) {
        let row = [k, v, big.or(old.and_then(|old| old[2]))];
        if self.identity == Identity::Key {
            self.remove(row);
        }
        self.rows.push(row);
    }
}
