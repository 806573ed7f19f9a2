//! What a released binary says of the past once it is killed. Today's must say the same.

use std::collections::BTreeMap;
use std::process::Command;

use serde_json::Value;

use crate::support::Pgwake;

/// The released binary's answers, from a copy of the directory that it was killed in.
///
/// A command that opens a directory also recovers it. The copy leaves that to today's binary.
pub struct Past {
    released: Pgwake,
}

impl Past {
    pub fn copy_of(killed: &Pgwake) -> Self {
        let mut released = Pgwake::new("", &[]);
        released.binary = killed.binary.clone();
        let copied = Command::new("cp")
            .arg("-a")
            .arg(killed.dir())
            .arg(released.dir())
            .status();
        assert!(copied.unwrap().success());
        Self { released }
    }

    /// `in_progress`, `prepared` and so on, as far as the journal reached.
    pub fn xid_state(&self, xid: u64) -> String {
        self.released.xid_state(xid)
    }

    /// The xids whose work was in the store, and hidden. It got there through the journal.
    pub fn staged_xids(&self) -> Vec<u64> {
        let status = self.released.status();
        let hidden = status["hidden"].as_array().unwrap();
        hidden
            .iter()
            .map(|entry| entry["xid"].as_u64().unwrap())
            .collect()
    }

    /// Each record names the version that printed it. No other byte may differ.
    pub fn assert_same_replay(&self, today: &Pgwake) {
        let status = self.released.status();
        let end = status["retained"]["to"].as_str().unwrap();
        let expected = self.released.lines(&["replay"]);
        let found = today.lines(&["replay", "--to", end]);
        assert!(!expected.is_empty());
        let old_version = version_member(&self.released);
        let new_version = version_member(today);
        for (found, expected) in found.iter().zip(&expected) {
            assert_eq!(
                *found,
                expected.replacen(&old_version, &new_version, 1),
                "replay differs"
            );
        }
        assert_eq!(
            found.len(),
            expected.len(),
            "replay gives another number of records"
        );
    }

    /// Every entry is still there, with every field's value, and with the same rolled-back rows.
    pub fn assert_audit_kept(&self, today: &Pgwake) {
        let entries = audit(today);
        let earlier = audit(&self.released);
        let mut with_rows = 0;
        for (xid, before) in &earlier {
            let now = entries
                .get(xid)
                .unwrap_or_else(|| panic!("the audit has lost {before}"));
            let is_final = self.is_final(now);
            for (field, value) in before.as_object().unwrap() {
                if is_final || !["seen", "parent", "tables"].contains(&field.as_str()) {
                    assert_eq!(now[field], *value, "{field} changed: {before} is now {now}");
                }
            }
            if is_final && !before["tables"].as_array().unwrap().is_empty() {
                let rows = ["audit", "--rows", "--xid", &xid.to_string()];
                assert_eq!(
                    today.lines(&rows),
                    self.released.lines(&rows),
                    "rows of xid {xid}"
                );
                with_rows += 1;
            }
        }
        assert!(with_rows > 0, "the released audit has no entry with rows");
    }

    /// Whether this entry was complete at the kill. A savepoint's waits for its parent's end.
    fn is_final(&self, entry: &Value) -> bool {
        let has_ended = |xid| ["committed", "aborted"].contains(&self.xid_state(xid).as_str());
        entry["parent"].as_u64().is_none_or(has_ended)
    }
}

/// The audit's entries by xid. A range that it does not know fails the test.
pub fn audit(pgwake: &Pgwake) -> BTreeMap<u64, Value> {
    let mut entries = BTreeMap::new();
    for entry in pgwake.json(&["audit"]) {
        let xid = entry["xid"]
            .as_u64()
            .unwrap_or_else(|| panic!("the audit has a gap: {entry}"));
        assert_eq!(
            entries.insert(xid, entry),
            None,
            "the audit lists an xid twice"
        );
    }
    entries
}

/// Like `"version":"0.1.0"`, as it stands in a record's `source`.
pub fn version_member(pgwake: &Pgwake) -> String {
    let line = pgwake.lines(&["--version"]).remove(0);
    format!(r#""version":"{}""#, line.split(' ').nth(1).unwrap())
}
