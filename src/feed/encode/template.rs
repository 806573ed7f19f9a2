//! What is the same in each record of one relation, and its rows in the chosen format.

use std::cell::OnceCell;
use std::io::Write;
use std::sync::Arc;

use super::debezium::{Encoding, UNAVAILABLE, default_value, filler, schema};
use super::style::{Format, Style};
use crate::row::json::{write_string, write_value};
use crate::row::{Cell, Layout, Relation};

pub struct Template {
    pub layout: Layout,
    pub topic: String,
    /// The members of `source` that name the table.
    pub names: Vec<u8>,
    /// For each column; `None` in the `json` format.
    encodings: Option<Vec<(Encoding, String)>>,
    /// What comes before the key's payload and the value's: nothing, without schemas.
    key_opening: Vec<u8>,
    value_opening: Vec<u8>,
    lenient_opening: OnceCell<Vec<u8>>,
}

/// What the encoding of one record's rows could not hold.
#[derive(Default)]
pub struct Misfits {
    /// The members of `source.unfit`: the text of each value that had to be sent as null.
    pub members: Vec<u8>,
    /// There may be a null where the schema allows none. A consumer would fail on that.
    pub breaks_schema: bool,
}

impl Template {
    pub fn new(style: &Style, topic: String, relation: &Arc<Relation>) -> Self {
        let mut names = b",\"schema\":".to_vec();
        write_string(&mut names, relation.name.schema.as_bytes());
        names.extend_from_slice(b",\"table\":");
        write_string(&mut names, relation.name.table.as_bytes());
        let encodings = relation.columns.iter().map(|column| {
            let encoding = Encoding::of(&column.ty, column.typmod, style.decimal_mode);
            let filler = filler(column, &encoding);
            (encoding, filler)
        });
        let mut template = Self {
            layout: Layout::new(relation.clone()),
            topic,
            names,
            encodings: (style.format != Format::Json).then(|| encodings.collect()),
            key_opening: Vec::new(),
            value_opening: Vec::new(),
            lenient_opening: OnceCell::new(),
        };
        if style.format == Format::DebeziumSchema {
            let (columns, topic) = (template.column_schemas(false), &template.topic);
            let key = schema::structure(
                relation
                    .record_key
                    .iter()
                    .map(|&index| columns[index].clone()),
            );
            template.key_opening = key.named(format!("{topic}.Key"), None).opening();
            template.value_opening = schema::envelope(topic, columns).opening();
        }
        template
    }

    fn column_schemas(&self, lenient: bool) -> Vec<schema::Schema> {
        let columns = self
            .layout
            .relation
            .columns
            .iter()
            .zip(self.encodings.iter().flatten());
        let schemas = columns.map(|(column, (encoding, _))| {
            let default = default_value(column, encoding).filter(|_| !lenient);
            let optional = lenient || !column.required || schema::is_always_optional(encoding);
            schema::of_value(encoding, lenient)
                .optional(optional)
                .with_default(default)
                .field(&column.name)
        });
        schemas.collect()
    }

    pub fn value_opening(&self) -> &[u8] {
        &self.value_opening
    }

    /// Replaces the schema at the start of `value` with one in which every column is optional.
    pub fn relax(&self, value: &mut Vec<u8>) {
        if !self.value_opening.is_empty() {
            let lenient = || schema::envelope(&self.topic, self.column_schemas(true)).opening();
            value.splice(
                ..self.value_opening.len(),
                self.lenient_opening.get_or_init(lenient).iter().copied(),
            );
        }
    }

    /// Says whether the cell was written exactly. If not, nothing was.
    fn write_cell(&self, out: &mut Vec<u8>, index: usize, cell: Cell<'_>) -> bool {
        let start = out.len();
        let written = match (
            cell,
            self.encodings.as_ref().map(|encodings| &encodings[index].0),
        ) {
            (Cell::Text(text), Some(encoding)) => encoding.write(out, text),
            (Cell::Unchanged, Some(encoding)) => encoding.write_unavailable(out),
            (Cell::Text(text), None) => {
                Some(_ = write_value(out, &self.layout.relation.columns[index].ty, text))
            }
            (Cell::Unchanged, None) => write!(out, "\"{UNAVAILABLE}\"").ok(),
            (Cell::Null, _) => out.write_all(b"null").ok(),
        };
        if written.is_none() {
            out.truncate(start);
        }
        written.is_some()
    }

    /// The key without its schema, as headers carry it.
    pub fn write_key_payload(&self, out: &mut Vec<u8>, cells: &[Cell<'_>]) {
        self.layout.write_object(
            out,
            self.layout.relation.record_key.iter().copied(),
            |out, index| {
                if !self.write_cell(out, index, cells[index]) {
                    // A null would give different rows one key.
                    write_string(out, text_of(cells[index]));
                }
            },
        );
    }

    pub fn write_key(&self, out: &mut Vec<u8>, cells: &[Cell<'_>]) {
        out.extend_from_slice(&self.key_opening);
        self.write_key_payload(out, cells);
        if !self.key_opening.is_empty() {
            out.push(b'}');
        }
        if self.encodings.is_some() && !out.is_ascii() {
            escape_surrogates(out);
        }
    }

    /// Beside the key, an old row holds false NULLs unless the identity is FULL. `key_only` says that this is one.
    pub fn write_row(
        &self,
        out: &mut Vec<u8>,
        image: &str,
        cells: &[Cell<'_>],
        key_only: bool,
        misfits: &mut Misfits,
    ) {
        let relation = &self.layout.relation;
        self.layout.write_object(out, 0..cells.len(), |out, index| {
            let (column, start) = (&relation.columns[index], out.len());
            let encoding = self.encodings.as_ref().map(|encodings| &encodings[index]);
            if key_only && !relation.key.contains(&index) {
                return out.extend(encoding.iter().flat_map(|(_, filler)| filler.bytes()));
            }
            if !self.write_cell(out, index, cells[index]) {
                out.extend_from_slice(b"null");
                misfits.note(&format!("{image}.{}", column.name), text_of(cells[index]));
            }
            misfits.breaks_schema |= match (&out[start..], encoding) {
                (b"null", _) => column.required,
                (json, Some((Encoding::Array { element, .. }, _)))
                    if !schema::elements_may_be_null(element) =>
                {
                    [b"null,", b"null]"]
                        .iter()
                        .any(|null| memchr::memmem::find(json, *null).is_some())
                }
                _ => false,
            };
        });
    }
}

impl Misfits {
    fn note(&mut self, name: &str, text: &[u8]) {
        if !self.members.is_empty() {
            self.members.push(b',');
        }
        write_string(&mut self.members, name.as_bytes());
        self.members.push(b':');
        write_string(&mut self.members, text);
    }
}

fn text_of(cell: Cell<'_>) -> &[u8] {
    if let Cell::Text(text) = cell {
        text
    } else {
        UNAVAILABLE.as_bytes()
    }
}

/// Kafka Connect writes a character beyond the basic plane as two escapes, and the bytes choose the partition.
fn escape_surrogates(json: &mut Vec<u8>) {
    let escape = |c: char| match c.encode_utf16(&mut [0; 2]) {
        [high, low] => format!("\\u{high:04X}\\u{low:04X}"),
        _ => c.into(),
    };
    if json.iter().any(|&byte| byte >= 0xF0) {
        *json = String::from_utf8_lossy(json)
            .chars()
            .map(escape)
            .collect::<String>()
            .into_bytes();
    }
}
