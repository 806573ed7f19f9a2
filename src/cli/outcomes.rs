//! `xid` and `audit`, which ask the clog.

use clap::Args;

use super::output::{Json, Output, or_dash, printable};
use crate::base::{Result, Xid};
use crate::clog::{Abort, Question, XidReport, XidState};
use crate::pipeline::{Client, Directory, Request};

#[derive(Args)]
pub struct XidArguments {
    /// As pg_current_xact_id() gives it
    pub xid: u64,
    #[command(flatten)]
    pub output: Json,
}

#[derive(Args)]
pub struct Audit {
    #[command(flatten)]
    pub output: Json,
}

pub async fn xid(directory: Directory, arguments: &XidArguments, out: &mut Output) -> Result<()> {
    let report: XidReport =
        Client::new(directory).ask(&Request::Clog(Question::Xid(Xid(arguments.xid)))).await?;
    if arguments.output.json {
        return out.json(&report);
    }
    let detail = match (&report.abort, report.commit_lsn.zip(report.commit_time)) {
        (Some(abort), _) => format!(" by {}, {} (seen: {})", abort.position, abort.time, abort.seen.name()),
        (None, Some((lsn, time))) => format!(" at {lsn}, {time}"),
        _ if report.state == XidState::Unknown => {
            " (from before the pipeline began, forgotten by the source, or too new)".into()
        }
        _ => String::new(),
    };
    out.line(format_args!("xid {}: {}{detail}", report.xid, report.state.name()))
}

pub async fn audit(directory: Directory, audit: &Audit, out: &mut Output) -> Result<()> {
    let mut client = Client::new(directory);
    let mut aborts: Vec<Abort> = client.ask(&Request::Clog(Question::AbortsFrom(Xid(0)))).await?;
    if !audit.output.json {
        out.line(format_args!("{:>12}  {:<14}  {:<27}  {:>12}  gid", "xid", "seen", "aborted by", "parent"))?;
    }
    while let Some(next) = aborts.last().map(|last| last.xid.next()) {
        for abort in &aborts {
            if audit.output.json {
                out.json(abort)?;
                continue;
            }
            let (parent, gid) = (or_dash(abort.parent), or_dash(abort.gid.as_deref().map(printable)));
            out.line(format_args!(
                "{:>12}  {:<14}  {}  {parent:>12}  {gid}",
                abort.xid,
                abort.seen.name(),
                abort.time
            ))?;
        }
        aborts = client.ask(&Request::Clog(Question::AbortsFrom(next))).await?;
    }
    Ok(())
}
