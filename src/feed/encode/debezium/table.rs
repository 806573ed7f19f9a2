//! One table's rows in Debezium's encodings, and their schemas.

use std::cell::OnceCell;
use std::sync::Arc;

use super::default::{default_value, filler};
use super::encoding::Encoding;
use super::schema::{self, Nulls, Openings, Schema};
use crate::feed::encode::encoder::DecimalMode;
use crate::feed::encode::envelope::{Image, Misfits, RowWriter, UNAVAILABLE, table_members};
use crate::row::json::write_string;
use crate::row::{Cell, Column, Layout, Relation};

/// What is the same in each record of one table.
pub struct DebeziumTable {
    layout: Layout,
    table_members: Vec<u8>,
    columns: Vec<EncodedColumn>,
    lenient_opening: OnceCell<Vec<u8>>,
}

struct EncodedColumn {
    encoding: Encoding,
    /// Its JSON in an old row of which the source sent only the key.
    filler: String,
}

impl DebeziumTable {
    pub fn new(relation: &Arc<Relation>, decimal_mode: DecimalMode) -> Self {
        let columns = relation.columns.iter().map(|column| {
            let encoding = Encoding::of(&column.ty, column.typmod, decimal_mode);
            let filler = filler(column, &encoding);
            EncodedColumn { encoding, filler }
        });
        Self {
            layout: Layout::new(relation.clone()),
            table_members: table_members(&relation.name),
            columns: columns.collect(),
            lenient_opening: OnceCell::new(),
        }
    }

    pub fn openings(&self, topic: &str) -> Openings {
        let columns = self.column_schemas(Nulls::AsDeclared);
        let key = self.layout.relation.record_key.iter();
        let key = schema::structure(key.map(|&index| columns[index].clone()));
        Openings::new(
            &key.named(format!("{topic}.Key"), None),
            &schema::envelope(topic, columns),
        )
    }

    /// The value's opening for a record that breaks the usual schema: every column is optional.
    pub fn lenient_opening(&self, topic: &str) -> &[u8] {
        let make = || schema::envelope(topic, self.column_schemas(Nulls::Anywhere)).opening();
        self.lenient_opening.get_or_init(make)
    }

    fn column_schemas(&self, nulls: Nulls) -> Vec<Schema> {
        let is_lenient = nulls == Nulls::Anywhere;
        let columns = self.layout.relation.columns.iter().zip(&self.columns);
        let schemas = columns.map(|(column, EncodedColumn { encoding, .. })| {
            let default = default_value(column, encoding).filter(|_| !is_lenient);
            let optional = is_lenient || !column.required || schema::is_always_optional(encoding);
            schema::of_value(encoding, nulls)
                .optional(optional)
                .with_default(default)
                .field(&column.name)
        });
        schemas.collect()
    }

    /// Says whether the encoding could hold the cell. If not, nothing was written.
    fn write_cell(&self, out: &mut Vec<u8>, index: usize, cell: Cell<'_>) -> bool {
        let start = out.len();
        let encoding = &self.columns[index].encoding;
        let written = match cell {
            Cell::Text(text) => encoding.write(out, text),
            Cell::Unchanged => encoding.write_unavailable(out),
            Cell::Null => {
                out.extend_from_slice(b"null");
                return true;
            }
        };
        if written.is_none() {
            out.truncate(start);
        }
        written.is_some()
    }
}

impl RowWriter for DebeziumTable {
    fn table_members(&self) -> &[u8] {
        &self.table_members
    }

    fn write_key(&self, out: &mut Vec<u8>, row: &[Cell<'_>]) {
        let key = self.layout.relation.record_key.iter().copied();
        self.layout.write_object(out, key, |out, index| {
            if !self.write_cell(out, index, row[index]) {
                // A null would give different rows one key.
                write_string(out, text_of(row[index]));
            }
        });
    }

    fn write_row(&self, out: &mut Vec<u8>, row: &[Cell<'_>], image: Image, misfits: &mut Misfits) {
        let relation = &self.layout.relation;
        self.layout.write_object(out, 0..row.len(), |out, index| {
            let column = &relation.columns[index];
            let EncodedColumn { encoding, filler } = &self.columns[index];
            if image == Image::BeforeKey && !relation.key.contains(&index) {
                return out.extend_from_slice(filler.as_bytes());
            }
            let start = out.len();
            if !self.write_cell(out, index, row[index]) {
                out.extend_from_slice(b"null");
                misfits.add(image, &column.name, text_of(row[index]));
            }
            misfits.breaks_schema |= may_break_schema(&out[start..], column, encoding);
        });
    }
}

/// Whether `json` may have a null where the column's schema allows none.
fn may_break_schema(json: &[u8], column: &Column, encoding: &Encoding) -> bool {
    match (json, encoding) {
        (b"null", _) => column.required,
        (_, Encoding::Array { element, .. }) if !schema::elements_may_be_null(element) => {
            let has = |null: &[u8]| memchr::memmem::find(json, null).is_some();
            has(b"null,") || has(b"null]")
        }
        _ => false,
    }
}

fn text_of(cell: Cell<'_>) -> &[u8] {
    match cell {
        Cell::Text(text) => text,
        Cell::Null | Cell::Unchanged => UNAVAILABLE.as_bytes(),
    }
}
