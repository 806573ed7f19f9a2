//! `xid`.

use clap::Args;

use super::output::{Json, Output};
use crate::admin::{Client, Request};
use crate::clog::{Question, XidReport, XidState};
use crate::datadir::DataDir;
use crate::types::Result;

/// The flags of `xid`.
#[derive(Args)]
pub struct XidArguments {
    /// As pg_current_xact_id() gives it, or the 32 bits that a server log shows
    pub xid: u64,
    #[command(flatten)]
    pub output: Json,
}

pub async fn xid(directory: DataDir, arguments: &XidArguments, out: &mut Output) -> Result<()> {
    let report: XidReport = Client::new(directory)
        .ask(&Request::Clog(Question::Xid(arguments.xid)))
        .await?;
    if arguments.output.json {
        return out.json(&report);
    }
    let detail = match (&report.abort, report.commit_lsn.zip(report.commit_time)) {
        (Some(abort), _) => format!(
            " by {}, {} (seen: {})",
            abort.position,
            abort.time,
            abort.seen.name()
        ),
        (None, Some((lsn, time))) => format!(" at {lsn}, {time}"),
        _ if report.state == XidState::Unknown => {
            " (too new, from before the pipeline began, forgotten by the source, \
             or past --audit-max-age)"
                .into()
        }
        _ => String::new(),
    };
    let epoch = report.epoch_assumed.map(|epoch| {
        format!(
            " ({} in epoch {epoch}, assumed as the nearest)",
            arguments.xid
        )
    });
    out.line(format_args!(
        "xid {}{}: {}{detail}",
        report.xid,
        epoch.unwrap_or_default(),
        report.state.name()
    ))
}
