//! `backfill`.

use std::time::Duration;

use clap::Args;

use super::output::{Json, Output, printable};
use crate::admin::{Client, Request};
use crate::backfill::BackfillRequest;
use crate::datadir::DataDir;
use crate::runtime::progress_bar;
use crate::state::Positions;
use crate::types::{Error, Position, Result, TableName};

/// The flags of `backfill`.
#[derive(Args)]
pub struct Backfill {
    #[arg(value_name = "SCHEMA.TABLE")]
    name: TableName,
    #[command(flatten)]
    output: Json,
}

pub async fn backfill(
    directory: &DataDir,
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
pub async fn carry_out(directory: &DataDir, request: BackfillRequest) -> Result<Position> {
    directory.manifest()?;
    let (client, request, bar) = (
        Client::new(directory.clone()),
        Request::Backfill(request),
        progress_bar("{msg} {wide_bar} {percent}%"),
    );
    let mut answer = std::pin::pin!(client.ask_running(&request));
    loop {
        if let Ok(answer) = tokio::time::timeout(Duration::from_millis(200), &mut answer).await {
            return answer.ok_or_else(not_running)?;
        }
        let Some(Ok(positions)) = client.ask_running::<Positions>(&Request::Positions).await else {
            continue;
        };
        if let Some(first) = positions.backfills.first() {
            bar.set_length(first.pages.max(1));
            bar.set_position(first.pages_done);
            let why = first.obstacle.as_ref().unwrap_or(&first.reason);
            bar.set_message(printable(&format!("{}: {why}", first.table)));
        } else if let Some(first) = positions.resends.first() {
            let (table, sent) = (&first.table, first.sent);
            bar.set_message(printable(&format!("{table}: {sent} records sent")));
        }
    }
}

fn not_running() -> Error {
    Error::precondition("pgwake is not running, and only it can write into the journal").remedy(
        "start `pgwake run`; what had begun then goes on by itself, and `pgwake wait` waits for it",
    )
}
