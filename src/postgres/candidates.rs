//! Which tables it is safe to publish. Publishing one that has no replica identity
//! makes the application's own updates fail.

use std::collections::BTreeSet;

use tokio_postgres::Row;
use tracing::warn;

use super::publication::Entry;
use super::sql::Sql;
use crate::row::TableOid;
use crate::types::{Error, Result, TableName};

/// Every table that could be followed, with what speaks against it. `identity` is the
/// list of a table's identity columns: NULL if it has none, empty if it is FULL.
const CANDIDATES: &str = "
    WITH t AS (
        SELECT c.*, nspname, CASE WHEN relreplident = 'f' THEN '{}'::name[] ELSE (
                   SELECT array_agg(attname) FROM pg_index JOIN pg_attribute ON attrelid = indrelid
                   WHERE indrelid = c.oid AND indimmediate AND indisvalid AND attnum = ANY (indkey[:indnkeyatts - 1])
                     AND CASE relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END
               ) END AS identity
        FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE relkind IN ('r', 'p') AND c.oid >= 16384 AND relpersistence <> 't'
    ), leaf AS (
        SELECT a.relid::oid AS root, t.oid, t.identity FROM t, pg_partition_ancestors(t.oid) a
        WHERE t.relkind = 'r' AND t.relispartition AND a.relid <> t.oid
        UNION ALL SELECT oid, oid, identity FROM t WHERE relkind = 'r'
    ), silent AS MATERIALIZED (
        SELECT a.relid::oid AS root, c.oid::regclass::text AS name FROM pg_class c, pg_partition_ancestors(c.oid) a
        WHERE relispartition AND (relkind = 'f' OR relkind = 'r' AND relpersistence = 'u')
    ), weak AS (
        SELECT root, array_agg(leaf.oid::regclass::text ORDER BY leaf.oid) AS names FROM leaf JOIN t ON t.oid = root
        WHERE (leaf.identity = '{}' OR leaf.identity @> t.identity AND (t.identity <> '{}' OR leaf.identity @> (
                  SELECT array_agg(attname) FROM pg_index JOIN pg_attribute ON attrelid = indrelid
                  WHERE indrelid = t.oid AND indisprimary AND attnum = ANY (indkey[:indnkeyatts - 1])))) IS NOT TRUE
        GROUP BY root
    )
    SELECT nspname::text, relname::text,
           relispartition OR EXISTS (SELECT FROM pg_depend WHERE deptype = 'e' AND (classid, objid) IN (
                                     ('pg_class'::regclass, t.oid), ('pg_namespace'::regclass, relnamespace)))
               OR relname ~ '^pgosc_(at|op|st)_' OR EXISTS (SELECT FROM pg_extension WHERE extnamespace = relnamespace
                   AND (extname = 'pg_partman' AND relname ~ '^template_' OR extname IN ('pg_squeeze', 'pglogical')))
               AS only_by_name,
           ARRAY(SELECT inhparent FROM pg_inherits WHERE inhrelid = t.oid AND NOT relispartition) AS parents,
           relkind = 'p' AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = t.oid AND indisprimary AND indimmediate)
               AS keyless_root,
           relpersistence = 'u' AS unlogged,
           coalesce(weak.names, CASE WHEN identity IS NULL AND NOT EXISTS (SELECT FROM leaf WHERE root = t.oid)
                                     THEN ARRAY[t.oid::regclass::text] END) AS without_identity,
           (SELECT min(attname::text) FROM pg_attribute WHERE attrelid = t.oid AND NOT attisdropped AND
                   CASE WHEN $1 THEN attgenerated = 'v' AND (identity = '{}' OR attname = ANY (identity))
                        ELSE attgenerated <> '' AND attname = ANY (identity) END) AS generated,
           (SELECT min(silent.name) FROM silent WHERE silent.root = t.oid) AS silent,
           pg_has_role(relowner, 'usage') AS owned, relowner::regrole::text AS owner, quote_ident(current_user) AS me, t.oid
    FROM t LEFT JOIN weak ON weak.root = t.oid ORDER BY 1, 2";

pub struct Candidate {
    pub oid: TableOid,
    pub name: TableName,
    /// A partition comes with its root. What an extension or a maintenance tool makes for its own
    /// work, like pg_repack's copy and log or pg_partman's template, is not the user's data.
    pub only_by_name: bool,
    /// By inheritance. A query on one of them also reads this table.
    parents: Vec<TableOid>,
    /// A partitioned table with no primary key to hand down: its new partitions have no replica identity.
    is_keyless_root: bool,
    pub unfit: Option<Error>,
    pub unowned: Option<Error>,
}

impl Candidate {
    fn read(row: &Row) -> Result<Self> {
        let name = TableName {
            schema: row.try_get(0)?,
            table: row.try_get(1)?,
        };
        let unfit = if row.try_get("unlogged")? {
            let remedy = format!("run ALTER TABLE {} SET LOGGED;", name.quoted());
            Some(Error::halt(format!("table {name} is unlogged")).remedy(remedy))
        } else if let Some(partition) = row.try_get::<_, Option<&str>>("silent")? {
            let cause = format!("partition {partition} of {name} is unlogged or foreign");
            let remedy = format!("detach it, or run ALTER TABLE {partition} SET LOGGED;");
            Some(
                Error::halt(format!("{cause}, so the stream would lack its changes"))
                    .remedy(remedy),
            )
        } else if let Some(tables) = row.try_get::<_, Option<Vec<&str>>>("without_identity")? {
            let mend = |table: &&str| format!(" ALTER TABLE {table} REPLICA IDENTITY FULL;");
            let cause = format!(
                "table {name} has no usable replica identity, so publishing it would make its updates and deletes fail"
            );
            let mut remedy = format!(
                "add a primary key, or run{}",
                tables.iter().map(mend).collect::<String>()
            );
            if row.try_get("keyless_root")? {
                remedy.push_str(
                    " and do the same for each new partition, in the transaction that creates it",
                );
            }
            Some(Error::halt(cause).remedy(remedy))
        } else {
            row.try_get::<_, Option<&str>>("generated")?.map(|column| {
                Error::halt(format!(
                    "the replica identity of {name} includes {column}, which is generated and not sent"
                ))
                .remedy("set REPLICA IDENTITY USING INDEX to a unique index on other columns")
            })
        };
        let (owner, me): (&str, &str) = (row.try_get("owner")?, row.try_get("me")?);
        let unowned = (!row.try_get::<_, bool>("owned")?).then(|| {
            Error::halt(format!("role {me} has no permission to publish {name}: only its owner, {owner}, has"))
                .remedy(format!("have {owner} run CREATE PUBLICATION and pass it with --publication, or GRANT {owner} TO {me};"))
        });
        Ok(Self {
            oid: TableOid(row.try_get("oid")?),
            name,
            only_by_name: row.try_get("only_by_name")?,
            parents: row
                .try_get::<_, Vec<u32>>("parents")?
                .into_iter()
                .map(TableOid)
                .collect(),
            is_keyless_root: row.try_get("keyless_root")?,
            unfit,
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

pub async fn candidates(sql: &Sql) -> Result<Vec<Candidate>> {
    sql.rows(CANDIDATES, &[&(sql.version >= 18_00_00)])
        .await?
        .iter()
        .map(Candidate::read)
        .collect()
}

/// These tables, and their descendants by inheritance.
pub fn with_heirs(candidates: &[Candidate], mut tables: BTreeSet<TableOid>) -> BTreeSet<TableOid> {
    loop {
        let is_heir = |table: &&Candidate| {
            !tables.contains(&table.oid)
                && table.parents.iter().any(|parent| tables.contains(parent))
        };
        let heirs: Vec<TableOid> = candidates
            .iter()
            .filter(is_heir)
            .map(|table| table.oid)
            .collect();
        if heirs.is_empty() {
            return tables;
        }
        tables.extend(heirs);
    }
}

/// The tables to publish: those `wanted` with their heirs, or all that are fit. An unfit table is
/// refused if it was asked for, and otherwise left out with a warning.
pub fn choose_tables<'a>(
    candidates: &'a [Candidate],
    wanted: &[TableName],
) -> Result<Vec<&'a Candidate>> {
    let find = |name: &TableName| {
        let found = name
            .find(candidates, |candidate| &candidate.name)
            .map(|candidate| candidate.oid);
        found.ok_or_else(|| name.unknown("the source", candidates.iter().map(|each| &each.name)))
    };
    let named = with_heirs(candidates, wanted.iter().map(find).collect::<Result<_>>()?);
    let mut chosen: Vec<&Candidate> = candidates
        .iter()
        .filter(|table| named.contains(&table.oid))
        .collect();
    if wanted.is_empty() {
        for candidate in candidates
            .iter()
            .filter(|candidate| !candidate.only_by_name)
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
        .chain(heirs_left_out(candidates, published))
        .collect()
}

/// A query on a published table reads these tables too, and the stream has none of their rows.
pub fn heirs_left_out(candidates: &[Candidate], published: &BTreeSet<TableOid>) -> Vec<Error> {
    let family = with_heirs(candidates, published.clone());
    let is_left_out =
        |table: &&Candidate| family.contains(&table.oid) && !published.contains(&table.oid);
    candidates
        .iter()
        .filter(is_left_out)
        .map(heir_is_left_out)
        .collect()
}

fn new_partitions_fail(root: &TableName) -> Error {
    Error::halt(format!(
        "{root} has no primary key, so a new partition has no replica identity, \
         and the application's updates and deletes there will fail while it is published"
    ))
    .remedy(
        "add a primary key, or set REPLICA IDENTITY FULL on each new partition \
         in the transaction that creates it",
    )
}

fn heir_is_left_out(heir: &Candidate) -> Error {
    let cause = format!(
        "{} inherits from a followed table, and its rows are not followed",
        heir.name
    );
    let remedy = heir.obstacle().and_then(|error| error.remedy.clone());
    Error::halt(cause).remedy(remedy.unwrap_or_else(|| "add it with ALTER PUBLICATION".into()))
}
