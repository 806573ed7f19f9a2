//! Normalizes the text of a `json` column as `to_jsonb` does: the last of two equal keys wins,
//! numbers lose their exponent, and line breaks go.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::json_syntax::{write_joined, write_string};
use super::number::write_plain;

/// Each level parses its children again, so deeper values are left as typed.
const DEPTH_MAX: usize = 64;

pub fn write(out: &mut Vec<u8>, text: &[u8]) -> Option<()> {
    write_value(out, serde_json::from_slice(text).ok()?, 0);
    Some(())
}

fn write_value(out: &mut Vec<u8>, value: &RawValue, depth: usize) {
    let text = value.get();
    if depth >= DEPTH_MAX || write_normal(out, text, depth).is_none() {
        // Valid JSON has raw line breaks only between tokens.
        out.extend(text.bytes().filter(|byte| !matches!(byte, b'\n' | b'\r')));
    }
}

/// Writes nothing, and answers `None`, for a value that has no other form.
fn write_normal(out: &mut Vec<u8>, text: &str, depth: usize) -> Option<()> {
    match text.as_bytes().first()? {
        b'{' => {
            let members: BTreeMap<String, &RawValue> = serde_json::from_str(text).ok()?;
            write_joined(out, *b"{}", members, |out, (key, value)| {
                write_string(out, key.as_bytes());
                out.push(b':');
                write_value(out, value, depth + 1);
                Some(())
            })
        }
        b'[' => {
            let elements: Vec<&RawValue> = serde_json::from_str(text).ok()?;
            write_joined(out, *b"[]", elements, |out, value| {
                write_value(out, value, depth + 1);
                Some(())
            })
        }
        _ => write_plain(out, text.as_bytes()),
    }
}
