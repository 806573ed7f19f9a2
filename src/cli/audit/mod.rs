//! `audit`.

mod listing;
mod summary;

use std::ops::ControlFlow;
use std::time::Duration;

use clap::Args;
use tracing::{info, warn};

use self::listing::{Form, Listing};
use self::summary::Summary;
use super::output::Output;
use crate::admin::{Client, Request};
use crate::clog::{Abort, AbortRecord, Overview, Question, Window, XidReport, rolled_back_rows};
use crate::datadir::DataDir;
use crate::journal::Journal;
use crate::settings::values::positive_duration;
use crate::types::{Error, Moment, Result, TableName, Xid, XidRange};

/// The flags of `audit`.
#[derive(Args)]
pub struct Audit {
    /// Only this xid, of 64 bits or of 32
    #[arg(long, conflicts_with_all = ["from_xid", "to_xid"])]
    pub xid: Option<u64>,
    /// Only this xid and higher ones
    #[arg(long, value_name = "XID")]
    pub from_xid: Option<u64>,
    /// Only xids below this
    #[arg(long, value_name = "XID")]
    pub to_xid: Option<u64>,
    /// Only aborts whose position or time is after this
    #[arg(long, value_name = "LSN|TIME", allow_hyphen_values = true)]
    pub from: Option<Moment>,
    /// Only aborts whose position or time is this or earlier
    #[arg(long, value_name = "LSN|TIME", allow_hyphen_values = true)]
    pub to: Option<Moment>,
    /// Only aborts with rows in this table; may be repeated
    #[arg(long, value_name = "SCHEMA.TABLE")]
    pub table: Vec<TableName>,
    /// Print the rolled-back rows of --xid that the journal holds, one JSON object a line
    #[arg(long, requires = "xid", conflicts_with_all = ["summary", "csv"])]
    pub rows: bool,
    /// Count aborts over time, against all xids
    #[arg(long)]
    pub summary: bool,
    /// The length of each line of --summary, in whole minutes [default: to fit a screen]
    #[arg(long, requires = "summary", value_parser = positive_duration, value_name = "DURATION")]
    pub interval: Option<Duration>,
    /// Print one JSON object a line
    #[arg(long, conflicts_with = "csv")]
    pub json: bool,
    /// Print CSV, in which no cell can act as a formula
    #[arg(long)]
    pub csv: bool,
}

impl Audit {
    fn has_table(&self, abort: &Abort) -> bool {
        let tables = || {
            abort
                .tables
                .iter()
                .filter_map(|counts| counts.table.parse().ok())
                .collect::<Vec<TableName>>()
        };
        self.table.is_empty()
            || self
                .table
                .iter()
                .any(|name| name.find(&tables(), |each| each).is_some())
    }
}

pub async fn audit(directory: DataDir, audit: &Audit, out: &mut Output) -> Result<()> {
    let mut client = Client::new(directory.clone());
    let mut wanted = XidRange {
        start: Xid(audit.from_xid.unwrap_or(0)),
        end: Xid(audit.to_xid.unwrap_or(u64::MAX)),
    };
    if let Some(number) = audit.xid {
        let report: XidReport = client.ask(&Request::Clog(Question::Xid(number))).await?;
        if let Some(epoch) = report.epoch_assumed {
            info!("taking {number} to be of epoch {epoch}: xid {}", report.xid);
        }
        wanted = XidRange {
            start: report.xid,
            end: Xid(report.xid.0.saturating_add(1)),
        };
        if audit.rows {
            let record = client
                .ask::<Vec<AbortRecord>>(&Request::Clog(Question::Aborts(wanted)))
                .await?
                .pop();
            let missing = || {
                Error::not_found(format!(
                    "xid {} is not in the audit: it is {}",
                    report.xid,
                    report.state.name()
                ))
                .remedy(
                    "see `pgwake audit` for the aborted xids, and `pgwake replay --xid` for a \
                     committed one",
                )
            };
            drop(client);
            return print_rows(&directory, &record.ok_or_else(missing)?, out);
        }
    }
    let window = Window {
        from: audit.from,
        to: audit.to,
    };
    let overview: Overview = client
        .ask(&Request::Clog(Question::Overview(window)))
        .await?;
    let form = match (audit.json, audit.csv) {
        (true, _) => Form::Json,
        (_, true) => Form::Csv,
        _ => Form::Table,
    };
    let mut summary = match audit.summary {
        true => Some(Summary::new(
            client.ask(&Request::Clog(Question::Ended)).await?,
            audit.interval,
            window,
        )),
        false => None,
    };
    let mut listing = Listing::new(form, summary.is_none(), out)?;
    for mut range in overview
        .ranges
        .iter()
        .filter_map(|range| range.meet(wanted))
    {
        loop {
            let records: Vec<AbortRecord> =
                client.ask(&Request::Clog(Question::Aborts(range))).await?;
            for abort in records
                .iter()
                .map(|record| &record.abort)
                .filter(|abort| window.holds(abort) && audit.has_table(abort))
            {
                match &mut summary {
                    Some(summary) => summary.add(abort),
                    None => listing.abort(abort, out)?,
                }
            }
            let Some(last) = records.last() else { break };
            range.start = last.abort.xid.next();
        }
    }
    // Nothing says when those ended or what they touched, so no other filter can rule them out.
    for (range, reason) in overview
        .unknown
        .iter()
        .filter_map(|(range, reason)| Some((range.meet(wanted)?, reason)))
    {
        warn!(
            "how xids {} to {} ended is unknown: {reason}",
            range.start,
            range.end.0 - 1
        );
        if summary.is_none() {
            listing.unknown(range, reason, out)?;
        }
    }
    if overview.expired > wanted.start {
        info!(
            "below xid {}, aborts past --audit-max-age have been removed",
            overview.expired
        );
    }
    match summary {
        Some(summary) => summary.print(form, out),
        None => listing.finish(out),
    }
}

fn print_rows(directory: &DataDir, record: &AbortRecord, out: &mut Output) -> Result<()> {
    if record.chain.is_none() {
        let Abort { xid, seen, .. } = record.abort;
        info!(
            "no rows of xid {xid} are known (seen: {}); a savepoint's are once its transaction \
             has ended",
            seen.name()
        );
    }
    rolled_back_rows(Journal::observe(&directory.journal())?, record, |row| {
        out.bytes(row)
            .and_then(|()| out.bytes(b"\n"))
            .map(ControlFlow::Continue)
    })
}
