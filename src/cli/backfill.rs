//! `backfill`, and the settings of `run` that keep the tables level with the source.

use std::time::Duration;

use clap::{Args, value_parser};

use super::output::{Json, Output, printable};
use super::values::{duration, positive_duration};
use crate::backfill::{BackfillRequest, Policy, Schedule};
use crate::pipeline::{Client, Directory, Positions, Request};
use crate::runtime::progress_bar;
use crate::types::{Error, Position, Result, TableName};

#[derive(Args)]
pub struct BackfillSettings {
    /// How many connections the first copy reads a large table through
    #[arg(long, default_value = "4", value_parser = value_parser!(u8).range(1..), value_name = "N")]
    pub copy_workers: u8,
    /// What to do when the stream cannot carry a change to a table
    #[arg(long, default_value = "backfill", value_name = "ACTION")]
    pub on_schema_change: Policy,
    /// How often to look at the source's catalog for such changes
    #[arg(long, default_value = "3s", value_parser = positive_duration, value_name = "DURATION")]
    pub schema_poll: Duration,
    /// After a lost slot: make a new one, and send the rows that differ
    #[arg(long, default_value = "false", action = clap::ArgAction::Set)]
    pub resync: bool,
    /// Verify every table this often; 0 for never
    #[arg(long, default_value = "0", value_parser = duration, value_name = "DURATION")]
    verify_every: Duration,
    /// Have those verifications mend what they find
    #[arg(long, default_value = "false", action = clap::ArgAction::Set)]
    verify_repair: bool,
    /// Have them read at most this many rows a second
    #[arg(long, value_name = "ROWS", value_parser = value_parser!(u32).range(1..))]
    verify_rate: Option<u32>,
}

impl BackfillSettings {
    pub fn schedule(&self, directory: &Directory) -> Option<Schedule> {
        (!self.verify_every.is_zero()).then(|| Schedule {
            interval: self.verify_every,
            repairs: self.verify_repair,
            rate: self.verify_rate,
            path: directory.verified(),
        })
    }
}

#[derive(Args)]
pub struct Backfill {
    #[arg(value_name = "SCHEMA.TABLE")]
    name: TableName,
    #[command(flatten)]
    output: Json,
}

pub async fn backfill(
    directory: &Directory,
    Backfill { name, output }: Backfill,
    out: &mut Output,
) -> Result<()> {
    let position = carry_out(directory, BackfillRequest::Backfill(name.clone())).await?;
    match output.json {
        true => out.json(&serde_json::json!({"table": name.to_string(), "position": position})),
        false => out.line(format_args!(
            "{} is backfilled, as of {position}",
            printable(&name.to_string())
        )),
    }
}

/// Has the running pipeline do it, and shows how far it is.
pub async fn carry_out(directory: &Directory, order: BackfillRequest) -> Result<Position> {
    directory.manifest()?;
    let (client, request, bar) = (
        Client::new(directory.clone()),
        Request::Mend(order),
        progress_bar("{msg} {wide_bar} {percent}%"),
    );
    let mut answer = std::pin::pin!(client.ask_running(&request));
    loop {
        if let Ok(answer) = tokio::time::timeout(Duration::from_millis(200), &mut answer).await {
            let stopped = || {
                Error::halt("pgwake is not running, and only it can write into the journal").remedy("start `pgwake run`; what had begun then goes on by itself, and `pgwake wait` waits for it")
            };
            return answer.ok_or_else(stopped)?;
        }
        if let Some(Ok(Positions { backfills, .. })) = client.ask_running(&Request::Positions).await
            && let Some(first) = backfills.first()
        {
            bar.set_length(first.pages.max(1));
            bar.set_position(first.pages_done);
            bar.set_message(printable(&format!(
                "{}: {}",
                first.table,
                first.obstacle.as_ref().unwrap_or(&first.reason)
            )));
        }
    }
}
