//! `status` and `console`.

use std::io::IsTerminal;
use std::time::Duration;

use bytesize::ByteSize;

use crate::backfill::{Backfill, Resending, Verification};
use crate::postgres::Sql;
use crate::postgres::health::{self, Transactions};
use crate::schema::census::LeftOut;
use crate::settings::{RetainSetting, SourceSettings};
use crate::types::{Error, Mark, Result, Stage};

use super::output::{Json, Output, or_dash, printable};
use super::stages::print_conditions;
use crate::admin::{Client, Request, Status};
use crate::datadir::DataDir;
use crate::journal::Retained;

/// Tables get the lines that are left of these, with one for the prompt. The rest are in `--json`.
const SCREEN_LINES: usize = 23;
const TABLES_SHOWN_MIN: usize = 3;
const BACKFILLS_SHOWN_MAX: usize = 3;

const WATCH_INTERVAL: Duration = Duration::from_secs(1);
const SOURCE_PATIENCE: Duration = Duration::from_secs(2);

/// The flags of `status`.
#[derive(clap::Args)]
pub struct StatusArguments {
    /// Show it again each second
    #[arg(long, short)]
    pub watch: bool,
    #[command(flatten)]
    pub source: SourceSettings,
    #[command(flatten)]
    pub retain: RetainSetting,
    #[command(flatten)]
    pub output: Json,
}

pub async fn status(
    directory: &DataDir,
    arguments: &StatusArguments,
    out: &mut Output,
) -> Result<()> {
    loop {
        let status = gather(directory, arguments).await?;
        if arguments.output.json {
            out.json(&status)?;
        } else {
            if arguments.watch {
                out.bytes(if std::io::stdout().is_terminal() {
                    b"\x1b[H\x1b[2J"
                } else {
                    b"\n"
                })?;
            }
            print(status, out)?;
        }
        if !arguments.watch {
            return Ok(());
        }
        out.flush()?;
        tokio::time::sleep(WATCH_INTERVAL).await;
    }
}

async fn gather(directory: &DataDir, arguments: &StatusArguments) -> Result<Status> {
    let mut client = Client::new(directory.clone());
    let (mut health, positions) = (
        client.ask(&Request::Health).await?,
        client.ask(&Request::Positions).await?,
    );
    let (is_offline, manifest) = (client.is_offline(), directory.manifest()?);
    drop(client);
    // It is while nothing runs that the slot holds most.
    if is_offline && manifest.has_capture {
        let ask = async {
            let source = arguments.source.open()?;
            manifest.binding.check_source(&source).await?;
            health::health(&Sql::connect(&source).await?, &manifest.binding.slot).await
        };
        health = tokio::time::timeout(SOURCE_PATIENCE, ask)
            .await
            .ok()
            .and_then(Result::ok);
    }
    Status::gather(directory, positions, health, arguments.retain.retain)
}

fn lag(bytes: Option<u64>, seconds: Option<f64>) -> String {
    let seconds = seconds.map(|seconds| match seconds {
        ..100.0 => format!("{seconds:.1} s"),
        _ => humantime::format_duration(Duration::from_secs(seconds as u64)).to_string(),
    });
    format!(
        "{:>10} {:>8} behind",
        or_dash(bytes.map(ByteSize)),
        or_dash(seconds)
    )
}

fn print_flow(status: &Status, out: &mut Output) -> Result<()> {
    let cause = status
        .cause
        .as_ref()
        .map(|cause| format!(": {cause}"))
        .unwrap_or_default();
    out.line(format_args!("state     {}{cause}", status.state))?;
    out.line(format_args!("source    {}", status.source))?;
    let size = |bytes: i64| ByteSize(bytes.max(0).unsigned_abs());
    let held = status
        .wal
        .and_then(|wal| wal.held_bytes)
        .map(|bytes| format!(", holding {} of WAL", size(bytes)));
    let safe = status
        .wal
        .and_then(|wal| wal.safe_bytes)
        .map(|bytes| format!(", lost after {} more", size(bytes)));
    let (held, safe) = (held.unwrap_or_default(), safe.unwrap_or_default());
    out.line(format_args!(
        "slot      {}, publication {}{held}{safe}",
        status.slot,
        printable(&status.publication)
    ))?;
    let capture = &status.capture;
    let state_of = |stage| match status.conditions.find(stage) {
        Some(found) if found.detached => ", detached".into(),
        Some(found) => format!(", {}", found.state.name()),
        None => String::new(),
    };
    out.line(format_args!(
        "capture   {:<13} {}{}",
        status.position,
        lag(capture.lag_bytes, capture.lag_seconds),
        state_of(Stage::Capture)
    ))?;
    for stage in &status.stages {
        out.line(format_args!(
            "{:<9} {:<13} {}{}",
            stage.stage,
            stage.position,
            lag(Some(stage.lag_bytes), Some(stage.lag_seconds)),
            state_of(stage.stage)
        ))?;
    }
    let retained = status.retained.map(
        |Retained {
             from,
             from_time,
             has_first_copy,
             ..
         }| {
            format!(
                ", from {from} ({from_time}){}",
                if has_first_copy {
                    ", with the first copy"
                } else {
                    ""
                }
            )
        },
    );
    out.line(format_args!(
        "journal   {}{}",
        ByteSize(status.journal_bytes),
        retained.unwrap_or_default()
    ))?;
    status.transactions.iter().try_for_each(
        |Transactions {
             open,
             prepared,
             oldest_seconds,
         }| {
            let oldest = oldest_seconds
                .map(|age| format!("; the oldest began {age} s ago"))
                .unwrap_or_default();
            out.line(format_args!(
                "open      {open} transactions on the source, {prepared} prepared{oldest}"
            ))
        },
    )
}

fn print_mending(status: &Status, out: &mut Output) -> Result<()> {
    for Backfill {
        table,
        reason,
        pages_done,
        pages,
        obstacle,
    } in status.backfills.iter().take(BACKFILLS_SHOWN_MAX)
    {
        let share = (100 * pages_done)
            .checked_div(*pages)
            .map(|share| format!(", {share}%"))
            .unwrap_or_default();
        let obstacle = obstacle
            .as_ref()
            .map(|obstacle| format!("; {obstacle}"))
            .unwrap_or_default();
        out.line(printable(&format!(
            "backfill  {table}{share}: {reason}{obstacle}"
        )))?;
    }
    for Resending {
        table,
        reason,
        sent,
        pages_done,
        pages,
        obstacle,
    } in status.resends.iter().take(BACKFILLS_SHOWN_MAX)
    {
        let obstacle = obstacle.as_ref().map(|obstacle| format!("; {obstacle}"));
        let how_far = match (pages_done * 100).checked_div(*pages) {
            Some(percent) => format!("{percent}%"),
            None => format!("{sent} sent"),
        };
        out.line(printable(&format!(
            "resend    {table}, {how_far}: {reason}{}",
            obstacle.unwrap_or_default()
        )))?;
    }
    if let Some(fill) = &status.feed_fill {
        out.line(format_args!("topics    {fill}"))?;
    }
    for refill in status.refills.iter().take(BACKFILLS_SHOWN_MAX) {
        out.line(printable(&format!("refill    {refill}")))?;
    }
    status.verification.iter().try_for_each(
        |Verification {
             finished,
             counts,
             failed,
         }| {
            let (rows, differences) = (counts.rows, counts.differences());
            out.line(format_args!(
                "verified  {finished}: {differences} of {rows} rows differ, {failed} tables failed"
            ))
        },
    )
}

fn print(mut status: Status, out: &mut Output) -> Result<()> {
    let mark = |mark: Option<Mark>| {
        or_dash(mark.map(|mark| format!("xmin {} at {}, {}", mark.xmin, mark.position, mark.time)))
    };
    out.lines = 0;
    print_flow(&status, out)?;
    print_conditions(&status.conditions, out)?;
    print_mending(&status, out)?;
    if let Some(summary) = LeftOut::summary(&status.left_out) {
        out.line(printable(&format!("left out  {summary}")))?;
    }
    out.line(format_args!("mark      {}", mark(status.mark)))?;
    out.line(format_args!("horizon   {}", mark(status.horizon)))?;
    if let Some(holder) = &status.horizon_holder {
        out.line(format_args!("held by   {}", printable(&holder.to_string())))?;
    }
    if let Some(ages) = &status.wraparound {
        out.line(format_args!(
            "xid ages  {} on the source, {} in multixacts, {} for our slot",
            ages.xid_age,
            ages.multixact_age,
            or_dash(ages.slot_age)
        ))?;
    }
    for warning in &status.warnings {
        out.line(format_args!("WARNING   {}", printable(warning)))?;
    }
    for activity in status
        .vacuum
        .iter()
        .filter(|activity| activity.table.is_none())
    {
        out.line(format_args!(
            "vacuum    {}, {}%",
            activity.phase,
            100 * activity.done / activity.total.max(1)
        ))?;
    }
    let count = |state| {
        status
            .hidden
            .iter()
            .filter(|hidden| hidden.state == state)
            .count()
    };
    let (open, prepared, aborted) = (count("in_progress"), count("prepared"), count("aborted"));
    out.line(format_args!(
        "hidden    {open} in progress, {prepared} prepared, {aborted} aborted"
    ))?;
    if status.tables.is_empty() {
        return Ok(());
    }
    let shown = SCREEN_LINES
        .saturating_sub(out.lines + 3)
        .max(TABLES_SHOWN_MIN);
    status.tables.sort_by_key(|table| {
        (
            table.stale.is_none() && !table.behind,
            -(table.live + table.dead),
        )
    });
    out.line(format_args!(
        "\n{:>12} {:>12} {:>13} {:>11}  {:<22}  table",
        "live", "dead", "not removable", "bytes", "last vacuum"
    ))?;
    for table in status.tables.iter().take(shown) {
        let stale = table
            .stale
            .as_ref()
            .map(|reason| format!("  STALE: {reason}"))
            .unwrap_or_default();
        let behind = if table.behind {
            "  BEHIND in Kafka"
        } else {
            ""
        };
        let last = table
            .last_vacuum
            .map(|time| format!("{:.19}Z", time.to_string()));
        let (vacuum, bytes) = (
            or_dash(table.phase.clone().or(last)),
            ByteSize(table.bytes.unsigned_abs()).to_string(),
        );
        out.line(format_args!(
            "{:>12} {:>12} {:>13} {bytes:>11}  {vacuum:<22}  {}{stale}{behind}",
            table.live,
            table.dead,
            table.dead_not_removable,
            printable(&table.table)
        ))?;
    }
    match status.tables.len().saturating_sub(shown) {
        0 => Ok(()),
        more => out.line(format_args!("{:77}and {more} smaller ones", "")),
    }
}

pub async fn console(directory: DataDir, out: &mut Output) -> Result<()> {
    let url: Option<String> = Client::new(directory).ask(&Request::Console).await?;
    out.line(url.ok_or_else(|| {
        Error::precondition("no console is being served")
            .remedy("start `pgwake run --listen 127.0.0.1:9187`")
    })?)
}
