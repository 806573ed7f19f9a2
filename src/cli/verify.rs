//! `verify`.

use std::time::Duration;

use clap::Args;
use tracing::info;

use super::backfill::carry_out;
use super::output::{Json, Output, or_dash, printable};
use super::past::{LocalStore, PointInTime};
use crate::admin::{Client, Request};
use crate::backfill::BackfillRequest;
use crate::capture::{Masks, Selection, SourceBinding};
use crate::clog::Question;
use crate::datadir::{DataDir, Pin};
use crate::dead_letter;
use crate::journal::Journal;
use crate::postgres::{Source, Sql, candidates, descendants_left_out};
use crate::replica::Documents;
use crate::replica::{Scope, StoreSnapshot};
use crate::row::TableOid;
use crate::runtime::{Retry, RetryLimit, Shutdown, progress_bar};
use crate::schema::census::{self, LeftOut};
use crate::settings::values::duration;
use crate::settings::{HashKeySetting, SourceSettings, StoreSettings};
use crate::types::{Context, Error, Position, Result, TableName, XidSnapshot};
use crate::verify::{Compared, Comparison, Counts, Difference, Kind, ReplicaTable, StoreSide};

/// For a table that is truncated or altered again and again.
const ATTEMPTS: u32 = 8;

/// The flags of `verify`.
#[derive(Args)]
pub struct Verify {
    /// Only this table
    #[arg(value_name = "SCHEMA.TABLE")]
    name: Option<TableName>,
    /// Then repair the rows that differ, through the journal, so that Kafka is repaired too
    #[arg(long)]
    repair: bool,
    /// Read at most this many rows a second from the source
    #[arg(long, value_name = "ROWS", value_parser = clap::value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// How long to wait for apply to pass each table's snapshot
    #[arg(long, default_value = "60s", value_parser = duration, value_name = "DURATION")]
    timeout: Duration,
    #[command(flatten)]
    source: SourceSettings,
    #[command(flatten)]
    hash_key: HashKeySetting,
    #[command(flatten)]
    output: Json,
    #[command(flatten, next_help_heading = "Store (by default as in the last run)")]
    store: StoreSettings,
}

struct Verifier<'a> {
    directory: &'a DataDir,
    arguments: &'a Verify,
    source: Source,
    binding: &'a SourceBinding,
    masks: Masks,
    local: LocalStore<'a>,
    documents: Documents,
}

pub async fn verify(directory: &DataDir, arguments: &Verify, out: &mut Output) -> Result<()> {
    let (binding, source) = (directory.manifest()?.binding, arguments.source.open()?);
    let hash_key = arguments.hash_key.key()?;
    binding.check_hash_key(&Selection {
        hash_key: hash_key.clone(),
        ..Selection::default()
    })?;
    binding.check_source(&source).await?;
    let local = LocalStore::new(directory)?;
    let documents = arguments
        .store
        .documents(directory, &local.take(Scope::NoTable)?)?;
    let (client, settle) = (
        Client::new(directory.clone()),
        Request::Backfill(BackfillRequest::SettleStore(arguments.name.clone())),
    );
    // A table whose backfill is stuck is compared as it is.
    match tokio::time::timeout(arguments.timeout, client.ask_running::<Position>(&settle)).await {
        Ok(Some(Err(error))) => {
            // With a stage in the way, the source would be read for nothing.
            let applied = client.ask_running::<Position>(&Request::Applied(None));
            if let Ok(Some(applied)) = tokio::time::timeout(arguments.timeout, applied).await {
                applied?;
            }
            tracing::warn!("{error}")
        }
        Ok(_) => {}
        Err(_) => tracing::warn!("going on without waiting for the backfills; see `pgwake status`"),
    }
    // Those that are published, and those that the store has and that no longer are.
    let sql = Sql::connect(&source).await?;
    let published = binding.followed(&sql).await?;
    let mut tables: Vec<(TableName, TableOid)> = published
        .into_iter()
        .map(|table| (table.description.name, table.description.oid))
        .collect();
    let oids: std::collections::HashSet<TableOid> = tables.iter().map(|(_, oid)| *oid).collect();
    let excluded = binding.excluded(&sql).await?;
    let journal = Journal::observe(&directory.journal())?.state()?;
    let mut left_out = Vec::new();
    if arguments.name.is_none() {
        let census = census::Scope::of(&binding, &journal.tables)
            .census(&sql)
            .await?;
        left_out.extend(census.into_iter().filter_map(LeftOut::unasked));
    }
    if arguments.name.is_none() && binding.tables.is_some() && !binding.takes_all {
        let mut all = candidates(&sql).await?;
        all.retain(|table| !excluded.contains(&table.oid));
        for descendant in descendants_left_out(&all, &oids.iter().copied().collect()) {
            tracing::warn!("{descendant}");
            out.found_something = true;
        }
    }
    tables.extend(
        local
            .take(Scope::AllTables)?
            .tables()
            .filter(|table| !table.replaced && !oids.contains(&table.relation.oid))
            .filter(|table| !excluded.contains(&table.relation.oid))
            .map(|table| (table.name().clone(), table.relation.oid)),
    );
    if let Some(name) = &arguments.name {
        let (found, _) = name
            .find(&tables, |(name, _)| name)
            .ok_or_else(|| name.unknown("what is followed", tables.iter().map(|(name, _)| name)))?
            .clone();
        tables.retain(|(name, _)| *name == found);
    }
    let masks = Masks::new(binding.mask_rules(), &journal.masked, hash_key, usize::MAX);
    let verifier = Verifier {
        directory,
        arguments,
        source,
        binding: &binding,
        masks,
        local,
        documents,
    };
    let mut connection = Some(sql);
    let mut totals = Counts::default();
    let (mut repaired, mut dead_letters) = (0, 0);
    for (name, oid) in tables {
        let counts = verifier
            .table(&mut connection, &name.to_string(), oid, out)
            .await
            .context(|| format!("cannot verify {name}"))?;
        let letters = dead_letter::Counts::load(&directory.dead_letters(), Some(oid))?;
        dead_letters += letters.total();
        if !arguments.output.json {
            out.line(format_args!(
                "{}: {}{}",
                printable(&name.to_string()),
                describe(counts),
                (letters.warning()).map_or(String::new(), |warning| format!("; {warning}"))
            ))?;
        }
        totals.add(counts);
        out.found_something |= totals.differences() > 0;
        if arguments.repair && counts.differences() > 0 {
            out.flush()?;
            carry_out(directory, BackfillRequest::Repair(name.clone()))
                .await
                .context(|| format!("cannot repair {name}"))?;
            // No repair brings the store a row that it refuses. It opens a discarded letter again.
            let letters = dead_letter::Counts::load(&directory.dead_letters(), Some(oid))?;
            let mut left = 0;
            if letters.capture + letters.apply > 0 {
                let name = name.to_string();
                let again = verifier.compared(&mut connection, &name, oid);
                left = again.await?.report("", |_| Ok(()))?.differences();
            }
            repaired += counts.differences().saturating_sub(left);
        }
    }
    if arguments.output.json {
        return out.json(&Totals {
            totals,
            repaired,
            dead_letters,
            left_out: left_out.len() as u64,
        });
    }
    let outcome = match repaired {
        _ if !arguments.repair || totals.differences() == 0 => String::new(),
        _ if repaired == totals.differences() => "; all repaired".into(),
        _ => format!("; {repaired} repaired, and the rest are dead letters"),
    };
    let left_out = LeftOut::summary(&left_out).map(|it| format!("; not followed: {it}"));
    let (totals, left_out) = (describe(totals), printable(&left_out.unwrap_or_default()));
    out.line(format_args!("total: {totals}{outcome}{left_out}"))
}

#[derive(serde::Serialize)]
struct Totals {
    #[serde(flatten)]
    totals: Counts,
    repaired: u64,
    #[serde(skip_serializing_if = "is_zero")]
    dead_letters: u64,
    /// The tables that are not followed, though no setting asks for that.
    #[serde(skip_serializing_if = "is_zero")]
    left_out: u64,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

fn describe(
    Counts {
        rows,
        missing,
        extra,
        different,
    }: Counts,
) -> String {
    format!("{rows} rows on the source; {missing} missing, {extra} extra, {different} different")
}

fn print(difference: &Difference<'_>, out: &mut Output) -> Result<()> {
    let what = match difference.kind {
        Kind::Missing => "missing from the store".into(),
        Kind::Extra => "extra in the store".into(),
        Kind::Different => format!("different in {}", difference.columns.join(", ")),
    };
    out.line(printable(&format!(
        "  {} {:.300} is {what}",
        difference.table,
        or_dash(difference.key.or(difference.source).or(difference.store))
    )))
}

impl Verifier<'_> {
    /// After an error the connection is dropped, which gives up its snapshot. A table that is
    /// locked is waited for with nothing held.
    async fn compared(
        &self,
        connection: &mut Option<Sql>,
        name: &str,
        oid: TableOid,
    ) -> Result<Compared> {
        let compare = async |_: &mut Retry| self.compare(connection, name, oid).await;
        let report = |error: &Error, _| info!("starting {name} again: {}", error.cause);
        let retry = Retry::new(RetryLimit::AttemptsUnlessBusy(ATTEMPTS));
        retry.run_async(&Shutdown::default(), compare, report).await
    }

    async fn table(
        &self,
        connection: &mut Option<Sql>,
        name: &str,
        oid: TableOid,
        out: &mut Output,
    ) -> Result<Counts> {
        let compared = self.compared(connection, name, oid).await?;
        compared.report(name, |difference| {
            // At once, since a closed pipe ends the command.
            out.found_something = true;
            if self.arguments.output.json {
                out.json(&difference)
            } else {
                print(&difference, out)
            }
        })
    }

    async fn compare(
        &self,
        connection: &mut Option<Sql>,
        name: &str,
        oid: TableOid,
    ) -> Result<Compared> {
        let sql = Sql::reuse(connection, &self.source).await?;
        let bar = progress_bar("verifying {msg} {wide_bar} {human_pos} of about {human_len} rows");
        let comparison = Comparison {
            sql: &sql,
            publication: &self.binding.publication,
            oid,
            shape: None,
            masks: &self.masks,
            store: self,
            scratch: self.directory.path(),
            rate: self.arguments.rate,
            bar: bar.with_message(printable(name)),
        };
        let compared = comparison.run().await?;
        drop(comparison);
        *connection = Some(sql);
        Ok(compared)
    }
}

impl StoreSide for Verifier<'_> {
    fn pin(&self) -> impl Sized {
        Pin::new(self.directory, "verify")
    }

    async fn replica(&self, oid: TableOid, snapshot: &XidSnapshot) -> Result<ReplicaTable> {
        let past = PointInTime {
            as_of: None,
            snapshot: Some(snapshot.clone()),
            timeout: self.arguments.timeout,
        };
        // The cluster is behind the local index.
        if self.documents.is_remote() {
            past.shipped(self.directory).await?;
        }
        let (store, view) = past.take(&self.local, Scope::Table(oid)).await?;
        Ok(ReplicaTable {
            documents: self.documents.clone(),
            store,
            oid,
            view,
        })
    }

    async fn seen_up_to(&self, snapshot: &XidSnapshot) -> Result<Position> {
        Client::new(self.directory.clone())
            .ask(&Request::Clog(Question::SeenUpTo(snapshot.clone())))
            .await
    }

    fn journal(&self) -> Result<Journal> {
        Journal::observe(&self.directory.journal())
    }
}
