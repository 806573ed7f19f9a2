//! Looks at the source now and then, and whenever `status` asks: for what holds the horizon, and for wraparound.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};
use tracing::{debug, warn};

use crate::postgres::health::{self, Health};
use crate::postgres::{Source, Sql};
use crate::types::Result;

const INTERVAL: Duration = Duration::from_secs(60);
/// `status` must answer while the source is away.
const TIMEOUT: Duration = Duration::from_secs(2);
const WARNING_INTERVAL: Duration = Duration::from_secs(3600);

type Asker = oneshot::Sender<Option<Health>>;

#[derive(Clone)]
pub struct Watch(mpsc::Sender<Asker>);

impl Watch {
    pub fn new() -> (Self, mpsc::Receiver<Asker>) {
        let (sender, askers) = mpsc::channel(64);
        (Self(sender), askers)
    }

    /// `None` if the source is away, or another process's to look at.
    pub async fn health(&self) -> Option<Health> {
        let (asker, answer) = oneshot::channel();
        self.0.send(asker).await.ok()?;
        answer.await.ok()?
    }
}

/// The connection is kept in `sql` unless it fails.
async fn look(source: &Source, slot: &str, sql: &mut Option<Sql>) -> Result<Health> {
    if let Some(kept) = sql.take()
        && let Ok(health) = health::health(&kept, slot).await
    {
        *sql = Some(kept);
        return Ok(health);
    }
    health::health(sql.insert(Sql::connect(source).await?), slot).await
}

pub async fn watch(
    source: Option<&Source>,
    slot: &str,
    mut askers: mpsc::Receiver<Asker>,
) -> Infallible {
    let Some(source) = source else {
        drop(askers);
        return std::future::pending().await;
    };
    let (mut sql, mut warned, mut waiting) = (None, None::<Instant>, Vec::<Asker>::new());
    loop {
        let looked = tokio::time::timeout(TIMEOUT, look(source, slot, &mut sql))
            .await
            .ok();
        let health = looked.and_then(|looked| {
            looked
                .inspect_err(|error| debug!("cannot look at the source: {}", error.cause))
                .ok()
        });
        let warnings = health
            .iter()
            .flat_map(|health| health.wraparound.warnings(slot));
        if warned.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            for warning in warnings {
                warn!("{warning}");
                warned = Some(Instant::now());
            }
        }
        waiting
            .drain(..)
            .for_each(|asker| _ = asker.send(health.clone()));
        if tokio::time::timeout(INTERVAL, askers.recv_many(&mut waiting, 64)).await == Ok(0) {
            return std::future::pending().await;
        }
    }
}
