//! A table's partitions, with their keys and bounds. It locks no table.

use tokio_postgres::Row;

use super::sql::Sql;
use crate::row::TableOid;
use crate::types::Result;

const QUERY: &str = include_str!("queries/partitions.sql");

/// A table and its partitions at every level. One that is being detached is no longer published,
/// and is left out.
#[derive(Clone, Debug)]
pub struct Tree {
    pub root: Member,
    pub partitions: Vec<Member>,
    /// What the server makes of `HASHED_TEXT` for a hash partition.
    pub hash_of_text: u64,
}

/// One table of a tree.
#[derive(Clone, Debug)]
pub struct Member {
    pub oid: TableOid,
    pub parent: TableOid,
    /// As SQL. It may hold values of a masked column, so it must not be logged.
    pub bound: Option<String>,
    /// `None` for a leaf.
    pub partitioning: Option<Partitioning>,
    /// The role can select its rows without those of other leaves.
    pub is_readable_alone: bool,
}

/// How a table is partitioned.
#[derive(Clone, Debug)]
pub struct Partitioning {
    /// `None` for one that a later Postgres has added.
    pub strategy: Option<Strategy>,
    pub key: Vec<KeyColumn>,
}

/// What follows `PARTITION BY`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strategy {
    List,
    Range,
    Hash,
}

/// One part of a partition key.
#[derive(Clone, Debug)]
pub struct KeyColumn {
    /// `None` for an expression.
    pub name: Option<String>,
    /// The type whose built-in default operator class it uses. `None` for any other class.
    pub class_type: Option<u32>,
    pub collation: Collation,
    /// The server has a text in the bytes in which we get it.
    pub is_utf8: bool,
}

/// What a collation has in common with a comparison of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Collation {
    /// Order and equality.
    Bytewise,
    /// Equality.
    Deterministic,
    /// Neither.
    Loose,
}

impl Tree {
    /// Long enough to take every path of the hash function.
    pub const HASHED_TEXT: &str = "twenty-three characters";

    pub fn leaves(&self) -> impl Iterator<Item = &Member> {
        let partitions = self.partitions.iter();
        partitions.filter(|member| member.partitioning.is_none())
    }
}

/// The tree under `root`, as the connection's snapshot has it. `None` if that is not partitioned.
pub async fn tree(sql: &Sql, root: TableOid) -> Result<Option<Tree>> {
    let rows = sql.rows(QUERY, &[&root.0, &Tree::HASHED_TEXT]).await?;
    let Some((first, others)) = rows.split_first() else {
        return Ok(None);
    };
    let tree = Tree {
        root: member(first)?,
        partitions: others.iter().map(member).collect::<Result<_>>()?,
        hash_of_text: first.try_get::<_, i64>("hash")? as u64,
    };
    Ok(tree.root.partitioning.is_some().then_some(tree))
}

fn member(row: &Row) -> Result<Member> {
    let strategy: Option<&str> = row.try_get("strategy")?;
    Ok(Member {
        oid: TableOid(row.try_get("oid")?),
        parent: TableOid(row.try_get("parent")?),
        bound: row.try_get("bound")?,
        partitioning: strategy.map(|code| partitioning(code, row)).transpose()?,
        is_readable_alone: row.try_get("readable")?,
    })
}

fn partitioning(strategy: &str, row: &Row) -> Result<Partitioning> {
    let names: Vec<Option<String>> = row.try_get("names")?;
    let class_types: Vec<Option<u32>> = row.try_get("class_types")?;
    let collations: Vec<&str> = row.try_get("collations")?;
    let is_utf8 = row.try_get("utf8")?;
    let columns = names.into_iter().zip(class_types).zip(collations);
    let column = |((name, class_type), collation)| KeyColumn {
        name,
        class_type,
        collation: match collation {
            "bytewise" => Collation::Bytewise,
            "deterministic" => Collation::Deterministic,
            _ => Collation::Loose,
        },
        is_utf8,
    };
    Ok(Partitioning {
        strategy: match strategy {
            "l" => Some(Strategy::List),
            "r" => Some(Strategy::Range),
            "h" => Some(Strategy::Hash),
            _ => None,
        },
        key: columns.map(column).collect(),
    })
}
