//! A version as a document: its columns for searching, and its row once more as text, which reads back exactly.

use std::borrow::Cow;
use std::collections::HashMap;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use super::names::{META, field};
use crate::row::json::{write_joined, write_string};
use crate::types::{Lsn, Result, Xid};

use crate::replica::index::Digest;
use crate::replica::mvcc::{Key, Stamp, TableId, Version, VersionId};

/// Well inside the limits of the cluster's parser: 1,000 digits, 1,000 levels, and 50,000 bytes to a name.
const DIGITS_MAX: usize = 300;
const DEPTH_MAX: usize = 50;
const STRUCTURE_BYTES_MAX: usize = 50_000;

/// What a field can be given. It follows the index's mapping, which stays when a column changes its type.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Takes {
    Booleans,
    Scalars,
    Anything,
}

impl Takes {
    pub fn of(mapping: &Value) -> Self {
        match mapping["type"].as_str() {
            Some("boolean") => Self::Booleans,
            None
            | Some("object" | "nested" | "flat_object" | "flattened" | "geo_point" | "geo_shape") => {
                Self::Anything
            }
            Some(_) => Self::Scalars,
        }
    }
}

/// The part of a version that can change.
#[derive(Serialize, Deserialize)]
pub struct Ending {
    pub sequence: u64,
    key: Key,
    xmax: Option<Xid>,
    xmax_top: Option<Xid>,
    xmax_at: Option<u64>,
    xmax_staged: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Meta {
    pub id: i64,
    xmin: Xid,
    xmin_top: Xid,
    xmin_at: u64,
    xmin_staged: bool,
    #[serde(flatten)]
    pub ending: Ending,
    bytes: i64,
    digest: i64,
}

impl Ending {
    pub fn of(version: &Version, sequence: u64) -> Self {
        let xmax = version.xmax;
        Self {
            sequence,
            key: version.key.clone(),
            xmax: xmax.map(|stamp| stamp.xid),
            xmax_top: xmax.map(|stamp| stamp.top()),
            xmax_at: xmax.map(|stamp| stamp.at.0),
            xmax_staged: xmax.is_some_and(|stamp| stamp.staged_by.is_some()),
        }
    }
}

impl Meta {
    pub fn of(version: &Version, sequence: u64, digest: Digest) -> Self {
        let xmin = version.xmin;
        Self {
            id: version.id.0,
            xmin: xmin.xid,
            xmin_top: xmin.top(),
            xmin_at: xmin.at.0,
            xmin_staged: xmin.staged_by.is_some(),
            ending: Ending::of(version, sequence),
            bytes: digest.bytes,
            digest: digest.hash,
        }
    }

    pub fn into_version(self, table: TableId) -> (Version, Digest) {
        let Ending {
            key,
            xmax,
            xmax_top,
            xmax_at,
            xmax_staged,
            ..
        } = self.ending;
        let xmin = Stamp {
            xid: self.xmin,
            staged_by: self.xmin_staged.then_some(self.xmin_top),
            at: Lsn(self.xmin_at),
        };
        let xmax = xmax.zip(xmax_at).map(|(xid, at)| Stamp {
            xid,
            staged_by: xmax_top.filter(|_| xmax_staged),
            at: Lsn(at),
        });
        (
            Version {
                id: VersionId(self.id),
                table,
                key,
                xmin,
                xmax,
            },
            Digest {
                bytes: self.bytes,
                hash: self.digest,
            },
        )
    }
}

/// It errs on the safe side: brackets and digits inside strings count too.
fn is_parsable(json: &str) -> bool {
    let (mut depth, mut digits) = (0_usize, 0);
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

/// What the field cannot take goes as a string, or as null.
fn write_value(out: &mut Vec<u8>, takes: Takes, json: &str, depth: usize) -> Option<()> {
    match (takes, json.as_bytes().first()?) {
        (_, b'n') | (Takes::Booleans, b't' | b'f') | (Takes::Scalars | Takes::Anything, b'"') => {
            out.extend_from_slice(json.as_bytes())
        }
        (Takes::Anything, _) | (Takes::Scalars, b'-' | b'0'..=b'9') if is_parsable(json) => {
            out.extend_from_slice(json.as_bytes())
        }
        (Takes::Booleans | Takes::Scalars, b'[')
            if depth < DEPTH_MAX
                && let Ok(elements) = serde_json::from_str::<Vec<&RawValue>>(json) =>
        {
            write_joined(out, *b"[]", elements, |out, element| {
                write_value(out, takes, element.get(), depth + 1)
            })?;
        }
        (Takes::Booleans, _) => out.extend_from_slice(b"null"),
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

pub fn write(
    out: &mut Vec<u8>,
    fields: &HashMap<String, Takes>,
    meta: &Meta,
    row: &str,
) -> Result<()> {
    out.push(b'{');
    for (Name(column), value) in serde_json::Deserializer::from_str(row).deserialize_map(Columns)? {
        let name = field(&column);
        write_string(out, name.as_bytes());
        out.push(b':');
        write_value(
            out,
            fields.get(&*name).copied().unwrap_or(Takes::Scalars),
            value.get(),
            0,
        );
        out.push(b',');
    }
    write_string(out, META.as_bytes());
    out.push(b':');
    serde_json::to_writer(&mut *out, meta)?;
    out.pop();
    out.extend_from_slice(b",\"row\":");
    write_string(out, row.as_bytes());
    out.extend_from_slice(b"}}");
    Ok(())
}
