//! A version as a document: its columns for searching, and its row once more as text, which reads
//! back exactly.

use std::borrow::Cow;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::mapping::{Accepts, Fields};
use super::names::field;
use crate::replica::format::v1::{META, Meta};
use crate::row::json::{write_joined, write_string};
use crate::types::Result;

/// Well inside the limits of the cluster's parser: 1,000 digits, 1,000 levels, and 50,000 bytes to
/// a name.
const DIGITS_MAX: usize = 300;
const DEPTH_MAX: usize = 50;
const STRUCTURE_BYTES_MAX: usize = 50_000;

/// Whether the cluster's parser takes it. It errs on the safe side: brackets and digits inside
/// strings count too.
fn is_parsable(json: &str) -> bool {
    let mut depth = 0_usize;
    let mut digits = 0;
    json.len() <= STRUCTURE_BYTES_MAX
        && json.bytes().all(|byte| {
            digits = if byte.is_ascii_digit() { digits + 1 } else { 0 };
            depth = match byte {
                b'{' | b'[' => depth + 1,
                b'}' | b']' => depth.saturating_sub(1),
                _ => depth,
            };
            depth <= DEPTH_MAX && digits <= DIGITS_MAX
        })
}

/// Appends a value. What the field does not accept goes as a string, or as null.
fn write_value(out: &mut Vec<u8>, accepts: Accepts, json: &str, depth: usize) -> Option<()> {
    match (accepts, json.as_bytes().first()?) {
        (_, b'n')
        | (Accepts::Booleans, b't' | b'f')
        | (Accepts::Scalars | Accepts::Anything, b'"') => out.extend_from_slice(json.as_bytes()),
        (Accepts::Anything, _) | (Accepts::Scalars, b'-' | b'0'..=b'9') if is_parsable(json) => {
            out.extend_from_slice(json.as_bytes())
        }
        (Accepts::Booleans | Accepts::Scalars, b'[')
            if depth < DEPTH_MAX
                && let Ok(elements) = serde_json::from_str::<Vec<&RawValue>>(json) =>
        {
            write_joined(out, *b"[]", elements, |out, element| {
                write_value(out, accepts, element.get(), depth + 1)
            })?;
        }
        (Accepts::Booleans, _) => out.extend_from_slice(b"null"),
        _ => write_string(out, json.as_bytes()),
    }
    Some(())
}

#[derive(Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

/// Reads a row's members in order, and copies nothing.
struct Columns;

impl<'a> Visitor<'a> for Columns {
    type Value = Vec<(Name<'a>, &'a RawValue)>;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a row")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut members: M) -> Result<Self::Value, M::Error> {
        std::iter::from_fn(|| members.next_entry().transpose()).collect()
    }
}

/// Appends the document of a version. `shown` is its `row` in the shape of the index.
pub fn write(
    out: &mut Vec<u8>,
    fields: &Fields,
    meta: &Meta,
    shown: &str,
    row: &str,
) -> Result<()> {
    let columns = serde_json::Deserializer::from_str(shown).deserialize_map(Columns)?;
    out.push(b'{');
    for (Name(column), value) in columns {
        let name = field(&column);
        write_string(out, name.as_bytes());
        out.push(b':');
        let accepts = fields.get(&*name).map(|field| field.accepts);
        write_value(out, accepts.unwrap_or(Accepts::Scalars), value.get(), 0);
        out.push(b',');
    }
    write_string(out, META.as_bytes());
    out.push(b':');
    serde_json::to_writer(&mut *out, meta)?;
    // The row goes inside that object.
    out.pop();
    out.extend_from_slice(b",\"row\":");
    write_string(out, row.as_bytes());
    out.extend_from_slice(b"}}");
    Ok(())
}
