//! `vacuum`.

use tracing::info;

use super::args::Vacuum;
use super::output::Output;
use crate::base::{Mark, Result};
use crate::pipeline::{Client, Directory, Request};
use crate::vacuum::{Options, Totals};

pub async fn vacuum(directory: Directory, vacuum: Vacuum, out: &mut Output) -> Result<()> {
    let retain = vacuum.retain.retain;
    let mut client = Client::new(directory);
    let totals: Totals =
        client.ask(&Request::Vacuum(Options { table: vacuum.name, retain, dry_run: vacuum.dry_run })).await?;
    if client.is_offline() {
        info!("pgwake is not running, so the newest mark in the store stood in for a fresh one");
    }
    if vacuum.output.json {
        return out.json(&totals);
    }
    let (removed, cleared) = if vacuum.dry_run { ("to remove", "to clear") } else { ("removed", "cleared") };
    out.line(format_args!("{:>10}  aborted inserts {removed}", totals.aborted_inserts))?;
    out.line(format_args!("{:>10}  dead versions {removed}", totals.dead_versions))?;
    out.line(format_args!("{:>10}  aborted xmax {cleared}", totals.xmax_cleared))?;
    out.line(format_args!("{:>10}  aborted xids {removed} from the hidden list", totals.xids_forgotten))?;
    let retain = humantime::format_duration(retain);
    match totals.horizon {
        none if none == Mark::default() => {
            out.line(format_args!("no horizon yet: no mark is {retain} old (--retain)"))
        }
        Mark { xmin, position, .. } => {
            out.line(format_args!("horizon: xmin {xmin} at {position}, with --retain {retain}"))
        }
    }
}
