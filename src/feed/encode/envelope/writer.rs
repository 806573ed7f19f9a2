//! The JSON of each kind of event, around the rows that a format writes.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use super::source::{SourceWriter, Times};
use crate::feed::encode::encoder::{Encoded, EncoderOptions};
use crate::feed::event::{
    Boundary, LogicalMessage, Operation, RowChange, SnapshotPlace, short_xid,
};
use crate::journal::Commit;
use crate::row::Cell;
use crate::row::json::write_string;
use crate::types::Xid;

/// Stands for a TOAST value that an update left alone. A null would overwrite the consumer's value.
pub const UNAVAILABLE: &str = "__debezium_unavailable_value";
/// The `snapshot` of an event that comes from the stream.
const STREAMED: &str = "false";

/// Writes one table's rows as JSON objects, with a format's own values.
pub trait RowWriter {
    /// From `table_members`.
    fn table_members(&self) -> &[u8];

    fn write_key(&self, out: &mut Vec<u8>, row: &[Cell<'_>]);

    fn write_row(&self, out: &mut Vec<u8>, row: &[Cell<'_>], image: Image, misfits: &mut Misfits);
}

/// Which of a change's rows is being written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Image {
    Before,
    /// An old row of which the source sent only the key.
    BeforeKey,
    After,
}

/// The values of one record that the format could not hold.
#[derive(Default)]
pub struct Misfits {
    /// The members of `source.unfit`: the text of each value that had to be sent as null.
    members: Vec<u8>,
    /// There may be a null where the schema allows none. A consumer would fail on that.
    pub breaks_schema: bool,
}

impl Misfits {
    pub fn add(&mut self, image: Image, column: &str, text: &[u8]) {
        let image = match image {
            Image::Before | Image::BeforeKey => "before",
            Image::After => "after",
        };
        if !self.members.is_empty() {
            self.members.push(b',');
        }
        write_string(&mut self.members, format!("{image}.{column}").as_bytes());
        self.members.push(b':');
        write_string(&mut self.members, text);
    }
}

/// Appends keys and values to what a buffer holds, so that a format can put a schema first.
pub struct Envelope {
    source: SourceWriter,
    sent: Times,
}

impl Envelope {
    pub fn new(options: &EncoderOptions<'_>) -> Self {
        Self {
            source: SourceWriter::new(options),
            sent: Times::default(),
        }
    }

    pub fn write_row_change(
        &mut self,
        out: &mut Encoded,
        change: &RowChange<'_>,
        table: &impl RowWriter,
    ) -> Misfits {
        if let Some(row) = change.keyed_row() {
            table.write_key(&mut out.key, row);
        }
        if let Some(other) = change.other_key {
            table.write_key(&mut out.other_key, other.row());
        }

        let value = &mut out.value;
        let mut misfits = Misfits::default();
        let before = if change.has_only_old_key() {
            Image::BeforeKey
        } else {
            Image::Before
        };
        for (member, row, image) in [
            ("{\"before\":", change.before, before),
            (",\"after\":", change.after, Image::After),
        ] {
            value.extend_from_slice(member.as_bytes());
            match row {
                Some(row) => table.write_row(value, row, image, &mut misfits),
                None => value.extend_from_slice(b"null"),
            }
        }
        let (op, snapshot) = op_and_snapshot(change.operation);
        let table = table.table_members();
        self.source
            .write(value, &change.source, table, snapshot, &misfits.members);
        value.extend_from_slice(b",\"op\":\"");
        value.extend([op, b'"']);
        self.sent.write(value, change.source.commit.sent);
        value.push(b'}');
        misfits
    }

    pub fn write_message(&mut self, out: &mut Encoded, message: &LogicalMessage<'_>) {
        let Encoded { key, value, .. } = out;
        key.extend_from_slice(b"{\"prefix\":");
        write_string(key, message.prefix.as_bytes());
        key.push(b'}');

        let millis = message.source.commit.sent.0 / 1000;
        value.extend(format!("{{\"op\":\"m\",\"ts_ms\":{millis}").bytes());
        let no_table = br#","schema":"","table":"""#;
        self.source
            .write(value, &message.source, no_table, STREAMED, &[]);
        value.extend_from_slice(b",\"message\":{\"prefix\":");
        write_string(value, message.prefix.as_bytes());
        value.extend_from_slice(b",\"content\":");
        write_base64(value, message.content);
        value.extend_from_slice(b"}}");
    }

    /// As with Debezium, only the part of the id before the colon is the same throughout a
    /// transaction.
    pub fn write_boundary(out: &mut Encoded, commit: &Commit, boundary: &Boundary<'_>) {
        let (status, lsn, total, tables) = match *boundary {
            Boundary::Begin(lsn) => ("BEGIN", lsn.0, Value::Null, Value::Null),
            Boundary::End { total, tables } => {
                let tables = tables.iter().map(
                    |table| json!({"data_collection": table.name, "event_count": table.events}),
                );
                ("END", commit.end.0, total.into(), tables.collect())
            }
        };
        let id = format!("{}:{lsn}", short_xid(commit.xid));
        let value = json!({
            "status": status,
            "id": id,
            "event_count": total,
            "data_collections": tables,
            "ts_ms": commit.time.0 / 1000,
        });
        out.key
            .extend_from_slice(json!({"id": id}).to_string().as_bytes());
        out.value.extend_from_slice(value.to_string().as_bytes());
    }

    pub fn write_abort(out: &mut Encoded, xid: Xid, json: &[u8]) {
        out.key.extend(format!("{{\"xid\":{xid}}}").bytes());
        out.value.extend_from_slice(json);
    }
}

/// Debezium's words for an operation: its `op`, and its `source.snapshot`.
fn op_and_snapshot(operation: Operation) -> (u8, &'static str) {
    match operation {
        Operation::Read(SnapshotPlace::First) => (b'r', "first"),
        Operation::Read(SnapshotPlace::FirstInTable) => (b'r', "first_in_data_collection"),
        Operation::Read(SnapshotPlace::Middle) => (b'r', "true"),
        Operation::Read(SnapshotPlace::LastInTable) => (b'r', "last_in_data_collection"),
        Operation::Read(SnapshotPlace::Last) => (b'r', "last"),
        Operation::Read(SnapshotPlace::Backfill) => (b'r', "incremental"),
        Operation::Create => (b'c', STREAMED),
        Operation::Update => (b'u', STREAMED),
        Operation::Delete => (b'd', STREAMED),
        Operation::Truncate => (b't', STREAMED),
    }
}

/// Appends `bytes` as a JSON string in base 64.
pub fn write_base64(out: &mut Vec<u8>, bytes: &[u8]) {
    out.push(b'"');
    let start = out.len();
    out.resize(start + bytes.len().div_ceil(3) * 4, 0);
    STANDARD
        .encode_slice(bytes, &mut out[start..])
        .expect("the room was just made");
    out.push(b'"');
}
