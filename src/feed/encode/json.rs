//! The `json` format: each value as `to_jsonb` gives it, which can hold any value.

use std::sync::Arc;

use super::encoder::{Encoded, Encoder, EncoderOptions};
use super::envelope::{Envelope, Image, Misfits, RowWriter, UNAVAILABLE, table_members};
use crate::feed::event::ChangeEvent;
use crate::feed::relation_cache::RelationCache;
use crate::row::json::{write_string, write_value};
use crate::row::{Cell, Layout, Relation};
use crate::types::Result;

/// The encoder of the `json` format.
pub struct JsonEncoder {
    envelope: Envelope,
    tables: RelationCache<JsonTable>,
}

impl JsonEncoder {
    pub fn new(options: &EncoderOptions<'_>) -> Self {
        Self {
            envelope: Envelope::new(options),
            tables: RelationCache::default(),
        }
    }
}

impl Encoder for JsonEncoder {
    fn encode(&mut self, event: &ChangeEvent<'_>, _topic: &str, out: &mut Encoded) -> Result<()> {
        match event {
            ChangeEvent::Row(change) => {
                let make = || Ok(JsonTable::new(change.relation));
                let table = self.tables.get_or_make(change.relation, make)?;
                self.envelope.write_row_change(out, change, table);
            }
            ChangeEvent::Message(message) => self.envelope.write_message(out, message),
            ChangeEvent::Transaction(commit, boundary) => {
                Envelope::write_boundary(out, commit, boundary);
            }
            ChangeEvent::Abort { xid, json } => Envelope::write_abort(out, *xid, json),
        }
        Ok(())
    }
}

/// What is the same in each record of one table.
struct JsonTable {
    layout: Layout,
    table_members: Vec<u8>,
}

impl JsonTable {
    fn new(relation: &Arc<Relation>) -> Self {
        Self {
            layout: Layout::new(relation.clone()),
            table_members: table_members(&relation.name),
        }
    }

    fn write_cell(&self, out: &mut Vec<u8>, index: usize, cell: Cell<'_>) {
        match cell {
            Cell::Text(text) => _ = write_value(out, &self.layout.relation.columns[index].ty, text),
            Cell::Unchanged => write_string(out, UNAVAILABLE.as_bytes()),
            Cell::Null => out.extend_from_slice(b"null"),
        }
    }
}

impl RowWriter for JsonTable {
    fn table_members(&self) -> &[u8] {
        &self.table_members
    }

    fn write_key(&self, out: &mut Vec<u8>, row: &[Cell<'_>]) {
        let key = self.layout.relation.record_key.iter().copied();
        self.layout.write_object(out, key, |out, index| {
            self.write_cell(out, index, row[index])
        });
    }

    /// A column that the source did not send is left out.
    fn write_row(&self, out: &mut Vec<u8>, row: &[Cell<'_>], image: Image, _: &mut Misfits) {
        self.layout.write_object(out, 0..row.len(), |out, index| {
            if image != Image::BeforeKey || self.layout.relation.key.contains(&index) {
                self.write_cell(out, index, row[index]);
            }
        });
    }
}
