//! One line of `COPY`'s text format to a tuple, with the same text that the stream would carry.

use crate::row::{Cell, Tuple, TupleWriter};
use crate::types::{Error, Result};

/// Reads one line after another into the same buffers.
#[derive(Default)]
pub struct LineReader {
    tuple: TupleWriter,
    unescaped: Vec<u8>,
}

impl LineReader {
    pub fn read(&mut self, line: &[u8], columns: usize) -> Result<Tuple<'_>> {
        let malformed = || {
            Error::invalid_input(format!(
                "COPY sent a line that is not a row of {columns} columns"
            ))
        };
        let line = line.strip_suffix(b"\n").ok_or_else(malformed)?;
        self.tuple.start(columns);
        if columns == 0 && line.is_empty() {
            return Ok(self.tuple.tuple());
        }
        let mut start = 0;
        let mut count = 0;
        for end in memchr::memchr_iter(b'\t', line).chain([line.len()]) {
            self.tuple.push(match &line[start..end] {
                b"\\N" => Cell::Null,
                plain if memchr::memchr(b'\\', plain).is_none() => Cell::Text(plain),
                escaped => {
                    Cell::Text(unescape(escaped, &mut self.unescaped).ok_or_else(malformed)?)
                }
            });
            start = end + 1;
            count += 1;
        }
        if count == columns {
            Ok(self.tuple.tuple())
        } else {
            Err(malformed())
        }
    }
}

/// `COPY TO` writes only these escapes, never the octal or hexadecimal ones that `COPY FROM` reads.
fn unescape<'a>(mut text: &[u8], out: &'a mut Vec<u8>) -> Option<&'a [u8]> {
    out.clear();
    while let Some(at) = memchr::memchr(b'\\', text) {
        out.extend_from_slice(&text[..at]);
        out.push(match text.get(at + 1)? {
            b'b' => 0x08,
            b'f' => 0x0C,
            b'n' => b'\n',
            b'r' => b'\r',
            b't' => b'\t',
            b'v' => 0x0B,
            b'\\' => b'\\',
            _ => return None,
        });
        text = &text[at + 2..];
    }
    out.extend_from_slice(text);
    Some(out)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tells_null_from_empty_and_from_its_own_spelling() {
        let mut reader = LineReader::default();
        let cells = reader
            .read(b"\\N\t\t\\\\N\ta\\tb\\n\n", 4)
            .unwrap()
            .cells(4)
            .unwrap();
        assert_eq!(
            cells,
            [
                Cell::Null,
                Cell::Text(b""),
                Cell::Text(b"\\N"),
                Cell::Text(b"a\tb\n")
            ]
        );
        for bad in [&b"a\tb\n"[..], b"a", b"a\\\n"] {
            assert!(reader.read(bad, 1).is_err());
        }
    }
}
