//! Fuzz targets for what the source sends.

use super::copy_text::LineReader;
use super::pgoutput::{Message, decode};
use crate::journal::Op;

pub fn pgoutput(bytes: &[u8]) {
    for streamed in [false, true] {
        if let Ok(Message::Change {
            op: Op::Insert(row) | Op::Delete(row) | Op::Update { new: row, .. },
            ..
        }) = decode(bytes, streamed)
        {
            let columns = row
                .bytes()
                .first_chunk()
                .copied()
                .map_or(0, u16::from_be_bytes);
            assert!(
                row.cells(columns.into()).is_ok(),
                "a row that was accepted cannot be read"
            );
        }
    }
}

pub fn copy_text(bytes: &[u8]) {
    let Some((&columns, line)) = bytes.split_first() else {
        return;
    };
    if let Ok(row) = LineReader::default().read(line, columns.into()) {
        assert!(
            row.cells(columns.into()).is_ok(),
            "a row that was accepted cannot be read"
        );
    }
}
