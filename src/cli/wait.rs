//! `wait`. It moves nothing forward itself: with no pipeline running, it waits for one.

use std::time::{Duration, Instant};

use super::output::{Json, Output};
use crate::admin::{Client, Request};
use crate::capture::ConnectionState;
use crate::datadir::DataDir;
use crate::feed::PendingFill;
use crate::postgres::{Sql, xacts};
use crate::settings::SourceSettings;
use crate::settings::values::duration;
use crate::state::Positions;
use crate::types::{Error, Position, Result};

/// Opening the directory delays a `run` that is starting, so it is done seldom.
const OFFLINE_INTERVAL: Duration = Duration::from_secs(1);

/// The flags of `wait`.
#[derive(clap::Args)]
pub struct Wait {
    /// The position to wait for [default: the source's, now]
    #[arg(long)]
    pub lsn: Option<Position>,
    /// Fail after this long
    #[arg(long, default_value = "60s", value_parser = duration, value_name = "DURATION")]
    pub timeout: Duration,
    #[command(flatten)]
    pub source: SourceSettings,
    #[command(flatten)]
    pub output: Json,
}

pub async fn wait(directory: &DataDir, wait: &Wait, out: &mut Output) -> Result<()> {
    let Ok(reached) = tokio::time::timeout(wait.timeout, reach(directory, wait)).await else {
        let waited = humantime::format_duration(wait.timeout);
        let why = explain(directory).await?;
        return Err(
            Error::unavailable(format!("timed out after {waited}: {why}"))
                .remedy("see `pgwake status` and the log of `pgwake run`, or raise --timeout"),
        );
    };
    let position = reached?;
    if wait.output.json {
        out.json(&serde_json::json!({ "position": position }))
    } else {
        Ok(())
    }
}

async fn reach(directory: &DataDir, wait: &Wait) -> Result<Position> {
    let (mut looked, mut wanted): (Option<Instant>, _) = (None, wait.lsn);
    loop {
        // A stage without capture cannot ask the source where it is.
        if let Some(manifest) = directory.find_manifest()? {
            if let Some(described) = manifest
                .settings
                .get("source")
                .filter(|_| wanted.is_none() && !manifest.has_capture)
            {
                wanted = Some(source_position(wait, described.concat()).await?);
            }
            if let Some(answer) = Client::new(directory.clone())
                .ask_running(&Request::Wait(wanted))
                .await
            {
                return answer;
            }
        }
        if looked.is_none_or(|at| at.elapsed() >= OFFLINE_INTERVAL)
            && directory.find_manifest()?.is_some()
        {
            // A first start that fails takes its manifest away again.
            if let Ok(positions) = Client::new(directory.clone())
                .ask(&Request::Positions)
                .await
                && pending_fill(directory).is_none()
                && has_caught_up(&positions, wait).await
            {
                return Ok(positions.position);
            }
            looked = Some(Instant::now());
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// A position that is past all that has committed, and that the stream is sure to reach.
async fn source_position(wait: &Wait, described: String) -> Result<Position> {
    let ask = async {
        let source = SourceSettings {
            source: wait.source.source.clone().or(Some(described)),
            ..wait.source
        };
        let sql = Sql::connect(&source.open()?).await?;
        let now = xacts::wal_end(&sql).await?.inserted;
        xacts::nudge(&sql).await.map(|_| now)
    };
    ask.await.map_err(|error: Error| {
        error.remedy("give this command a way to the source (--source, PGPASSWORD), or pass --lsn")
    })
}

/// What the feed still owes its topics besides the journal, if it is turned on.
fn pending_fill(directory: &DataDir) -> Option<PendingFill> {
    let has_feed = directory.manifest().is_ok_and(|manifest| manifest.has_feed);
    directory
        .destinations()
        .pending()
        .ok()?
        .filter(|_| has_feed)
}

/// Whether a stopped pipeline is already where it is wanted.
async fn has_caught_up(positions: &Positions, wait: &Wait) -> bool {
    let slowest = positions
        .stages
        .iter()
        .map(|stage| stage.position)
        .min()
        .unwrap_or_default();
    if positions.connection.is_some() || slowest == Position::default() {
        return false;
    }
    if !positions.refills.is_empty() {
        return false;
    }
    if let Some(wanted) = wait.lsn {
        return slowest >= wanted;
    }
    let unchanged = async {
        let sql = Sql::connect(&wait.source.open()?).await?;
        // With no xid ended since the last mark, there is no commit beyond it.
        let ended_below = xacts::snapshot_range(&sql).await?.end;
        let marked = positions
            .mark
            .is_some_and(|mark| mark.xmin >= ended_below && slowest >= mark.position);
        Ok::<bool, Error>(marked || slowest >= xacts::wal_end(&sql).await?.inserted)
    };
    unchanged.await.unwrap_or(false)
}

async fn explain(directory: &DataDir) -> Result<String> {
    let halt = directory.manifest()?.halt;
    let running = Client::new(directory.clone());
    let asked = tokio::time::timeout(
        Duration::from_secs(2),
        running.ask_running::<Positions>(&Request::Positions),
    )
    .await;
    let positions = match (asked, halt) {
        (Ok(Some(positions)), _) => positions?,
        (Ok(None), Some(error)) => {
            return Ok(format!("pgwake is not running; it halted: {}", error.cause));
        }
        (Ok(None), None) => return Ok("pgwake is not running, and is behind".into()),
        (Err(_), _) => return Ok("pgwake does not answer".into()),
    };
    let slowest = positions
        .stages
        .iter()
        .max_by_key(|stage| stage.lag_bytes)
        .filter(|stage| stage.lag_bytes > 0);
    Ok(match (positions.connection, slowest) {
        (Some(ConnectionState::Copying), _) => "the first copy is not done".into(),
        (Some(ConnectionState::Reconnecting(cause)), _) => format!("the source is away: {cause}"),
        _ if let Some(first) = positions.refills.first() => first.to_string(),
        (_, None) if let Some(first) = positions.backfills.first() => {
            format!(
                "{} is stale: {}",
                first.table,
                first.obstacle.as_ref().unwrap_or(&first.reason)
            )
        }
        (_, None) if let Some(first) = positions.resends.first() => {
            let why = first.obstacle.as_ref().unwrap_or(&first.reason);
            format!("{} is being resent: {why}", first.table)
        }
        (_, None) if let Some(fill) = pending_fill(directory) => format!("the feed has {fill}"),
        (_, Some(slowest)) => {
            let found = positions.conditions.find(slowest.stage);
            let why =
                found.and_then(|it| Some(format!("; {}: {}", it.summary(), it.cause.as_ref()?)));
            format!(
                "{} is at {}, capture at {}{}",
                slowest.stage,
                slowest.position,
                positions.position,
                why.unwrap_or_default()
            )
        }
        (_, None) => format!("capture is at {}", positions.position),
    })
}
