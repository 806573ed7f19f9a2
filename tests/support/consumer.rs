//! A consumer's copy of a table, as a compacted topic or an upserting sink would keep it.

use std::collections::BTreeMap;

use serde_json::{Map, Value};

use super::{Record, Session, sorted};

/// What the feed sends for a TOAST value that an update left alone.
pub const UNAVAILABLE: &str = "__debezium_unavailable_value";

type Row = Map<String, Value>;

/// The last record of each key, and the rows that came without one. It knows nothing of schema
/// changes: a field that a record lacks is NULL, and one that the table no longer has is ignored.
#[derive(Default)]
pub struct Consumer {
    keyed: BTreeMap<String, Row>,
    keyless: Vec<Row>,
}

impl Consumer {
    /// Reads one whole partition after another, in a random order.
    pub fn of(mut records: Vec<Record>, random: &mut fastrand::Rng) -> Self {
        let mut turns = BTreeMap::new();
        records.sort_by_cached_key(|record| {
            *turns
                .entry(record.partition)
                .or_insert_with(|| random.u32(..))
        });
        let mut consumer = Self::default();
        for record in &records {
            consumer.read(record);
        }
        consumer
    }

    /// Takes a record in the `json` format, and returns whether it changed the copy. A truncate
    /// reaches one partition only, so it leaves the keyed rows alone.
    pub fn read(&mut self, record: &Record) -> bool {
        let value = record.json();
        let (before, after) = (value["before"].as_object(), value["after"].as_object());
        if value["op"] == "t" {
            return !std::mem::take(&mut self.keyless).is_empty();
        }
        let (old, new) = match &record.key {
            Some(key) => {
                let old = self.keyed.remove(key);
                let new = after.map(|after| completed(after, old.as_ref()));
                self.keyed.extend(new.clone().map(|new| (key.clone(), new)));
                (old, new)
            }
            None => {
                let old = before.and_then(|before| self.take_keyless(before));
                let new = after.map(|after| completed(after, before));
                self.keyless.extend(new.clone());
                (old, new)
            }
        };
        old != new
    }

    fn take_keyless(&mut self, wanted: &Row) -> Option<Row> {
        let matches = |row: &Row| wanted.iter().all(|(name, it)| field(row, name) == it);
        let place = self.keyless.iter().position(matches)?;
        Some(self.keyless.swap_remove(place))
    }

    pub fn is_empty(&self) -> bool {
        self.keyed.is_empty() && self.keyless.is_empty()
    }

    /// The copy must equal `table`. A value that the feed has never sent under its key, as after a
    /// change of key without `--full-rows`, is not compared.
    #[track_caller]
    pub fn assert_equal(&self, source: &Session, table: &str) {
        let columns = source.column(&format!(
            "SELECT attname FROM pg_attribute
             WHERE attrelid = '{table}'::regclass AND attnum > 0 AND NOT attisdropped"
        ));
        let mut missing = source.rows(table);
        let mut extra = Vec::new();
        for row in self.keyed.values().chain(&self.keyless) {
            let matches = |theirs: &Value| {
                let mut fields = columns.iter().map(|name| (field(row, name), &theirs[name]));
                fields.all(|(ours, theirs)| ours == theirs || ours == UNAVAILABLE)
            };
            match missing.iter().position(matches) {
                Some(place) => drop(missing.remove(place)),
                None => extra.push(Value::Object(row.clone())),
            }
        }
        assert!(
            extra.is_empty() && missing.is_empty(),
            "a consumer's {table} differs from the source:\nextra: {}\nmissing: {}",
            sample(sorted(extra)),
            sample(missing),
        );
    }
}

fn field<'a>(row: &'a Row, name: &str) -> &'a Value {
    row.get(name).unwrap_or(&Value::Null)
}

/// `new`, with its unavailable values taken from `old` where that has them.
fn completed(new: &Row, old: Option<&Row>) -> Row {
    let mut row = new.clone();
    for (name, value) in row.iter_mut().filter(|(_, value)| *value == UNAVAILABLE) {
        if let Some(known) = old.and_then(|old| old.get(name)) {
            *value = known.clone();
        }
    }
    row
}

/// The number of rows and the first few, with long values cut short.
fn sample(rows: Vec<Value>) -> String {
    let mut text = format!("{} rows", rows.len());
    for mut row in rows.into_iter().take(4) {
        for value in row.as_object_mut().unwrap().values_mut() {
            if let Value::String(value) = value {
                *value = value.chars().take(30).collect();
            }
        }
        text += &format!("\n  {row}");
    }
    text
}
