//! `pause`, `resume` and `detach`.

use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::output::{Json, Output};
use crate::admin::Client;
use crate::datadir::DataDir;
use crate::runtime::Order;
use crate::types::{Result, Stage};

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
    let is_running = Client::new(directory.clone()).order(stage, order).await?;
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
