//! `backfill`.

use std::time::Duration;

use clap::Args;

use super::output::{Json, Output, printable};
use crate::admin::{Client, Request};
use crate::backfill::BackfillRequest;
use crate::datadir::DataDir;
use crate::journal::Destination;
use crate::runtime::progress_bar;
use crate::state::Positions;
use crate::types::{Error, Position, Result, TableName};

/// The flags of `backfill`.
#[derive(Args)]
pub struct Backfill {
    #[arg(value_name = "SCHEMA.TABLE", required_unless_present = "all")]
    name: Option<TableName>,
    /// Every table that is followed
    #[arg(long, conflicts_with_all = ["name", "condition"])]
    all: bool,
    /// Send the rows only there [default: to both]
    #[arg(long, value_name = "DESTINATION")]
    to: Option<Destination>,
    /// Send only the rows that meet this condition, and delete none
    #[arg(long = "where", value_name = "SQL", allow_hyphen_values = true)]
    condition: Option<String>,
    #[command(flatten)]
    output: Json,
}

pub async fn backfill(directory: &DataDir, arguments: Backfill, out: &mut Output) -> Result<()> {
    let Backfill {
        name,
        to,
        condition,
        output,
        ..
    } = arguments;
    let shown = name.as_ref().map(TableName::to_string);
    let request = match (name, to, condition) {
        (Some(name), None, None) => BackfillRequest::Backfill(name),
        (table, to, condition) => BackfillRequest::Fill {
            table,
            to,
            condition,
        },
    };
    let position = carry_out(directory, request).await?;
    match output.json {
        true => out.json(&serde_json::json!({"table": shown, "position": position})),
        false => out.line(format_args!(
            "{} is backfilled, as of {position}",
            printable(shown.as_deref().unwrap_or("every table"))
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
            bar.set_length(first.pages.max(1));
            bar.set_position(first.pages_done);
            let how_far = match first.pages {
                0 => format!("{} records sent", first.sent),
                _ => first.reason.clone(),
            };
            bar.set_message(printable(&format!("{}: {how_far}", first.table)));
        }
    }
}

fn not_running() -> Error {
    Error::precondition("pgwake is not running, and only it can write into the journal").remedy(
        "start `pgwake run`; what had begun then goes on by itself, and `pgwake wait` waits for it",
    )
}
