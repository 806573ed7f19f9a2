//! `pause`, `resume` and `detach`, and what other commands say of a stage that is not running.

use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::output::{Json, Output, printable};
use crate::admin::{Client, Request};
use crate::datadir::DataDir;
use crate::runtime::{Order, State};
use crate::state::{Conditions, FullJournal, Positions};
use crate::types::{Result, Stage};

/// A command that reads the files itself does not wait longer for the running process.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(300);
/// An order that takes longer to be obeyed gets a word of explanation.
const QUIET_TIME: Duration = Duration::from_secs(5);

/// The flags of `pause`.
#[derive(clap::Args)]
pub struct Pause {
    /// The stage to stop
    #[arg(value_parser = stage_that(Stage::can_be_paused))]
    pub stage: Stage,
    #[command(flatten)]
    pub output: Json,
}

/// The flags of `resume`.
#[derive(clap::Args)]
pub struct Resume {
    /// The stage to start
    #[arg(value_parser = stage_that(Stage::can_be_resumed))]
    pub stage: Stage,
    #[command(flatten)]
    pub output: Json,
}

/// The flags of `detach`.
#[derive(clap::Args)]
pub struct Detach {
    /// The stage to let go of
    #[arg(value_parser = stage_that(Stage::can_be_detached))]
    pub stage: Stage,
    #[command(flatten)]
    pub output: Json,
}

/// Takes the name of a stage that `fits`.
fn stage_that(fits: fn(Stage) -> bool) -> impl TypedValueParser<Value = Stage> {
    let names = Stage::ALL.into_iter().filter(move |stage| fits(*stage));
    PossibleValuesParser::new(names.map(Stage::name)).try_map(|name| {
        let mut all = Stage::ALL.into_iter();
        all.find(|stage| stage.name() == name)
            .ok_or("no such stage")
    })
}

pub async fn order(
    directory: DataDir,
    stage: Stage,
    order: Order,
    output: Json,
    out: &mut Output,
) -> Result<()> {
    let client = Client::new(directory.clone());
    let mut obeyed = std::pin::pin!(client.order(stage, order));
    let is_running = match tokio::time::timeout(QUIET_TIME, &mut obeyed).await {
        Ok(answer) => answer?,
        Err(_) => {
            tracing::info!("waiting for {stage}, which may be waiting for a server");
            obeyed.await?
        }
    };
    let order = directory.orders()?.remove(&stage).unwrap_or_default();
    if output.json {
        return out.json(&serde_json::json!({
            "stage": stage,
            "paused": order != Order::Run,
            "detached": order == Order::Detach,
        }));
    }
    out.line(match order {
        Order::Run if is_running => format!("{stage} is resumed"),
        Order::Run => format!("{stage} will run at the next start"),
        Order::Pause => format!("{stage} is paused until `pgwake resume {stage}`"),
        Order::Detach => format!(
            "{stage} is detached, and the journal keeps nothing for it; \
             `pgwake resume {stage}` brings it up to date"
        ),
    })
}

/// The lines of `status` for each stage that is not simply running.
pub fn print_conditions(conditions: &Conditions, out: &mut Output) -> Result<()> {
    let mut show = |title: &str, text: &str, remedy: &Option<String>| {
        out.line(printable(&format!("{title:<9} {text}")))?;
        (remedy.iter()).try_for_each(|remedy| out.line(printable(&format!("  remedy  {remedy}"))))
    };
    for found in &conditions.stage_states {
        let (stage, title) = (found.stage, found.state.name().to_uppercase());
        match (found.state, &found.cause) {
            (_, Some(cause)) => show(&title, &format!("{stage}: {cause}"), &found.remedy)?,
            (State::Paused, _) => show(&title, &found.summary(), &found.remedy)?,
            (State::Running, _) if found.waits_for.is_some() => {
                show("waiting", &found.summary(), &None)?
            }
            _ => {}
        }
    }
    match &conditions.journal_full {
        Some(FullJournal { cause, remedy, .. }) => show("FULL", cause, remedy),
        None => Ok(()),
    }
}

/// Warns if the store stands still, for a command that shows it as it is.
pub async fn warn_if_store_stands_still(directory: &DataDir) {
    let client = Client::new(directory.clone());
    let asked = client.ask_running::<Positions>(&Request::Positions);
    let Ok(Some(Ok(positions))) = tokio::time::timeout(ANSWER_TIMEOUT, asked).await else {
        return;
    };
    let writers = [Stage::Capture, Stage::Apply].into_iter();
    for found in writers.filter_map(|stage| positions.conditions.find(stage)) {
        if matches!(found.state, State::Paused | State::Halted) {
            tracing::warn!("the store is not up to date: {}", found.summary());
        }
    }
}
