//! The names of indexes, aliases and fields. Pure.

use std::borrow::Cow;

use crate::replica::format::v1::META;
use crate::replica::mvcc::{Table, TableId};
use crate::types::{Error, Result};

/// An alias that would be longer is cut, and gets its table's id. The cluster allows 255 bytes.
const NAME_BYTES_MAX: usize = 230;

/// Parses `--index-prefix`.
pub fn check_prefix(prefix: &str) -> Result<String> {
    let is_legal = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_' || c == '-';
    if prefix.len() > 64
        || !prefix.starts_with(|c: char| c.is_ascii_alphanumeric())
        || !prefix.chars().all(is_legal)
    {
        return Err(
            Error::invalid_input(format!("{prefix:?} cannot start an index name"))
                .remedy("use up to 64 lower-case letters, digits, dashes and underscores"),
        );
    }
    Ok(prefix.into())
}

/// Writes each byte of a character that is not `plain` as `~` and two hexadecimal digits.
fn escape(text: &str, plain: impl Fn(usize, char) -> bool) -> Cow<'_, str> {
    if text.char_indices().all(|(at, c)| plain(at, c)) {
        return text.into();
    }
    let each = |(at, c): (usize, char)| {
        if plain(at, c) {
            c.to_string()
        } else {
            c.to_string()
                .bytes()
                .map(|byte| format!("~{byte:02x}"))
                .collect()
        }
    };
    text.char_indices().map(each).collect()
}

/// A column's field. A dot would make an object of it, and a name with a leading underscore may be
/// the cluster's own, so those are escaped.
pub fn field(column: &str) -> Cow<'_, str> {
    escape(column, |at, c| {
        !(c == '.'
            || c == '~'
            || c.is_control()
            || at == 0 && (c == '_' || c.is_whitespace() || column == META))
    })
}

/// The names that one pipeline uses under one prefix.
#[derive(Clone)]
pub struct Names {
    pub prefix: String,
    pub pipeline_id: String,
}

impl Names {
    pub fn state(&self) -> String {
        format!("{}-state", self.prefix)
    }

    /// What the names of this pipeline's indexes start with.
    pub fn stem(&self) -> String {
        format!("{}-{}-", self.prefix, self.pipeline_id)
    }

    pub fn index(&self, table: TableId) -> String {
        format!("{}{}", self.stem(), table.0)
    }

    /// An alias for writes. It starts with the index's name, by which old ones are found.
    /// The name is stored in the cluster, so it stays as it was released.
    pub fn write_alias(&self, table: TableId, nonce: u64) -> String {
        format!("{}-door-{nonce:016x}", self.index(table))
    }

    /// Whether pgwake made this alias. Users may have their own on an index.
    pub fn is_ours(&self, table: TableId, alias: &str) -> bool {
        [
            self.index(table),
            format!("{}.", self.prefix),
            format!("{}-versions.", self.prefix),
        ]
        .iter()
        .any(|start| alias.starts_with(start))
    }

    /// The alias that shows the visible versions, and the one that shows all.
    pub fn aliases(&self, table: &Table) -> [String; 2] {
        let part = |name| {
            escape(name, |_, c| {
                c == '_' || c == '-' || (c.is_alphanumeric() && c.to_lowercase().eq([c]))
            })
        };
        let mut name = format!(
            "{}.{}",
            part(&table.name().schema),
            part(&table.name().table)
        );
        if name.len() + self.prefix.len() > NAME_BYTES_MAX {
            name.truncate(name.floor_char_boundary(NAME_BYTES_MAX - self.prefix.len()));
            name = format!("{name}.{}", table.id.0);
        }
        [
            format!("{}.{name}", self.prefix),
            format!("{}-versions.{name}", self.prefix),
        ]
    }
}
