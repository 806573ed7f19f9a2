//! `status`.

use bytesize::ByteSize;

use super::args;

use super::output::{Output, or_dash, printable};
use crate::base::{Mark, Result};
use crate::journal::Retained;
use crate::pipeline::{Client, Directory, Request, Status};

/// The rest are in `--json`.
const TABLES_SHOWN_MAX: usize = 20;

pub async fn status(directory: &Directory, arguments: &args::Status, out: &mut Output) -> Result<()> {
    let mut client = Client::new(directory.clone());
    let health = client.ask(&Request::Health).await?;
    let status =
        Status::gather(directory, client.ask(&Request::Positions).await?, health, arguments.retain.retain)?;
    drop(client);
    if arguments.output.json { out.json(&status) } else { print(status, out) }
}

fn print(mut status: Status, out: &mut Output) -> Result<()> {
    let mark = |mark: Option<Mark>| {
        or_dash(mark.map(|mark| format!("xmin {} at {}, {}", mark.xmin, mark.position, mark.time)))
    };
    let cause = status.cause.map(|cause| format!(": {cause}")).unwrap_or_default();
    out.line(format_args!("state     {}{cause}", status.state))?;
    out.line(format_args!("source    {}", status.source))?;
    out.line(format_args!("slot      {}, publication {}", status.slot, status.publication))?;
    out.line(format_args!("capture   {}, journal {}", status.position, ByteSize(status.journal_bytes)))?;
    if let Some(Retained { from, from_time, to, has_first_copy }) = status.retained {
        let copy = if has_first_copy { ", with the first copy" } else { "" };
        out.line(format_args!("retained  {from} ({from_time}) to {to}{copy}"))?;
    }
    for stage in &status.stages {
        out.line(format_args!(
            "{:<9} {}, {} behind",
            stage.stage,
            stage.position,
            ByteSize(stage.lag_bytes)
        ))?;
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
    for activity in status.vacuum.iter().filter(|activity| activity.table.is_none()) {
        out.line(format_args!(
            "vacuum    {}, {}%",
            activity.phase,
            100 * activity.done / activity.total.max(1)
        ))?;
    }
    let count = |state| status.hidden.iter().filter(|hidden| hidden.state == state).count();
    let (open, prepared, aborted) = (count("in_progress"), count("prepared"), count("aborted"));
    out.line(format_args!("hidden    {open} in progress, {prepared} prepared, {aborted} aborted"))?;
    if status.tables.is_empty() {
        return Ok(());
    }
    status.tables.sort_by_key(|table| (table.stale.is_none(), -(table.live + table.dead)));
    out.line(format_args!(
        "\n{:>12} {:>12} {:>13} {:>11}  {:<22}  table",
        "live", "dead", "not removable", "bytes", "last vacuum"
    ))?;
    for table in status.tables.iter().take(TABLES_SHOWN_MAX) {
        let stale = table.stale.as_ref().map(|reason| format!("  STALE: {reason}")).unwrap_or_default();
        let last = table.last_vacuum.map(|time| format!("{:.19}Z", time.to_string()));
        let (vacuum, bytes) =
            (or_dash(table.phase.clone().or(last)), ByteSize(table.bytes.unsigned_abs()).to_string());
        out.line(format_args!(
            "{:>12} {:>12} {:>13} {bytes:>11}  {vacuum:<22}  {}{stale}",
            table.live,
            table.dead,
            table.dead_not_removable,
            printable(&table.table)
        ))?;
    }
    match status.tables.len().saturating_sub(TABLES_SHOWN_MAX) {
        0 => Ok(()),
        more => out.line(format_args!("{:77}and {more} smaller ones", "")),
    }
}
