//! Lists the files that hold a table's rows, and how the role can get at each.

use std::collections::BTreeSet;

use tokio_postgres::Row;

use super::published::Published;
use super::sql::Sql;
use crate::row::{Fingerprint, TableOid};
use crate::types::{Result, TableName};

/// About how many pages a sample has.
const SAMPLE_PAGES: u64 = 64;

const LEAVES: &str = include_str!("queries/leaves.sql");
const CHOSEN_LEAVES: &str = include_str!("queries/chosen_leaves.sql");

/// What a `FROM` clause names: a table or a partition, or a root whose partitions the role may
/// read only through it.
pub(super) struct Heap {
    pub oid: TableOid,
    pub name: TableName,
    pub is_root: bool,
    /// The pages of its longest partition.
    pub pages: u64,
    /// The OID and the file of each table that holds its rows.
    pub files: Vec<(u32, u32)>,
    /// For one leaf that is read through its root: the condition that picks its rows.
    pub condition: Option<String>,
}

/// How much there is to read, in pages.
#[derive(Clone, Copy, Debug, Default)]
pub struct Size {
    /// Of the longest partition.
    pub longest: u64,
    /// Of all partitions, with their TOAST tables.
    pub total: u64,
    pub toast: u64,
    /// How many pages each one of a sample stands for.
    pub sample_stride: u64,
    /// A hash of the files. A page number means nothing in other ones.
    pub files: u64,
}

/// A row of either query.
struct Leaf {
    heap: Heap,
    is_readable: bool,
    toast_pages: u64,
}

impl Heap {
    /// The leaf that holds its rows, if they are all in one.
    pub fn leaf(&self) -> Option<TableOid> {
        match self.files[..] {
            [(oid, _)] => Some(TableOid(oid)),
            _ => None,
        }
    }

    fn through_root(table: &Published, pages: u64, files: Vec<(u32, u32)>) -> Self {
        Self {
            oid: table.description.oid,
            name: table.description.name.clone(),
            is_root: true,
            pages,
            files,
            condition: None,
        }
    }
}

impl Size {
    fn of(leaves: &[Leaf]) -> Self {
        let pages = || leaves.iter().map(|leaf| leaf.heap.pages);
        let files = Vec::from_iter(leaves.iter().flat_map(|leaf| &leaf.heap.files));
        let toast = leaves.iter().map(|leaf| leaf.toast_pages).sum();
        Self {
            longest: pages().max().unwrap_or(0),
            total: pages().sum::<u64>() + toast,
            toast,
            files: Fingerprint::hash(&format!("{files:?}")),
            sample_stride: sample_stride(pages().sum()),
        }
    }
}

fn sample_stride(pages: u64) -> u64 {
    (pages / SAMPLE_PAGES).max(1)
}

fn leaf(row: &Row) -> Result<Leaf> {
    let oid = TableOid(row.try_get(0)?);
    let heap = Heap {
        oid,
        name: TableName {
            schema: row.try_get(1)?,
            table: row.try_get(2)?,
        },
        is_root: false,
        pages: row.try_get::<_, i64>(4)?.unsigned_abs(),
        files: vec![(oid.0, row.try_get(3)?)],
        condition: None,
    };
    Ok(Leaf {
        heap,
        is_readable: row.try_get(5)?,
        toast_pages: row.try_get::<_, i64>(6)?.unsigned_abs(),
    })
}

/// Those of the whole table.
pub(super) async fn all(sql: &Sql, table: &Published) -> Result<(Vec<Heap>, Size)> {
    let root = table.description.oid;
    let rows = sql.rows(LEAVES, &[&root.0]).await?;
    let leaves = rows.iter().map(leaf).collect::<Result<Vec<_>>>()?;
    let mut size = Size::of(&leaves);
    let are_readable = (leaves.iter()).all(|leaf| leaf.is_readable || leaf.heap.oid == root);
    let heaps = leaves.into_iter().map(|leaf| leaf.heap);
    if are_readable {
        return Ok((heaps.collect(), size));
    }
    // Through the root, a page number means that page of every partition.
    size.sample_stride = sample_stride(size.longest);
    let files = heaps.flat_map(|heap| heap.files).collect();
    Ok((vec![Heap::through_root(table, size.longest, files)], size))
}

/// One for each of these leaves of the table.
pub(super) async fn chosen(
    sql: &Sql,
    table: &Published,
    leaves: &BTreeSet<TableOid>,
) -> Result<(Vec<Heap>, Size)> {
    let oids: Vec<u32> = leaves.iter().map(|oid| oid.0).collect();
    let rows = sql.rows(CHOSEN_LEAVES, &[&oids]).await?;
    let leaves = rows.iter().map(leaf).collect::<Result<Vec<_>>>()?;
    let size = Size::of(&leaves);
    let heap = |(leaf, row): (Leaf, &Row)| {
        let Leaf { heap, .. } = leaf;
        if leaf.is_readable {
            return Ok(heap);
        }
        // The planner prunes the other leaves by the constraint, and not by `tableoid`.
        let constraint = row.try_get::<_, Option<&str>>(7)?.unwrap_or("true");
        Ok(Heap {
            condition: Some(format!("tableoid = {}::oid AND ({constraint})", heap.oid.0)),
            ..Heap::through_root(table, heap.pages, heap.files)
        })
    };
    let heaps = leaves.into_iter().zip(&rows).map(heap);
    Ok((heaps.collect::<Result<_>>()?, size))
}
