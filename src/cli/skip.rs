//! `skip`.

use std::time::{Duration, Instant};

use super::confirm::confirm;
use super::dead_letters::show;
use super::output::{Json, Output};
use crate::admin::{Client, Request};
use crate::backfill::BackfillRequest;
use crate::datadir::DataDir;
use crate::dead_letter::{Letter, LetterFile};
use crate::runtime::Order;
use crate::types::{Error, Position, Result, Stage};

/// A backfill shows no obstacle while it tries its row again, which is waited out for so long.
const PATIENCE: Duration = Duration::from_secs(3);
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

/// The flags of `skip`.
#[derive(clap::Args)]
pub struct Skip {
    /// The stage that has halted
    stage: Stage,
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    output: Json,
}

pub async fn skip(directory: &DataDir, arguments: &Skip, out: &mut Output) -> Result<()> {
    let stage = arguments.stage;
    let not_halted = || {
        Error::precondition(format!("{stage} is not halted by a change"))
            .remedy("see `pgwake status`; a halt for anything else has a remedy of its own")
    };
    // A first start that halts leaves its culprit, and no manifest.
    let Some(file) = LetterFile::open(&directory.dead_letters())? else {
        return directory.manifest().and_then(|_| Err(not_halted()));
    };
    let client = Client::new(directory.clone());
    let culprit = culprit(&client, &file, stage)
        .await?
        .ok_or_else(not_halted)?;
    show(&culprit, &arguments.output, out)?;
    out.flush()?;
    if !arguments.yes {
        let question = format!("Have {stage} go on without this change?");
        confirm(&question, "nothing was skipped")?;
    }
    if !file.skip(&culprit)? {
        return Err(
            Error::precondition(format!("{stage} is no longer halted by that change"))
                .remedy("see `pgwake status`"),
        );
    }
    let is_going_on = go_on(directory, &client, &culprit).await?;
    if arguments.output.json {
        return Ok(());
    }
    let when = match is_going_on {
        true => "now",
        false => "when it next runs",
    };
    out.line(format_args!(
        "{stage} skips it {when}, and keeps it as dead letter {}",
        culprit.id
    ))
}

/// A running process knows whether its stage is still halted. Otherwise the file has only the
/// culprits that its last run ended with.
async fn culprit(client: &Client, file: &LetterFile, stage: Stage) -> Result<Option<Letter>> {
    let (request, began) = (Request::Culprit(stage), Instant::now());
    loop {
        let mut culprits = file.culprits(stage)?.into_iter();
        let Some(id) = client.ask_running::<Option<i64>>(&request).await else {
            return Ok(culprits.next());
        };
        let (id, has_any) = (id?, culprits.len() > 0);
        let culprit = culprits.find(|culprit| Some(culprit.id) == id);
        let may_come = id.is_some() || (has_any && stage == Stage::Capture);
        if culprit.is_some() || !may_come || began.elapsed() > PATIENCE {
            return Ok(culprit);
        }
        tokio::time::sleep(LOOK_INTERVAL).await;
    }
}

/// Ends the back-off of what the culprit had halted. Says whether that runs.
async fn go_on(directory: &DataDir, client: &Client, culprit: &Letter) -> Result<bool> {
    let stage = culprit.stage;
    if (directory.orders()?.get(&stage)).is_some_and(|order| *order != Order::Run) {
        return Ok(false);
    }
    let Some(resumed) = client.ask_running::<()>(&Request::Resume(stage)).await else {
        return Ok(false);
    };
    if culprit.description.lsn.is_none() {
        // That has the failed jobs tried at once. They may take hours, and `wait` reports on them.
        let settle = Request::Backfill(BackfillRequest::Settle(None));
        _ = tokio::time::timeout(PATIENCE, client.ask_running::<Position>(&settle)).await;
    }
    resumed.map(|()| true)
}
