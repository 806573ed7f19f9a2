//! `vacuum`, and the settings of autovacuum.

use std::time::Duration;

use bytesize::ByteSize;
use clap::{Args, value_parser};

use tracing::info;

use super::output::{Json, Output, printable};
use super::store::StoreArguments;
use super::values::{duration, positive_duration, size};
use crate::pipeline::{Client, Directory, Positions, Request};
use crate::replica::vacuum::{
    Counts, Limits, Options, Override, Policy, Report, Thresholds, Totals,
};
use crate::runtime::progress_bar;
use crate::types::{Mark, Result, TableName, parse_list};

#[derive(Args)]
pub struct Retain {
    /// Keep old versions for at least this long
    #[arg(long, default_value = "15m", value_parser = duration, value_name = "DURATION")]
    pub retain: Duration,
}

#[derive(Args)]
pub struct VacuumSettings {
    #[command(flatten)]
    retain: Retain,
    /// Memory for the lists of versions to remove, of all workers together
    #[arg(long, default_value = "16MiB", value_parser = size, value_name = "SIZE")]
    maintenance_work_mem: u64,
    /// Give free space back to the system once it is 1/16 of the store, or 1,000 pages
    #[arg(long, default_value = "true", action = clap::ArgAction::Set)]
    vacuum_truncate: bool,
}

impl VacuumSettings {
    pub fn limits(&self) -> Limits {
        Limits {
            retain: self.retain.retain,
            work_bytes: self.maintenance_work_mem.max(64 << 10),
            truncate: self.vacuum_truncate,
        }
    }
}

/// An alias, so that clap takes it for one value.
type OverrideList = Vec<Override>;

#[derive(Args)]
#[group(skip)]
pub struct Autovacuum {
    /// Vacuum tables when they are due. Even when off, those past --autovacuum-max-age are taken
    #[arg(long, default_value = "true", action = clap::ArgAction::Set)]
    autovacuum: bool,
    /// How long autovacuum sleeps
    #[arg(long, default_value = "1m", value_parser = positive_duration, value_name = "DURATION")]
    naptime: Duration,
    /// How many tables it takes at once
    #[arg(long, default_value = "3", value_parser = value_parser!(u8).range(1..), value_name = "N")]
    autovacuum_workers: u8,
    /// A table is due with more removable versions than this…
    #[arg(long, default_value = "50", value_name = "N")]
    autovacuum_threshold: u64,
    /// …plus this share of its live rows
    #[arg(long, default_value = "0.2", value_parser = Thresholds::parse_factor, value_name = "SHARE")]
    autovacuum_scale_factor: f64,
    /// It is also due after more inserts than this…
    #[arg(long, default_value = "1000", value_name = "N")]
    autovacuum_insert_threshold: u64,
    /// …plus this share of its live rows
    #[arg(long, default_value = "0.2", value_parser = Thresholds::parse_factor, value_name = "SHARE")]
    autovacuum_insert_scale_factor: f64,
    /// And when its oldest needed xid is this far behind the horizon
    #[arg(long, default_value = "1000000", value_name = "XIDS")]
    autovacuum_max_age: u64,
    /// One table's own enabled, threshold, scale_factor, insert_threshold, insert_scale_factor or max_age; may be repeated
    #[arg(long, value_name = "SCHEMA.TABLE.SETTING=VALUE", value_parser = parse_list::<Override>)]
    autovacuum_table: Vec<OverrideList>,
    /// The workers rest once they have dealt with this many versions between them…
    #[arg(long, default_value = "10000", value_parser = value_parser!(u32).range(1..), value_name = "N")]
    autovacuum_cost_limit: u32,
    /// …for this long
    #[arg(long, default_value = "20ms", value_parser = duration, value_name = "DURATION")]
    autovacuum_cost_delay: Duration,
}

impl Autovacuum {
    pub fn policy(&self) -> Policy {
        let thresholds = Thresholds {
            enabled: self.autovacuum,
            threshold: self.autovacuum_threshold,
            scale_factor: self.autovacuum_scale_factor,
            insert_threshold: self.autovacuum_insert_threshold,
            insert_scale_factor: self.autovacuum_insert_scale_factor,
            max_age: self.autovacuum_max_age,
        };
        Policy {
            naptime: self.naptime,
            workers: self.autovacuum_workers.into(),
            thresholds,
            overrides: self.autovacuum_table.concat(),
            cost_limit: self.autovacuum_cost_limit as usize,
            cost_delay: self.autovacuum_cost_delay,
        }
    }
}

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
    store: StoreArguments,
}

pub async fn vacuum(directory: Directory, vacuum: Vacuum, out: &mut Output) -> Result<()> {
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
        Client::new(directory).writing_to(store.config()?),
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
