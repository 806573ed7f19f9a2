//! The keys that are owed a delete. There may be as many as a table had rows, so they wait on disk.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use rusqlite::Connection;

use super::ledger::has_key_of;
use crate::backfill::consumers::Consumers;
use crate::feed::TopicNames;
use crate::journal::GoneKeys;
use crate::replica::scratch;
use crate::row::{Cell, Layout, Relation, Tuple, TupleWriter, Type, oid};
use crate::types::Result;

/// The size of a batch. Capture stands still while one is written.
const BATCH_BYTES: usize = 1 << 20;

/// A topic's number in `Keys`, and a record key's JSON.
pub type TopicKey = (usize, Vec<u8>);

/// Says which key of which topic a row has, among those that are owed deletes.
pub struct Keys {
    names: TopicNames,
    /// One for each `GoneKeys`: its shape and its topic.
    shapes: Vec<(Arc<Relation>, String)>,
    consumers: Consumers,
}

/// Makes the keys of one shape's rows.
pub struct KeyMaker {
    topic: usize,
    layout: Layout,
    drops_zeros: bool,
}

impl Keys {
    pub fn new(gone: &[GoneKeys], names: &TopicNames, consumers: Consumers) -> Self {
        let shape = |gone: &GoneKeys| (gone.shape.clone(), names.of(&gone.shape.name));
        Self {
            names: names.clone(),
            shapes: gone.iter().map(shape).collect(),
            consumers,
        }
    }

    /// `None` if no record of this shape can have a key that is owed a delete.
    pub fn maker(&self, relation: &Arc<Relation>) -> Option<KeyMaker> {
        let mut shapes = self.shapes.iter();
        if relation.record_key.is_empty() || !shapes.any(|(ours, _)| has_key_of(ours, relation)) {
            return None;
        }
        let name = self.names.of(&relation.name);
        let mut shapes = self.shapes.iter();
        let topic =
            shapes.position(|(ours, topic)| *topic == name && has_key_of(ours, relation))?;
        Some(KeyMaker {
            topic,
            layout: Layout::new(relation.clone()),
            drops_zeros: !self.consumers.take_json,
        })
    }

    pub fn shape(&self, nth: usize) -> &Arc<Relation> {
        &self.shapes[nth].0
    }
}

impl KeyMaker {
    /// `None` if a part of it is missing, so that no record can have had it.
    pub fn key(&self, cells: &[Cell<'_>]) -> Option<TopicKey> {
        let relation = &self.layout.relation;
        let mut cells = cells.to_vec();
        for &index in &relation.record_key {
            let Cell::Text(text) = cells.get_mut(index)? else {
                return None;
            };
            // In the Debezium formats, 1.0 and 1.00 are one key.
            if self.drops_zeros
                && relation.columns[index].ty == Type::Builtin(oid::NUMERIC)
                && text.contains(&b'.')
            {
                while let Some(shorter) = text.strip_suffix(b"0") {
                    *text = shorter;
                }
                *text = text.strip_suffix(b".").unwrap_or(text);
            }
        }
        let key = relation.record_key.iter().copied();
        Some((self.topic, self.layout.project(key, &cells)))
    }

    pub fn key_of(&self, tuple: Tuple<'_>) -> Result<Option<TopicKey>> {
        Ok(self.key(&tuple.cells(self.layout.relation.columns.len())?))
    }
}

/// The deletes of one transaction, in the order in which their rows were found.
#[derive(Default)]
pub struct KeyBatch {
    /// Each with the number of its shape, or `None` once it is spared.
    rows: Vec<Option<(usize, Vec<u8>)>>,
    places: HashMap<TopicKey, usize>,
    /// To be given to `KeySpool::note_sent`.
    pub last: i64,
    pub is_last: bool,
}

impl KeyBatch {
    pub fn spare(&mut self, key: &TopicKey) {
        if let Some(place) = self.places.remove(key) {
            self.rows[place] = None;
        }
    }

    pub fn rows(&self) -> impl Iterator<Item = (usize, Tuple<'_>)> {
        let rows = self.rows.iter().flatten();
        rows.map(|(shape, tuple)| (*shape, Tuple::from_bytes(tuple)))
    }
}

/// One entry for each key, in a temporary SQLite file that nothing reads after a crash.
pub struct KeySpool {
    db: Connection,
    pub keys: Arc<Keys>,
    /// For each of `keys`'s shapes.
    makers: Vec<Option<KeyMaker>>,
    count: u64,
    /// The last rowid that is in the journal.
    last_sent: i64,
}

impl KeySpool {
    pub fn new(directory: &Path, keys: Keys) -> Result<Self> {
        let schema = "CREATE TABLE keys (topic, key, shape, age, tuple, UNIQUE (topic, key))";
        let makers = keys.shapes.iter().map(|(shape, _)| keys.maker(shape));
        Ok(Self {
            db: scratch(directory, schema)?,
            makers: makers.collect(),
            keys: Arc::new(keys),
            count: 0,
            last_sent: 0,
        })
    }

    /// The keys that were added and have not been spared.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// Adds the key of a row of the `nth` shape. Of the rows with one key, the delete has the one
    /// with the highest `age`, and of that no more than its record shows.
    pub fn add(&mut self, nth: usize, age: i64, tuple: Tuple<'_>) -> Result<()> {
        let shape = self.keys.shape(nth);
        let mut cells = tuple.cells(shape.columns.len())?;
        let maker = self.makers[nth].as_ref();
        let Some((topic, key)) = maker.and_then(|maker| maker.key(&cells)) else {
            return Ok(());
        };
        let is_whole =
            shape.full_identity || shape.key.is_empty() || self.keys.consumers.take_full_rows;
        for (index, cell) in cells.iter_mut().enumerate() {
            let is_shown =
                is_whole || shape.key.contains(&index) || shape.record_key.contains(&index);
            if !is_shown || *cell == Cell::Unchanged {
                *cell = Cell::Null;
            }
        }
        let tuple = TupleWriter::of(&cells);
        let entry = (topic, key, nth, age, tuple.tuple().bytes());
        let insert = "INSERT OR IGNORE INTO keys VALUES (?, ?, ?, ?, ?)";
        let update = "UPDATE keys SET shape = ?3, age = ?4, tuple = ?5
                      WHERE topic = ?1 AND key = ?2 AND age <= ?4";
        let run = |sql| {
            let (topic, key, nth, age, tuple) = &entry;
            (self.db.prepare_cached(sql)?).execute((topic, key, nth, age, tuple))
        };
        match run(insert)? {
            0 => _ = run(update)?,
            _ => self.count += 1,
        }
        Ok(())
    }

    /// Takes a key out, since the topic's table has it.
    pub fn spare(&mut self, (topic, key): &TopicKey) -> Result<()> {
        let sql = "DELETE FROM keys WHERE topic = ? AND key = ?";
        self.count -= self.db.prepare_cached(sql)?.execute((topic, key))? as u64;
        Ok(())
    }

    /// The next deletes, up to `rows_max`. They come again until they are given to `note_sent`.
    pub fn next_batch(&self, rows_max: u64) -> Result<KeyBatch> {
        let sql = "SELECT rowid, topic, key, shape, tuple FROM keys WHERE rowid > ? ORDER BY rowid";
        let mut statement = self.db.prepare_cached(sql)?;
        let mut rows = statement.query([self.last_sent])?;
        let mut batch = KeyBatch::default();
        let mut bytes = 0;
        while let Some(row) = rows.next()? {
            if bytes >= BATCH_BYTES || batch.rows.len() as u64 >= rows_max {
                return Ok(batch);
            }
            let key: TopicKey = (row.get(1)?, row.get(2)?);
            let tuple: Vec<u8> = row.get(4)?;
            bytes += key.1.len() + tuple.len();
            batch.last = row.get(0)?;
            batch.places.insert(key, batch.rows.len());
            batch.rows.push(Some((row.get(3)?, tuple)));
        }
        batch.is_last = true;
        Ok(batch)
    }

    pub fn note_sent(&mut self, last: i64) {
        self.last_sent = last;
    }
}
