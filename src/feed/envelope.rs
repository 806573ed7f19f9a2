//! Changes to records in Debezium's envelope. Pure.

use std::collections::HashMap;
use std::sync::Arc;

use super::style::{Format, Style};
use super::topic;
use crate::base::{Result, Timestamp, Xid};
use crate::journal::{Change, Commit, Op};
use crate::row::json::{write_integer, write_string, write_value};
use crate::row::{Cell, Layout, Relation, TableOid, fill_unchanged};

/// Stands for a TOAST value that an update left alone. Null would be a lie.
const UNAVAILABLE: &[u8] = b"\"__debezium_unavailable_value\"";

pub struct Record<'a> {
    pub headers: &'a [(&'a str, &'a [u8])],
    pub topic: &'a str,
    pub key: Option<&'a [u8]>,
    /// `None` is a tombstone.
    pub value: Option<&'a [u8]>,
}

/// What is the same in each record of one relation.
struct Template {
    layout: Layout,
    topic: String,
    /// The fixed members of `source`.
    source: Vec<u8>,
}

pub struct Encoder {
    style: Style,
    database: String,
    templates: HashMap<TableOid, Template>,
    /// The number of events in the transaction so far. A key change is two.
    ordinal: u64,
    key: Vec<u8>,
    value: Vec<u8>,
}

/// One event: an operation, with the images that it has.
struct Images<'a> {
    op: u8,
    before: Option<&'a [Cell<'a>]>,
    after: Option<&'a [Cell<'a>]>,
}

impl Template {
    fn new(style: &Style, database: &str, relation: &Arc<Relation>) -> Self {
        let mut source = br#""connector":"postgresql""#.to_vec();
        let name = &relation.name;
        let members = [
            ("version", env!("CARGO_PKG_VERSION")),
            ("name", &style.topic_prefix),
            ("db", database),
            ("schema", &name.schema),
            ("table", &name.table),
        ];
        for (member, text) in members {
            source.extend(format!(",\"{member}\":").bytes());
            write_string(&mut source, text.as_bytes());
        }
        Self {
            layout: Layout::new(relation.clone()),
            topic: topic::for_table(&style.topic_prefix, name),
            source,
        }
    }

    fn write_row(&self, out: &mut Vec<u8>, format: Format, cells: &[Cell<'_>], key_only: bool) {
        let relation = &self.layout.relation;
        let value = |out: &mut Vec<u8>, index: usize| match (cells[index], format) {
            (Cell::Null, _) => out.extend_from_slice(b"null"),
            (Cell::Unchanged, _) => out.extend_from_slice(UNAVAILABLE),
            (Cell::Text(text), Format::Json) => drop(write_value(out, &relation.columns[index].ty, text)),
        };
        match key_only {
            true => self.layout.write_object(out, relation.key.iter().copied(), value),
            false => self.layout.write_object(out, 0..cells.len(), value),
        }
    }
}

fn write_times(out: &mut Vec<u8>, time: Timestamp) {
    for (member, value) in
        [("\"ts_ms\":", time.0 / 1000), (",\"ts_us\":", time.0), (",\"ts_ns\":", time.0.saturating_mul(1000))]
    {
        out.extend_from_slice(member.as_bytes());
        write_integer(out, value);
    }
}

impl Encoder {
    pub fn new(style: Style, database: String) -> Self {
        Self { style, database, templates: HashMap::new(), ordinal: 0, key: Vec::new(), value: Vec::new() }
    }

    pub fn begin_transaction(&mut self) {
        self.ordinal = 0;
    }

    /// Gives `send` whatever follows a transaction's last change.
    pub fn end_transaction(
        &mut self,
        _commit: &Commit,
        _send: impl FnMut(Record<'_>) -> Result<()>,
    ) -> Result<()> {
        Ok(())
    }

    /// Gives `send` the records of the transaction's next change.
    pub fn encode(
        &mut self,
        commit: &Commit,
        relation: &Arc<Relation>,
        change: Change<'_>,
        mut send: impl FnMut(Record<'_>) -> Result<()>,
    ) -> Result<()> {
        if !self.templates.get_mut(&relation.oid).is_some_and(|template| template.layout.describes(relation))
        {
            self.templates.insert(relation.oid, Template::new(&self.style, &self.database, relation));
        }
        let columns = relation.columns.len();
        let mut event = |op, before, after| {
            self.event(commit, relation, &change, Images { op, before, after }, &mut send)
        };
        match change.op {
            Op::Declare | Op::Message { .. } => Ok(()),
            Op::Truncate => event(b't', None, None),
            Op::Read(new) => event(b'r', None, Some(&new.cells(columns)?)),
            Op::Insert(new) => event(b'c', None, Some(&new.cells(columns)?)),
            Op::Delete(old) => event(b'd', Some(&old.cells(columns)?), None),
            Op::Update { old: None, new } => event(b'u', None, Some(&new.cells(columns)?)),
            Op::Update { old: Some(old), new } => {
                let (old, mut new) = (old.cells(columns)?, new.cells(columns)?);
                fill_unchanged(&mut new, &old);
                if relation.key.iter().all(|&index| old[index] == new[index]) {
                    return event(b'u', Some(&old), Some(&new));
                }
                // The two keys may be on different partitions, and compaction must drop the old one.
                event(b'd', Some(&old), None)?;
                event(b'c', None, Some(&new))
            }
        }
    }

    fn event(
        &mut self,
        commit: &Commit,
        relation: &Relation,
        change: &Change<'_>,
        Images { op, before, after }: Images<'_>,
        send: &mut impl FnMut(Record<'_>) -> Result<()>,
    ) -> Result<()> {
        let (template, format, out) = (&self.templates[&relation.oid], self.style.format, &mut self.value);
        let keyed = !relation.key.is_empty();
        self.key.clear();
        let key = after.or(before).filter(|_| keyed).map(|cells| {
            template.write_row(&mut self.key, format, cells, true);
            &self.key[..]
        });
        out.clear();
        // Beside the key, an old row holds false NULLs unless the identity is FULL.
        for (member, image, key_only) in
            [("{\"before\":", before, keyed && !relation.full_identity), (",\"after\":", after, false)]
        {
            out.extend_from_slice(member.as_bytes());
            match image {
                Some(cells) => template.write_row(out, format, cells, key_only),
                None => out.extend_from_slice(b"null"),
            }
        }
        out.extend_from_slice(b",\"source\":{");
        out.extend_from_slice(&template.source);
        out.extend_from_slice(if commit.xid == Xid::FROZEN {
            b",\"snapshot\":\"true\","
        } else {
            b",\"snapshot\":\"false\","
        });
        write_times(out, commit.time);
        for (member, value) in [
            (",\"txId\":", commit.xid.0 & 0xFFFF_FFFF),
            (",\"lsn\":", change.lsn.0),
            (",\"xmin\":null,\"xid64\":", commit.xid.0),
            (",\"commit_lsn\":", commit.lsn.0),
            (",\"ordinal\":", self.ordinal),
        ] {
            out.extend_from_slice(member.as_bytes());
            write_integer(out, value);
        }
        out.extend_from_slice(b"},\"transaction\":null,\"op\":\"");
        out.extend([op, b'"', b',']);
        write_times(out, commit.sent);
        out.push(b'}');
        self.ordinal += 1;
        send(Record { headers: &[], topic: &template.topic, key, value: Some(out) })?;
        if op == b'd' && keyed {
            send(Record { headers: &[], topic: &template.topic, key, value: None })?;
        }
        Ok(())
    }
}
