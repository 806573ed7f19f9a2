//! Checks of the feed's topics that fail on any duplicate or lost record.

use std::collections::BTreeMap;

use serde_json::Value;
use serde_json::value::RawValue;

use crate::support::{MixedWorkload, Pgwake, Record, Session};

/// Stands for a TOAST value that an update left alone.
const UNCHANGED: &str = "__debezium_unavailable_value";

/// Each of `MixedWorkload`'s topics has no gap and no duplicate, and rebuilds the source's table.
pub fn assert_topics_equal(pgwake: &Pgwake, source: &Session) {
    for table in MixedWorkload::TABLES {
        let records = pgwake.topics().records(table);
        assert_in_order(&records);
        source.assert_rows(table, &rows_after(&records));
    }
}

/// Within a partition, each change has a higher commit LSN and ordinal than the one before.
pub fn assert_in_order(records: &[Record]) {
    let mut newest = BTreeMap::new();
    for record in records.iter().filter(|record| record.value.is_some()) {
        let before = newest.insert(record.partition, record.identity()).flatten();
        assert!(
            before < record.identity(),
            "a duplicate, after {before:?}: {record:?}"
        );
    }
}

/// The table that these records build. Each must fit the rows that the earlier ones left.
fn rows_after(records: &[Record]) -> Vec<String> {
    // A row without a key stands for itself, and can be there several times.
    let mut rows: BTreeMap<String, Vec<Value>> = BTreeMap::new();
    for record in records.iter().filter(|record| record.value.is_some()) {
        let change = record.json();
        let key_of = |row: &Value| record.key.clone().unwrap_or_else(|| row.to_string());
        let mut after = change["after"].clone();
        if change["op"] == "u" || change["op"] == "d" {
            let old = rows.entry(key_of(&change["before"])).or_default().pop();
            let old = old.unwrap_or_else(|| panic!("there is no row for {record:?}"));
            if after["memo"] == UNCHANGED {
                after["memo"] = old["memo"].clone();
            }
            // Each update adds one, so a lost or a rolled-back one breaks the count.
            if let Some(balance) = after["balance"].as_i64() {
                assert_eq!(
                    old["balance"],
                    balance - 1,
                    "an update is missing before {record:?}"
                );
            }
        }
        if !after.is_null() {
            rows.entry(key_of(&after)).or_default().push(after);
        }
    }
    rows.values().flatten().map(Value::to_string).collect()
}

/// The topics hold what `replay` prints, each record once. That includes tombstones and the
/// transaction topic. `same_version` hides which binary printed a record.
pub fn assert_topics_match_replay(pgwake: &Pgwake, same_version: impl Fn(&str) -> String) {
    let mut replayed: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for line in pgwake.lines(&["replay"]) {
        let members: BTreeMap<&str, &RawValue> = serde_json::from_str(&line).unwrap();
        let topic = serde_json::from_str(members["topic"].get()).unwrap();
        replayed
            .entry(topic)
            .or_default()
            .push(format!("{} {}", members["key"], members["value"]));
    }
    assert!(replayed.contains_key(&format!("{}.transaction", pgwake.prefix)));
    for (topic, mut expected) in replayed {
        let text = |record: &Record| {
            let key = record.key.as_deref().unwrap_or("null");
            let value = record.value.as_deref().unwrap_or("null");
            format!("{key} {}", same_version(value))
        };
        let mut found: Vec<String> = pgwake.topics().topic(&topic).iter().map(text).collect();
        found.sort();
        expected.sort();
        for (found, expected) in found.iter().zip(&expected) {
            assert_eq!(found, expected, "{topic} differs from the replay");
        }
        assert_eq!(
            found.len(),
            expected.len(),
            "{topic} has another number of records"
        );
    }
}

/// The xids on `<prefix>.aborts`, sorted, with any repeats.
pub fn announced_aborts(pgwake: &Pgwake) -> Vec<u64> {
    let records = pgwake.topics().topic(&format!("{}.aborts", pgwake.prefix));
    let xid = |record: &Record| record.json()["xid"].as_u64().unwrap();
    let mut xids: Vec<u64> = records.iter().map(xid).collect();
    xids.sort_unstable();
    xids
}
