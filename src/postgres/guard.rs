//! Keeps pgwake's own publication from failing the application's writes.
//!
//! Postgres refuses UPDATE and DELETE on a published table that has no replica identity. The guard
//! takes such a table out. It has a connection of its own and waits for no stage, so it also works
//! during a first copy, a long backfill, or an outage of Kafka or the store.

use std::collections::{BTreeSet, HashMap};
use std::convert::Infallible;
use std::time::{Duration, Instant};

use tokio::sync::Mutex;
use tracing::{debug, info, warn};

use super::endpoint::Source;
use super::publication::{self, Entry, Withdrawn};
use super::sql::Sql;
use super::{fingerprints, xacts};
use crate::row::{Fingerprint, TableOid};
use crate::types::{Error, Result, XidSnapshot};

const INTERVAL: Duration = Duration::from_secs(1);

const FAILING: &str = include_str!("queries/failing_updates.sql");

/// Makes every change to pgwake's own publication once it exists. Its own thread and the schema
/// watch share it.
pub struct Guard {
    publication: String,
    /// Held from reading the publication's comment to writing it.
    altering: Mutex<()>,
    /// For each membership hash that a replacement of the publication has ended, the next one.
    successors: parking_lot::Mutex<HashMap<u64, u64>>,
}

impl Guard {
    pub fn new(publication: &str) -> Self {
        Self {
            publication: publication.into(),
            altering: Mutex::default(),
            successors: Default::default(),
        }
    }

    /// Checks the publication each second, or less often if that would take over a twentieth of the
    /// time. An error never ends it.
    pub async fn watch(&self, source: &Source) -> Infallible {
        let mut connection = None;
        let mut checked_at = None;
        let mut reported = None;
        loop {
            let pause = match self.check(source, &mut connection, &mut checked_at).await {
                Ok(took) => INTERVAL.max(took * 20),
                Err(error) => {
                    connection = None;
                    if error.is_retryable() || reported.as_ref() == Some(&error) {
                        debug!("cannot check the publication: {}", error.cause);
                    } else {
                        warn!("the application's updates may fail: {error}");
                        reported = Some(error);
                    }
                    INTERVAL
                }
            };
            tokio::time::sleep(pause).await;
        }
    }

    /// Withdraws each failing table, and returns how long the catalog took to answer. No DDL has
    /// committed while the source's snapshot is still `checked_at`.
    async fn check(
        &self,
        source: &Source,
        connection: &mut Option<Sql>,
        checked_at: &mut Option<XidSnapshot>,
    ) -> Result<Duration> {
        let sql = match connection {
            Some(sql) => sql,
            None => connection.insert(Sql::connect(source).await?),
        };
        let now = Some(xacts::snapshot(sql).await?);
        if now == *checked_at {
            return Ok(Duration::ZERO);
        }
        let started = Instant::now();
        let failing = self.failing(sql).await?;
        // A wait for a locked catalog is no cost to the source, and no reason to check less often.
        let took = started.elapsed().min(INTERVAL / 4);
        for oid in failing {
            self.withdraw(sql, oid).await?;
        }
        *checked_at = now;
        Ok(took)
    }

    async fn failing(&self, sql: &Sql) -> Result<BTreeSet<TableOid>> {
        let rows = sql
            .rows_without_loops(FAILING, &[&self.publication])
            .await?;
        rows.iter()
            .map(|row| Ok(TableOid(row.try_get(0)?)))
            .collect()
    }

    /// The tables that have been taken out, and are to be put back.
    pub async fn withdrawn(&self, sql: &Sql) -> Result<Withdrawn> {
        Ok(publication::find(sql, &self.publication)
            .await?
            .map(|found| found.withdrawn)
            .unwrap_or_default())
    }

    /// Puts the pipeline's terms into the comment, unless they are there.
    pub async fn note_terms(&self, sql: &Sql, terms: &serde_json::Value) -> Result<()> {
        let _altering = self.altering.lock().await;
        let found = publication::find(sql, &self.publication).await?;
        let Some(mut found) = found.filter(|found| found.made_by_pgwake) else {
            return Ok(());
        };
        if found.withdrawn.terms.replace(terms.clone()).as_ref() == Some(terms) {
            return Ok(());
        }
        publication::set_comment(sql, &self.publication, &found.withdrawn).await
    }

    /// Takes a table out, if it is still listed.
    pub async fn withdraw(&self, sql: &Sql, oid: TableOid) -> Result<()> {
        let _altering = self.altering.lock().await;
        let Some(table) = publication::entries(sql, &self.publication, Some(oid))
            .await?
            .pop()
        else {
            return Ok(());
        };
        let mut withdrawn = self.withdrawn(sql).await?;
        withdrawn.tables.insert(oid, table.restriction.clone());
        match publication::take_out(sql, &self.publication, &table, &withdrawn).await {
            Err(error) if error.is_busy() && self.failing(sql).await?.contains(&oid) => {
                return self.replace_publication(sql).await;
            }
            outcome => outcome?,
        }
        info!(
            "{} is taken out of publication {}",
            table.name, self.publication
        );
        Ok(())
    }

    /// Adds a table. One that was withdrawn gets its column list and row filter back.
    pub async fn admit(&self, sql: &Sql, table: Entry) -> Result<()> {
        let _altering = self.altering.lock().await;
        let mut withdrawn = self.withdrawn(sql).await?;
        let restriction = withdrawn
            .tables
            .remove(&table.oid)
            .unwrap_or(table.restriction);
        let table = Entry {
            restriction,
            ..table
        };
        publication::add(sql, &self.publication, &table, Some(&withdrawn)).await?;
        info!(
            "{} is added to publication {}",
            table.name, self.publication
        );
        Ok(())
    }

    /// Takes the failing tables out with no lock on them. CREATE INDEX CONCURRENTLY, VACUUM and an
    /// autovacuum against wraparound keep theirs for hours, and yield to nobody.
    ///
    /// A second publication gets the other tables, and then takes the name in one transaction. The
    /// stream finds a publication by name, so it misses none of their changes. The caller holds
    /// `altering`.
    async fn replace_publication(&self, sql: &Sql) -> Result<()> {
        let failing = self.failing(sql).await?;
        let before = fingerprints::observe(sql, &self.publication).await?;
        if before.values().any(|table| !table.is_listed) {
            return Err(Error::precondition(format!(
                "a table of publication {} is locked",
                self.publication
            ))
            .remedy("give it a replica identity, or end the statement that holds its lock"));
        }
        let successor = successor_of(&self.publication);
        publication::remove(sql, &successor).await?;
        publication::create_empty(sql, &successor, None).await?;
        let mut withdrawn = self.withdrawn(sql).await?;
        for table in publication::entries(sql, &self.publication, None).await? {
            // One that is locked too has to stay out for now, and is repaired when it is back.
            if failing.contains(&table.oid)
                || publication::add(sql, &successor, &table, None)
                    .await
                    .is_err()
            {
                info!(
                    "{} is taken out of publication {}",
                    table.name, self.publication
                );
                withdrawn.tables.insert(table.oid, table.restriction);
            }
        }
        let after = fingerprints::observe(sql, &successor).await?;
        let succession = after.iter().filter_map(|(oid, new)| {
            Some((
                before.get(oid)?.fingerprint.membership,
                new.fingerprint.membership,
            ))
        });
        self.successors.lock().extend(succession);
        publication::replace(sql, &self.publication, &successor, &withdrawn).await
    }

    /// Whether a table went from one membership to the other only by replacements of the
    /// publication. A restart forgets that, and the table is then compared with the source.
    pub fn is_same_membership(&self, old: &Fingerprint, new: &Fingerprint) -> bool {
        let successors = self.successors.lock();
        std::iter::successors(Some(old.membership), |membership| {
            successors.get(membership).copied()
        })
        .take(successors.len() + 1)
        .any(|membership| membership == new.membership)
    }
}

/// The publication that is being filled to replace this one. A kill can leave it behind.
pub fn successor_of(publication: &str) -> String {
    format!("pgwake_next_{:016x}", Fingerprint::hash(publication))
}
