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

/// One index of a table. The first has number 0, and each refill takes a higher one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct IndexId {
    pub table: TableId,
    pub number: u32,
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

    /// What the aliases of the state's index start with.
    pub fn fence_stem(&self) -> String {
        format!("{}-fence-", self.state())
    }

    /// Every other index of the table starts with this name, and so does each of pgwake's own
    /// aliases on them.
    pub fn first_index(&self, table: TableId) -> String {
        format!("{}{}", self.stem(), table.0)
    }

    pub fn index(&self, id: IndexId) -> String {
        match id.number {
            0 => self.first_index(id.table),
            number => format!("{}-r{number}", self.first_index(id.table)),
        }
    }

    /// The inverse of `index`.
    pub fn parse_index(&self, name: &str) -> Option<IndexId> {
        let rest = name.strip_prefix(&self.stem())?;
        let (table, number) = rest.split_once("-r").unwrap_or((rest, "0"));
        let id = IndexId {
            table: TableId(table.parse().ok()?),
            number: number.parse().ok()?,
        };
        (self.index(id) == name).then_some(id)
    }

    /// An alias for writes. The name is stored in the cluster, so it stays as it was released.
    pub fn write_alias(&self, id: IndexId, nonce: u64) -> String {
        format!("{}-door-{nonce:016x}", self.index(id))
    }

    /// The alias by which pgwake's readers find the serving index, in whichever process they are.
    pub fn rows_alias(&self, table: TableId) -> String {
        format!("{}-rows", self.first_index(table))
    }

    /// Whether pgwake made this alias. Users may have their own on an index.
    pub fn is_ours(&self, table: TableId, alias: &str) -> bool {
        self.is_for_searches(alias) || alias.starts_with(&self.first_index(table))
    }

    /// Whether it is one of some table's `aliases`.
    pub fn is_for_searches(&self, alias: &str) -> bool {
        let rest = alias.strip_prefix(&self.prefix).unwrap_or_default();
        rest.starts_with('.') || rest.starts_with("-versions.")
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
