//! The checks of the source. Each goes on whatever the others found, so that one run shows all that
//! must be fixed.

use std::collections::BTreeSet;

use bytesize::ByteSize;

use super::{Findings, Level};
use crate::capture::{Patterns, SourceBinding};
use crate::postgres::{
    Candidate, Replication, Source, Sql, candidates, descendants_left_out, fingerprints, hazards,
    health, publication, published_tables_but, server, slot, with_descendants,
};
use crate::row::TableOid;
use crate::types::{Error, Result, TableName};

/// Another slot that nobody reads gets a warning once it holds this much WAL.
const IDLE_SLOT_BYTES: i64 = 1 << 30;

/// From these on, a walsender learns of catalog changes that commit while a transaction is open.
const FIXED_MINORS: [i32; 4] = [14_00_18, 15_00_13, 16_00_09, 17_00_05];

/// What is to be followed: a directory's own binding if it has one, or else the settings of a first
/// start.
pub struct Wanted<'a> {
    pub binding: Option<&'a SourceBinding>,
    pub tables: Vec<TableName>,
    pub patterns: Patterns,
    pub publication: Option<String>,
    pub slot: Option<String>,
    pub take_over: bool,
}

pub async fn check_source(source: &Source, wanted: &Wanted<'_>, findings: &mut Findings) {
    let Some(sql) = findings.pass("connection", Sql::connect(source).await) else {
        return;
    };
    findings.ok("connection", source.describe());
    if findings
        .pass("version", server::check_version(&sql))
        .is_none()
    {
        return;
    }
    let version = format!("Postgres {}.{}", sql.version / 10_000, sql.version % 10_000);
    match FIXED_MINORS
        .iter()
        .find(|fixed| **fixed / 10_000 == sql.version / 10_000 && sql.version < **fixed)
    {
        Some(_) => findings.warn(
            "version",
            format!(
                "{version} can leave a table that has just joined a publication out of the stream"
            ),
            "install the newest minor release",
        ),
        None => findings.ok("version", version),
    }
    findings.judge(
        "wal_level",
        server::check_wal_level(&sql)
            .await
            .map(|()| "logical".into()),
    );
    let replication = async {
        server::check_role(&sql).await?;
        Replication::connect(source).await.map(|_| {
            format!(
                "role {} may replicate, and a WAL sender is free",
                source.user
            )
        })
    };
    findings.judge("replication", replication.await);
    if let Some(binding) = wanted.binding {
        findings.judge(
            "identity",
            binding
                .check_source(source)
                .await
                .map(|()| "it is the database that this directory follows".into()),
        );
    }
    let name = wanted
        .binding
        .map(|binding| binding.slot.clone())
        .or(wanted.slot.clone());
    let name = name.unwrap_or_else(|| slot::default_name(&source.database));
    findings.judge(
        "slot",
        check_slot(&sql, &name, wanted.binding.is_some() || wanted.take_over).await,
    );
    let tables = check_tables(&sql, &name, wanted, findings).await;
    findings.judge("tables", tables);
    let settings = check_settings(&sql, &name, findings).await;
    findings.pass("settings", settings);
    if let Some(health) = findings.pass("wraparound", health::health(&sql, &name).await) {
        let warnings = health.wraparound.warnings(&name);
        if warnings.is_empty() {
            findings.ok(
                "wraparound",
                format!(
                    "the oldest database is {} xids old",
                    health.wraparound.xid_age
                ),
            );
        }
        for warning in warnings {
            findings.warn(
                "wraparound",
                warning,
                "end old transactions, drop unused slots, and run VACUUM FREEZE;",
            );
        }
    }
}

async fn check_slot(sql: &Sql, name: &str, is_ours: bool) -> Result<String> {
    let lost = |how: &str| {
        Err(Error::diverged(format!("slot {name} {how}"))
            .remedy("start with `pgwake run --resync`"))
    };
    match (slot::find(sql, name).await?, is_ours) {
        (Some(slot), true) if slot.lost => lost("is lost: the source removed its WAL"),
        (Some(slot), true) => Ok(format!("{name} is at {}", slot.confirmed)),
        (None, true) => lost("does not exist"),
        (Some(_), false) => Err(slot::not_ours(name)),
        (None, false) => {
            let query = "SELECT count(*), current_setting('max_replication_slots')::int8
                         FROM pg_replication_slots";
            let row = sql.row(query, &[]).await?;
            let used: i64 = row.try_get(0)?;
            let all: i64 = row.try_get(1)?;
            if used < all {
                let free = all - used;
                return Ok(format!(
                    "{name} can be created: {free} of {all} slots are free"
                ));
            }
            let remedy = format!(
                "drop one, or run ALTER SYSTEM SET max_replication_slots = {}; \
                 and restart Postgres",
                used + 4
            );
            Err(
                Error::precondition(format!("all {used} replication slots are in use"))
                    .remedy(remedy),
            )
        }
    }
}

async fn check_tables(
    sql: &Sql,
    slot: &str,
    wanted: &Wanted<'_>,
    findings: &mut Findings,
) -> Result<String> {
    let given = wanted
        .binding
        .map(|binding| &binding.publication)
        .or(wanted.publication.as_ref());
    let name = given.map_or(slot, |name| name);
    let all = candidates(sql).await?;
    let existing = publication::find(sql, name).await?;
    if let Some(existing) = existing.as_ref().filter(|_| given.is_some()) {
        existing
            .omission(name)
            .into_iter()
            .for_each(|error| findings.note("publication", Level::Warning, error));
        return check_published(sql, name, &all, wanted, findings).await;
    }
    if wanted.binding.is_some() || (given.is_some() && wanted.tables.is_empty()) {
        return Err(
            Error::precondition(format!("publication {name} does not exist")).remedy(
                "run CREATE PUBLICATION on the source; \
             a directory that followed it then needs `pgwake run --resync`",
            ),
        );
    }
    let creatable = async {
        if let Some(existing) = existing {
            existing.check_is_ours(name)?;
            if let Some(other) = existing.other_slot(sql, slot).await? {
                return Err(publication::in_use(name, &other));
            }
        }
        publication::check_may_create(sql, name)
            .await
            .map(|()| format!("{name} can be created"))
    };
    findings.judge("publication", creatable.await);
    Ok(check_candidates(&all, wanted, findings))
}

/// Checks the tables of a publication that exists.
async fn check_published(
    sql: &Sql,
    name: &str,
    all: &[Candidate],
    wanted: &Wanted<'_>,
    findings: &mut Findings,
) -> Result<String> {
    let own = wanted.binding.filter(|binding| binding.tables.is_some());
    let is_left_out = |table: &&Candidate| {
        !wanted.patterns.passes(table)
            || own.is_some_and(|binding| binding.changes.removed.contains(&table.oid))
    };
    let left_out = BTreeSet::from_iter(all.iter().filter(is_left_out).map(|table| table.oid));
    let mut published = fingerprints::observe(sql, name).await?;
    let followed = &BTreeSet::from_iter(published.keys().copied()) - &left_out;
    check_patterns(all, &followed, wanted, findings);
    published.retain(|oid, _| followed.contains(oid));
    let all = &Vec::from_iter(all.iter().filter(|table| !is_left_out(table)).cloned());
    let takes_all = wanted
        .binding
        .is_some_and(|binding| binding.takes_all && binding.tables.is_some());
    for (table, error) in all
        .iter()
        .filter_map(|table| Some((table, table.unfit.clone()?)))
    {
        if published.contains_key(&table.oid) {
            findings.note("replica identity", Level::Error, error);
        } else if takes_all && !table.only_by_name {
            findings.note("replica identity", Level::Warning, error);
        }
    }
    let published: BTreeSet<TableOid> = published.into_keys().collect();
    let has_named_tables = wanted
        .binding
        .is_some_and(|binding| binding.tables.is_some() && !binding.takes_all);
    let lost_rows = descendants_left_out(all, &published);
    for hazard in hazards(all, &published) {
        let level = if has_named_tables && lost_rows.contains(&hazard) {
            Level::Error
        } else {
            Level::Warning
        };
        findings.note("tables", level, hazard);
    }
    Ok(format!(
        "publication {name} has {}, all readable",
        published_tables_but(sql, name, &left_out).await?.len()
    ))
}

/// Checks the tables that a first start would publish.
fn check_candidates(all: &[Candidate], wanted: &Wanted<'_>, findings: &mut Findings) -> String {
    let find = |name: &TableName| {
        let found = name.find(all, |table| &table.name);
        findings.pass(
            "tables",
            found.ok_or_else(|| name.unknown("the source", all.iter().map(|table| &table.name))),
        )
    };
    let (chosen, level): (Vec<&Candidate>, Level) = match &wanted.tables[..] {
        [] => (
            all.iter().filter(|table| !table.only_by_name).collect(),
            Level::Warning,
        ),
        named => {
            let family = with_descendants(
                all,
                named
                    .iter()
                    .filter_map(find)
                    .map(|table| table.oid)
                    .collect(),
            );
            (
                all.iter()
                    .filter(|table| family.contains(&table.oid))
                    .collect(),
                Level::Error,
            )
        }
    };
    let mut fit = BTreeSet::new();
    for table in chosen
        .into_iter()
        .filter(|table| wanted.patterns.passes(table))
    {
        match (&table.unfit, &table.unowned) {
            (Some(error), _) => findings.note("replica identity", level, error.clone()),
            (None, Some(error)) => findings.note("rights", Level::Error, error.clone()),
            (None, None) => _ = fit.insert(table.oid),
        }
    }
    check_patterns(all, &fit, wanted, findings);
    let passing = all.iter().filter(|table| wanted.patterns.passes(table));
    hazards(&Vec::from_iter(passing.cloned()), &fit)
        .into_iter()
        .for_each(|hazard| findings.note("tables", Level::Warning, hazard));
    format!("{} would be followed", fit.len())
}

fn check_patterns(
    all: &[Candidate],
    followed: &BTreeSet<TableOid>,
    wanted: &Wanted<'_>,
    findings: &mut Findings,
) {
    for warning in wanted.patterns.warnings(all, followed) {
        findings.warn("patterns", warning, "correct the pattern");
    }
}

async fn check_settings(sql: &Sql, slot: &str, findings: &mut Findings) -> Result<()> {
    let query = "SELECT current_setting('max_slot_wal_keep_size'),
            current_setting('server_encoding'), current_setting('synchronized_standby_slots', true),
            (SELECT min(slot_name::text) FROM pg_replication_slots
             WHERE slot_type = 'physical' AND active)";
    let row = sql.row(query, &[]).await?;
    match row.try_get(0)? {
        "-1" => findings.warn(
            "max_slot_wal_keep_size",
            "there is no limit, so WAL can fill the source's disk while pgwake is stopped",
            "run ALTER SYSTEM SET max_slot_wal_keep_size = '50GB'; SELECT pg_reload_conf(); \
             with a size that the disk can spare",
        ),
        limit => findings.ok("max_slot_wal_keep_size", limit),
    }
    if row.try_get::<_, &str>(1)? == "SQL_ASCII" {
        findings.warn(
            "encoding",
            "the database is SQL_ASCII, and a value that is not UTF-8 halts the feed and \
             apply until it is skipped",
            "keep its text in UTF-8, or leave such columns out of the publication",
        );
    }
    if let (Some(""), Some(standby)) = (row.try_get(2)?, row.try_get::<_, Option<&str>>(3)?) {
        findings.warn(
            "failover",
            "pgwake may get ahead of the standby, and would then halt after a failover",
            format!(
                "run ALTER SYSTEM SET synchronized_standby_slots = '{standby}'; \
                 and set sync_replication_slots = on there"
            ),
        );
    }
    if let Some(error) = server::as_synchronous_standby(sql).await? {
        findings.note("synchronous_standby_names", Level::Warning, error);
    }
    let query = "SELECT scale(length(set_config(name, reset_val, true))::money::numeric)
                 FROM pg_settings WHERE name = 'lc_monetary'";
    if sql.value::<i32>(query, &[]).await? != 2 {
        findings.warn(
            "lc_monetary",
            "its currency does not have two decimals, and pgwake prints money with two",
            "use numeric, or shift the point in consumers",
        );
    }
    let query = "SELECT slot_name::text, held
        FROM pg_replication_slots, int8(pg_current_wal_lsn() - restart_lsn) held
        WHERE NOT active AND slot_name <> $1 AND held > $2";
    for row in sql.rows(query, &[&slot, &IDLE_SLOT_BYTES]).await? {
        let name: &str = row.try_get(0)?;
        let held: i64 = row.try_get(1)?;
        let detail = format!(
            "nobody reads slot {name}, which holds {} of WAL",
            ByteSize(held.unsigned_abs())
        );
        findings.warn(
            "other slots",
            detail,
            format!("if nothing needs it, run SELECT pg_drop_replication_slot('{name}');"),
        );
    }
    Ok(())
}
