//! What a reader needs to know of a table, with no access to the source.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::types::TableName;

/// The OIDs of built-in types, which are the same on every server.
pub mod oid {
    pub const BOOL: u32 = 16;
    pub const BYTEA: u32 = 17;
    pub const CHAR: u32 = 18;
    pub const NAME: u32 = 19;
    pub const INT8: u32 = 20;
    pub const INT2: u32 = 21;
    pub const INT2VECTOR: u32 = 22;
    pub const INT4: u32 = 23;
    pub const TEXT: u32 = 25;
    pub const OID: u32 = 26;
    pub const OIDVECTOR: u32 = 30;
    pub const JSON: u32 = 114;
    pub const XML: u32 = 142;
    pub const POINT: u32 = 600;
    pub const LSEG: u32 = 601;
    pub const PATH: u32 = 602;
    pub const BOX: u32 = 603;
    pub const POLYGON: u32 = 604;
    pub const LINE: u32 = 628;
    pub const CIDR: u32 = 650;
    pub const FLOAT4: u32 = 700;
    pub const FLOAT8: u32 = 701;
    pub const CIRCLE: u32 = 718;
    pub const MACADDR8: u32 = 774;
    pub const MONEY: u32 = 790;
    pub const MACADDR: u32 = 829;
    pub const INET: u32 = 869;
    pub const BPCHAR: u32 = 1042;
    pub const VARCHAR: u32 = 1043;
    pub const DATE: u32 = 1082;
    pub const TIME: u32 = 1083;
    pub const TIMESTAMP: u32 = 1114;
    pub const TIMESTAMPTZ: u32 = 1184;
    pub const INTERVAL: u32 = 1186;
    pub const TIMETZ: u32 = 1266;
    pub const BIT: u32 = 1560;
    pub const VARBIT: u32 = 1562;
    pub const NUMERIC: u32 = 1700;
    pub const UUID: u32 = 2950;
    pub const TSVECTOR: u32 = 3614;
    pub const JSONB: u32 = 3802;
    pub const RANGES: [u32; 6] = [3904, 3906, 3908, 3910, 3912, 3926];
    /// OIDs from here on differ between servers.
    pub const FIRST_ASSIGNED: u32 = 10_000;
}

/// A table's OID on the source. It survives a rename, but not a drop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TableOid(pub u32);

impl TableOid {
    /// Postgres's `InvalidOid`, which no table has. The journal stores it for a change that belongs
    /// to no table, and for a name that a table has vacated.
    pub const NONE: Self = Self(0);
}

/// A column's type, with domains resolved to their base.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Type {
    Builtin(u32),
    Array {
        element: Box<Type>,
        delimiter: u8,
    },
    Composite(Vec<(String, Type)>),
    Enum(Vec<String>),
    Hstore,
    /// Any other type, by name. Its values are strings.
    Other(String),
    /// Not in the catalog when it was needed: already dropped, or not yet committed.
    /// Its values are kept as text, which may not be what `to_jsonb` gives.
    Unresolved(String),
}

impl Type {
    /// Whether values of both types give the same JSON. A new enum label changes none.
    pub fn reads_like(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Enum(_), Self::Enum(_)) => true,
            (Self::Array { element: a, .. }, Self::Array { element: b, .. }) => a.reads_like(b),
            (Self::Composite(a), Self::Composite(b)) => {
                a.len() == b.len()
                    && a.iter()
                        .zip(b)
                        .all(|(a, b)| a.0 == b.0 && a.1.reads_like(&b.1))
            }
            _ => self == other,
        }
    }

    /// Whether a value of type `old` has the same text and the same JSON under this type, as after
    /// a change that Postgres makes without a rewrite.
    pub fn keeps_values_of(&self, old: &Self) -> bool {
        self.reads_like(old) || (self.is_plain_text() && old.is_plain_text())
    }

    fn is_plain_text(&self) -> bool {
        match self {
            Self::Builtin(oid) => [oid::TEXT, oid::VARCHAR].contains(oid),
            Self::Other(name) => name == "citext",
            _ => false,
        }
    }
}

/// A column's value in the rows from before it was added: Postgres's `attmissingval`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum MissingValue {
    /// The column is as old as the replica, or only the source's rows can tell. It reads as NULL.
    #[default]
    Unknown,
    Null,
    /// In Postgres's text.
    Text(String),
    /// The same after the column's mask, which must not be applied a second time.
    Masked(String),
}

impl MissingValue {
    /// `None` for NULL.
    pub fn text(&self) -> Option<&str> {
        match self {
            Self::Unknown | Self::Null => None,
            Self::Text(text) | Self::Masked(text) => Some(text),
        }
    }
}

/// A published column.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Column {
    pub name: String,
    pub ty: Type,
    pub typmod: i32,
    /// NOT NULL, and the default's expression. The stream has neither, so they are as the catalog
    /// was when the change arrived, which may be later than when it was made.
    pub required: bool,
    pub default: Option<String>,
    /// Its `attnum`, which a rename keeps and no later column gets. `None` if it could not be told,
    /// and in what format 1 has stored.
    pub number: Option<i16>,
    pub missing: MissingValue,
    /// For an enum or an array of one: each former label, with the label that it is now. No former
    /// label is in use, so this can be applied to a value of any age.
    pub renamed_labels: BTreeMap<String, String>,
    /// That of its mask, if a later run than the first has added or changed that. Otherwise zero.
    pub mask_revision: u32,
}

impl Column {
    /// A column of which nothing more is known.
    pub fn new(name: &str, ty: Type) -> Self {
        Self {
            name: name.into(),
            ty,
            typmod: -1,
            required: false,
            default: None,
            number: None,
            missing: MissingValue::Unknown,
            renamed_labels: BTreeMap::new(),
            mask_revision: 0,
        }
    }

    /// Whether both are one column of a table at two times: by number, or failing that by name.
    pub fn is(&self, other: &Self) -> bool {
        match self.number.zip(other.number) {
            Some((ours, theirs)) => ours == theirs,
            None => self.name == other.name,
        }
    }
}

/// A table's shape when a change was made: its name, its columns and its keys.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Relation {
    pub oid: TableOid,
    pub name: TableName,
    pub columns: Vec<Column>,
    /// Indexes into `columns`, ascending. Empty for a keyless table.
    pub key: Vec<usize>,
    /// The columns of the feed's key, in the order of their index.
    pub record_key: Vec<usize>,
    /// Updates and deletes carry every column of the old row, not only its key.
    pub full_identity: bool,
    /// Rows may share their key for a while inside a transaction.
    pub deferrable: bool,
}

impl Relation {
    /// `t (k int8 PRIMARY KEY, v int8)`.
    #[cfg(test)]
    pub fn example() -> Self {
        let column = |name: &str| Column::new(name, Type::Builtin(oid::INT8));
        Self {
            oid: TableOid(1),
            name: "t".parse().unwrap(),
            columns: vec![column("k"), column("v")],
            key: vec![0],
            record_key: vec![0],
            ..Self::none()
        }
    }

    /// The empty relation, for a change that belongs to no table.
    pub fn none() -> Self {
        let name = TableName {
            schema: String::new(),
            table: String::new(),
        };
        Self {
            oid: TableOid::NONE,
            name,
            columns: Vec::new(),
            key: Vec::new(),
            record_key: Vec::new(),
            full_identity: false,
            deferrable: false,
        }
    }

    /// Whether a row reads the same under both.
    pub fn has_columns_of(&self, other: &Self) -> bool {
        self.columns.len() == other.columns.len()
            && self.columns.iter().zip(&other.columns).all(|(a, b)| {
                a.name == b.name && a.ty.reads_like(&b.ty) && a.mask_revision == b.mask_revision
            })
    }

    /// The place of a column of another shape of this table. A match by number comes first.
    pub fn index_of(&self, column: &Column) -> Option<usize> {
        let by_number = |ours: &Column| ours.number.is_some() && ours.number == column.number;
        let columns = || self.columns.iter();
        columns()
            .position(by_number)
            .or_else(|| columns().position(|ours| ours.is(column)))
    }

    /// Takes over what the catalog cannot say a second time from an earlier shape of the table.
    pub fn inherit(&mut self, known: &Self) {
        for column in &mut self.columns {
            let is_same = |old: &&Column| old.number.is_some() && old.number == column.number;
            let Some(old) = known.columns.iter().find(is_same) else {
                continue;
            };
            let is_text = matches!(old.missing, MissingValue::Text(_));
            if !is_text || column.ty.keeps_values_of(&old.ty) {
                column.missing = old.missing.clone();
            }
            if column.ty.reads_like(&old.ty) {
                column.renamed_labels = old.renamed_labels.clone();
            }
        }
    }

    /// Whether every column has its number.
    pub fn is_numbered(&self) -> bool {
        self.columns.iter().all(|column| column.number.is_some())
    }

    /// Whether a change makes the same row and the same record under both. They may still differ in
    /// what the catalog adds: defaults, constraints, labels and missing values.
    pub fn is_same_shape(&self, other: &Self) -> bool {
        let mut pairs = self.columns.iter().zip(&other.columns);
        self.name == other.name
            && self.key == other.key
            && self.record_key == other.record_key
            && self.has_columns_of(other)
            && pairs.all(|(ours, theirs)| ours.number == theirs.number)
    }

    /// The columns of the feed's key, in its order.
    pub fn record_key_columns(&self) -> impl Iterator<Item = &Column> {
        let column = |&index: &usize| self.columns.get(index);
        self.record_key.iter().filter_map(column)
    }

    pub fn key_columns(&self) -> impl Iterator<Item = &Column> {
        self.key.iter().filter_map(|&index| self.columns.get(index))
    }
}
