//! Looks at the source now and then, and whenever `status` asks: for what holds the horizon, and
//! for wraparound.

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
const REQUESTS_MAX: usize = 64;

type HealthRequest = oneshot::Sender<Option<Health>>;

/// A handle for asking the source's health. Requests that come together share one query.
#[derive(Clone)]
pub struct HealthProbe(mpsc::Sender<HealthRequest>);

impl HealthProbe {
    /// The handle, and the task that answers it. Without a source, that task ends at once.
    pub fn new(source: Option<Source>, slot: String) -> (Self, impl Future<Output = ()>) {
        let (sender, requests) = mpsc::channel(REQUESTS_MAX);
        let task = async move {
            if let Some(source) = source {
                serve(&source, &slot, requests).await;
            }
        };
        (Self(sender), task)
    }

    /// `None` if the source is away, or another process's to look at.
    pub async fn health(&self) -> Option<Health> {
        let (request, answer) = oneshot::channel();
        self.0.send(request).await.ok()?;
        answer.await.ok()?
    }
}

/// The connection is kept in `sql` unless it fails.
async fn query(source: &Source, slot: &str, sql: &mut Option<Sql>) -> Result<Health> {
    if let Some(kept) = sql.take()
        && let Ok(health) = health::health(&kept, slot).await
    {
        *sql = Some(kept);
        return Ok(health);
    }
    health::health(sql.insert(Sql::connect(source).await?), slot).await
}

/// Returns once every handle is gone.
async fn serve(source: &Source, slot: &str, mut requests: mpsc::Receiver<HealthRequest>) {
    let mut sql = None;
    let mut warned: Option<Instant> = None;
    let mut waiting: Vec<HealthRequest> = Vec::new();
    loop {
        let health = match tokio::time::timeout(TIMEOUT, query(source, slot, &mut sql)).await {
            Ok(Ok(health)) => Some(health),
            Ok(Err(error)) => {
                debug!("cannot look at the source: {}", error.cause);
                None
            }
            Err(_) => None,
        };
        if warned.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            for warning in health
                .iter()
                .flat_map(|health| health.wraparound.warnings(slot))
            {
                warn!("{warning}");
                warned = Some(Instant::now());
            }
        }
        for request in waiting.drain(..) {
            let _ = request.send(health.clone());
        }
        let next = requests.recv_many(&mut waiting, REQUESTS_MAX);
        if tokio::time::timeout(INTERVAL, next).await == Ok(0) {
            return;
        }
    }
}
