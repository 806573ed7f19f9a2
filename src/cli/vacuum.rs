//! `vacuum`.

use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;

use tracing::info;

use super::output::{Json, Output, printable};
use crate::admin::{Client, Request};
use crate::datadir::DataDir;
use crate::replica::vacuum::{Counts, Options, Report, Totals};
use crate::runtime::progress_bar;
use crate::settings::{StoreSettings, VacuumSettings};
use crate::state::Positions;
use crate::types::{Mark, Result, TableName};

/// The flags of `vacuum`.
#[derive(Args)]
pub struct Vacuum {
    /// Only this table
    #[arg(value_name = "SCHEMA.TABLE")]
    name: Option<TableName>,
    /// Then rewrite the whole store compactly. Apply waits meanwhile; readers do not
    #[arg(long)]
    full: bool,
    /// Then cut the clog below the oldest xid that a table needs, without waiting for autovacuum
    #[arg(long)]
    freeze: bool,
    /// Count by table and rule, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Report each table
    #[arg(long, short)]
    verbose: bool,
    #[command(flatten)]
    settings: VacuumSettings,
    #[command(flatten)]
    output: Json,
    #[command(flatten, next_help_heading = "Store (by default as in the last run)")]
    store: StoreSettings,
}

pub async fn vacuum(directory: DataDir, vacuum: Vacuum, out: &mut Output) -> Result<()> {
    let Vacuum {
        name: table,
        full,
        freeze,
        dry_run,
        verbose,
        settings,
        output,
        store,
    } = vacuum;
    let bar = progress_bar("{msg} {wide_bar} {percent}%");
    let show = move |positions: Positions| {
        if let Some(activity) = positions.vacuum.first() {
            bar.set_length(activity.total.max(1));
            bar.set_position(activity.done);
            bar.set_message(format!(
                "{} {}",
                activity.phase,
                printable(activity.table.as_deref().unwrap_or("the store"))
            ));
        }
    };
    let (mut client, limits) = (
        Client::new(directory).writing_to(store.existing()?),
        settings.limits(),
    );
    let report: Report = client
        .ask_watching(
            &Request::Vacuum(Options {
                table,
                limits,
                dry_run,
                full,
                freeze,
            }),
            show,
        )
        .await?;
    if client.is_offline() {
        info!("pgwake is not running, so the newest mark in the store stood in for a fresh one");
    }
    let tables = if verbose || dry_run {
        &report.tables[..]
    } else {
        &[]
    };
    if output.json {
        tables.iter().try_for_each(|table| out.json(table))?;
        return out.json(&report.totals);
    }
    if !tables.is_empty() {
        out.line(format_args!(
            "{:>15} {:>15} {:>15} {:>7}  table",
            "aborted inserts", "dead versions", "aborted xmax", "rounds"
        ))?;
    }
    for table in tables {
        let Counts {
            aborted_inserts,
            dead_versions,
            xmax_cleared,
        } = table.counts;
        out.line(format_args!(
            "{aborted_inserts:>15} {dead_versions:>15} {xmax_cleared:>15} {:>7}  {}",
            table.rounds,
            printable(&table.table)
        ))?;
    }
    print_totals(&report.totals, dry_run, limits.retain, out)
}

fn print_totals(totals: &Totals, dry_run: bool, retain: Duration, out: &mut Output) -> Result<()> {
    let (removed, cleared) = if dry_run {
        ("to remove", "to clear")
    } else {
        ("removed", "cleared")
    };
    out.line(format_args!(
        "{:>10}  aborted inserts {removed}",
        totals.counts.aborted_inserts
    ))?;
    out.line(format_args!(
        "{:>10}  dead versions {removed}",
        totals.counts.dead_versions
    ))?;
    out.line(format_args!(
        "{:>10}  aborted xmax {cleared}",
        totals.counts.xmax_cleared
    ))?;
    out.line(format_args!(
        "{:>10}  aborted xids {removed} from the hidden list",
        totals.xids_forgotten
    ))?;
    if totals.bytes_returned > 0 {
        out.line(format_args!(
            "{:>10}  given back to the system",
            ByteSize(totals.bytes_returned).to_string()
        ))?;
    }
    match totals.horizon {
        none if none == Mark::default() => out.line("there is no store to vacuum yet"),
        Mark { xmin, position, .. } => out.line(format_args!(
            "horizon: xmin {xmin} at {position}, with --retain {}",
            humantime::format_duration(retain)
        )),
    }
}
