//! Puts the envelope inside `schema` and `payload`, where the format has them.

use super::schema::{self, Openings};
use super::table::DebeziumTable;
use crate::feed::encode::encoder::{DecimalMode, Encoded, Encoder, EncoderOptions};
use crate::feed::encode::envelope::Envelope;
use crate::feed::event::{ChangeEvent, RowChange};
use crate::feed::relation_cache::RelationCache;
use crate::types::Result;

/// Whether each key and value carries its schema: the converter's `schemas.enable`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Schemas {
    Omitted,
    Inline,
}

/// The encoder of both Debezium formats.
pub struct DebeziumEncoder {
    envelope: Envelope,
    decimal_mode: DecimalMode,
    schemas: Schemas,
    tables: RelationCache<(DebeziumTable, Option<Openings>)>,
    message: Option<Openings>,
    transaction: Option<Openings>,
}

impl DebeziumEncoder {
    pub fn new(options: &EncoderOptions<'_>, schemas: Schemas) -> Self {
        let is_inline = schemas == Schemas::Inline;
        Self {
            envelope: Envelope::new(options),
            decimal_mode: options.decimal_mode,
            schemas,
            tables: RelationCache::default(),
            message: is_inline.then(schema::message),
            transaction: is_inline.then(schema::transaction),
        }
    }

    fn encode_row(&mut self, change: &RowChange<'_>, topic: &str, out: &mut Encoded) -> Result<()> {
        let (table, openings) = self.tables.get_or_make(change.relation, || {
            let table = DebeziumTable::new(change.relation, self.decimal_mode);
            let openings = (self.schemas == Schemas::Inline).then(|| table.openings(topic));
            Ok((table, openings))
        })?;
        let misfits = with_schemas(openings.as_ref(), out, |out| {
            self.envelope.write_row_change(out, change, table)
        });
        if let Some(openings) = openings.as_ref().filter(|_| misfits.breaks_schema) {
            let lenient = table.lenient_opening(topic).iter().copied();
            out.value.splice(..openings.value.len(), lenient);
        }
        if change.keyed_row().is_none() {
            out.key.clear();
        } else if !out.key.is_ascii() {
            escape_surrogates(&mut out.key);
        }
        Ok(())
    }
}

impl Encoder for DebeziumEncoder {
    fn encode(&mut self, event: &ChangeEvent<'_>, topic: &str, out: &mut Encoded) -> Result<()> {
        match event {
            ChangeEvent::Row(change) => self.encode_row(change, topic, out)?,
            ChangeEvent::Message(message) => with_schemas(self.message.as_ref(), out, |out| {
                self.envelope.write_message(out, message);
            }),
            ChangeEvent::Transaction(commit, boundary) => {
                with_schemas(self.transaction.as_ref(), out, |out| {
                    Envelope::write_boundary(out, commit, boundary);
                });
            }
            // Debezium has no such record, so there is no schema for it.
            ChangeEvent::Abort { xid, json } => Envelope::write_abort(out, *xid, json),
        }
        Ok(())
    }
}

/// Makes what `write` appends the payloads of these schemas, if there are any.
fn with_schemas<T>(
    openings: Option<&Openings>,
    out: &mut Encoded,
    write: impl FnOnce(&mut Encoded) -> T,
) -> T {
    let Some(openings) = openings else {
        return write(out);
    };
    out.key.extend_from_slice(&openings.key);
    out.value.extend_from_slice(&openings.value);
    let written = write(out);
    out.key.push(b'}');
    out.value.push(b'}');
    written
}

/// Writes each character beyond the basic plane as two escapes, as Kafka Connect does. Otherwise
/// the key would hash to another partition than Debezium's.
fn escape_surrogates(json: &mut Vec<u8>) {
    let escape = |c: char| match c.encode_utf16(&mut [0; 2]) {
        [high, low] => format!("\\u{high:04X}\\u{low:04X}"),
        _ => c.into(),
    };
    if json.iter().any(|&byte| byte >= 0xF0) {
        let escaped: String = String::from_utf8_lossy(json).chars().map(escape).collect();
        *json = escaped.into_bytes();
    }
}
