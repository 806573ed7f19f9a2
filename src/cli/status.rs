//! `status`.

use bytesize::ByteSize;

use super::args;
use super::output::{Output, or_dash, printable};
use crate::base::{Mark, Result};
use crate::pipeline::{Client, Directory, Request, Status};
use crate::store::Snapshot;

/// The rest are in `--json`.
const TABLES_SHOWN_MAX: usize = 20;

pub async fn status(directory: &Directory, arguments: &args::Status, out: &mut Output) -> Result<()> {
    let positions = Client::new(directory.clone()).ask(&Request::Positions).await?;
    let manifest = directory.manifest()?;
    let store = if manifest.has_store { Snapshot::open(&directory.store())? } else { None };
    let status = Status::new(manifest, positions, store.as_ref());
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
    let count = |state| status.hidden.iter().filter(|hidden| hidden.state == state).count();
    let (open, prepared, aborted) = (count("in_progress"), count("prepared"), count("aborted"));
    out.line(format_args!("hidden    {open} in progress, {prepared} prepared, {aborted} aborted"))?;
    if status.tables.is_empty() {
        return Ok(());
    }
    status.tables.sort_by_key(|table| (table.stale.is_none(), -(table.live + table.dead)));
    out.line(format_args!("\n{:>12} {:>12}  table", "live", "dead"))?;
    for table in status.tables.iter().take(TABLES_SHOWN_MAX) {
        let stale = table.stale.as_ref().map(|reason| format!("  STALE: {reason}")).unwrap_or_default();
        out.line(format_args!("{:>12} {:>12}  {}{stale}", table.live, table.dead, printable(&table.table)))?;
    }
    match status.tables.len().saturating_sub(TABLES_SHOWN_MAX) {
        0 => Ok(()),
        more => out.line(format_args!("{:27}and {more} smaller ones", "")),
    }
}
