//! Which tables it is safe to publish. Publishing one that has no replica identity
//! makes the application's own updates fail.

use std::collections::BTreeSet;

use tokio_postgres::Row;
use tracing::warn;

use super::lineage::lineages;
use super::publication::Entry;
use super::sql::Sql;
use crate::row::TableOid;
use crate::types::{Error, Result, TableName};

const CANDIDATES: &str = include_str!("queries/candidates.sql");

/// A table that could be followed, with what speaks against it.
#[derive(Clone)]
pub struct Candidate {
    pub oid: TableOid,
    pub name: TableName,
    /// It is followed only if the user names it. A partition comes with its root; and what an
    /// extension or a tool makes for its own work, like pg_repack's copy and log, is not the user's
    /// data.
    pub only_by_name: bool,
    pub is_partition: bool,
    /// The tables that it is a partition or a child of, at every level.
    pub ancestors: Vec<TableName>,
    /// Its parents by inheritance. A query on one of them also reads this table.
    parents: Vec<TableOid>,
    /// A partitioned table with no primary key to hand down: its new partitions have no replica
    /// identity.
    is_keyless_root: bool,
    /// Why publishing it would lose changes, or fail the application's.
    pub unfit: Option<Error>,
    /// The kind of `unfit`.
    pub flaw: Option<Flaw>,
    /// Set if the role has no right to publish it.
    pub unowned: Option<Error>,
}

/// Why a table is unfit to be published.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// It, or one of its partitions, writes no WAL.
    Unlogged,
    NoReplicaIdentity,
}

impl Candidate {
    fn read(row: &Row) -> Result<Self> {
        let name = TableName {
            schema: row.try_get(0)?,
            table: row.try_get(1)?,
        };
        let (flaw, unfit) = unfit(row, &name)?.unzip();
        let unowned = unowned(row, &name)?;
        Ok(Self {
            oid: TableOid(row.try_get("oid")?),
            name,
            only_by_name: row.try_get("only_by_name")?,
            is_partition: row.try_get("relispartition")?,
            ancestors: Vec::new(),
            parents: row
                .try_get::<_, Vec<u32>>("parents")?
                .into_iter()
                .map(TableOid)
                .collect(),
            is_keyless_root: row.try_get("keyless_root")?,
            unfit,
            flaw,
            unowned,
        })
    }

    pub fn entry(&self) -> Entry {
        Entry {
            oid: self.oid,
            name: self.name.clone(),
            restriction: String::new(),
        }
    }

    /// Why pgwake cannot add it to its publication.
    pub fn obstacle(&self) -> Option<&Error> {
        self.unfit.as_ref().or(self.unowned.as_ref())
    }
}

fn unfit(row: &Row, name: &TableName) -> Result<Option<(Flaw, Error)>> {
    let is_silent = row.try_get("unlogged")? || row.try_get::<_, Option<&str>>("silent")?.is_some();
    let flaw = match is_silent {
        true => Flaw::Unlogged,
        false => Flaw::NoReplicaIdentity,
    };
    let cause;
    let mut remedy;
    if row.try_get("unlogged")? {
        cause = format!("table {name} is unlogged");
        remedy = format!("run ALTER TABLE {} SET LOGGED;", name.quoted());
    } else if let Some(partition) = row.try_get::<_, Option<&str>>("silent")? {
        cause = format!(
            "partition {partition} of {name} is unlogged or foreign, \
             so the stream would lack its changes"
        );
        remedy = format!("detach it, or run ALTER TABLE {partition} SET LOGGED;");
    } else if let Some(tables) = row.try_get::<_, Option<Vec<&str>>>("without_identity")? {
        cause = format!(
            "table {name} has no usable replica identity, \
             so publishing it would make its updates and deletes fail"
        );
        remedy = "add a primary key, or run".into();
        for table in tables {
            remedy += &format!(" ALTER TABLE {table} REPLICA IDENTITY FULL;");
        }
        if row.try_get("keyless_root")? {
            remedy += " and do the same for each new partition, in the transaction that creates it";
        }
    } else if let Some(column) = row.try_get::<_, Option<&str>>("generated")? {
        cause = format!(
            "the replica identity of {name} includes {column}, which is generated and not sent"
        );
        remedy = "set REPLICA IDENTITY USING INDEX to a unique index on other columns".into();
    } else {
        return Ok(None);
    }
    Ok(Some((flaw, Error::precondition(cause).remedy(remedy))))
}

fn unowned(row: &Row, name: &TableName) -> Result<Option<Error>> {
    if row.try_get("owned")? {
        return Ok(None);
    }
    let owner: &str = row.try_get("owner")?;
    let me: &str = row.try_get("me")?;
    let cause =
        format!("role {me} has no permission to publish {name}: only its owner, {owner}, has");
    let remedy = format!(
        "have {owner} run CREATE PUBLICATION and pass it with --publication, \
         or GRANT {owner} TO {me};"
    );
    Ok(Some(Error::precondition(cause).remedy(remedy)))
}

/// Every user table of the database, by schema and name.
pub async fn candidates(sql: &Sql) -> Result<Vec<Candidate>> {
    let rows = sql.rows(CANDIDATES, &[&(sql.version >= 18_00_00)]).await?;
    let mut all = rows
        .iter()
        .map(Candidate::read)
        .collect::<Result<Vec<_>>>()?;
    if all
        .iter()
        .any(|table| table.is_partition || !table.parents.is_empty())
    {
        let mut lineages = lineages(sql, None).await?;
        for table in &mut all {
            let lineage = lineages.remove(&table.oid);
            table.ancestors = lineage.map(|lineage| lineage.ancestors).unwrap_or_default();
        }
    }
    Ok(all)
}

/// These tables, and their descendants by inheritance.
pub fn with_descendants(
    candidates: &[Candidate],
    mut tables: BTreeSet<TableOid>,
) -> BTreeSet<TableOid> {
    loop {
        let is_descendant = |table: &&Candidate| {
            !tables.contains(&table.oid)
                && table.parents.iter().any(|parent| tables.contains(parent))
        };
        let descendants: Vec<TableOid> = candidates
            .iter()
            .filter(is_descendant)
            .map(|table| table.oid)
            .collect();
        if descendants.is_empty() {
            return tables;
        }
        tables.extend(descendants);
    }
}

/// The tables to publish, of those that `pass`: the `wanted` with their descendants, or all that
/// are fit. An unfit table is refused if it was asked for, and otherwise left out with a warning.
pub fn choose_tables<'a>(
    candidates: &'a [Candidate],
    wanted: &[TableName],
    pass: impl Fn(&Candidate) -> bool,
) -> Result<Vec<&'a Candidate>> {
    let find = |name: &TableName| {
        let found = name
            .find(candidates, |candidate| &candidate.name)
            .map(|candidate| candidate.oid);
        found.ok_or_else(|| name.unknown("the source", candidates.iter().map(|each| &each.name)))
    };
    let named = with_descendants(candidates, wanted.iter().map(find).collect::<Result<_>>()?);
    let mut chosen: Vec<&Candidate> = candidates
        .iter()
        .filter(|table| named.contains(&table.oid) && pass(table))
        .collect();
    if wanted.is_empty() {
        for candidate in candidates
            .iter()
            .filter(|candidate| !candidate.only_by_name && pass(candidate))
        {
            match &candidate.unfit {
                Some(error) => warn!("leaving out {}: {error}", candidate.name),
                None => chosen.push(candidate),
            }
        }
    }
    chosen
        .iter()
        .find_map(|table| table.obstacle())
        .cloned()
        .map_or(Ok(chosen), Err)
}

/// What can be foreseen to go wrong while these tables are published.
pub fn hazards(candidates: &[Candidate], published: &BTreeSet<TableOid>) -> Vec<Error> {
    let keyless = candidates
        .iter()
        .filter(|table| table.is_keyless_root && published.contains(&table.oid));
    keyless
        .map(|root| new_partitions_fail(&root.name))
        .chain(descendants_left_out(candidates, published))
        .collect()
}

/// A query on a published table reads these tables too, and the stream has none of their rows.
pub fn descendants_left_out(
    candidates: &[Candidate],
    published: &BTreeSet<TableOid>,
) -> Vec<Error> {
    let family = with_descendants(candidates, published.clone());
    let is_left_out =
        |table: &&Candidate| family.contains(&table.oid) && !published.contains(&table.oid);
    candidates
        .iter()
        .filter(is_left_out)
        .map(descendant_is_left_out)
        .collect()
}

fn new_partitions_fail(root: &TableName) -> Error {
    Error::precondition(format!(
        "{root} has no primary key, so a new partition has no replica identity, \
         and the application's updates and deletes there will fail while it is published"
    ))
    .remedy(
        "add a primary key, or set REPLICA IDENTITY FULL on each new partition \
         in the transaction that creates it",
    )
}

fn descendant_is_left_out(descendant: &Candidate) -> Error {
    let cause = format!(
        "{} inherits from a followed table, and its rows are not followed",
        descendant.name
    );
    let remedy = descendant.obstacle().and_then(|error| error.remedy.clone());
    Error::precondition(cause)
        .remedy(remedy.unwrap_or_else(|| "add it with ALTER PUBLICATION".into()))
}

#[cfg(test)]
impl Candidate {
    /// A plain table with a primary key.
    pub fn example(oid: u32, name: &str) -> Self {
        Self {
            oid: TableOid(oid),
            name: name.parse().unwrap(),
            only_by_name: false,
            is_partition: false,
            ancestors: Vec::new(),
            flaw: None,
            parents: Vec::new(),
            is_keyless_root: false,
            unfit: None,
            unowned: None,
        }
    }
}
