//! When a sample is taken, and who waits for it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use super::marks::{self, Sample};
use crate::journal::{Builder, JournalState, Tail, Writer};
use crate::postgres::Sql;
use crate::types::{Context, Error, Position, Result};

const INTERVAL: Duration = Duration::from_secs(1);

/// Requests for a mark that is sampled after the request.
#[derive(Clone)]
pub struct MarkRequests(mpsc::Sender<MarkRequest>);

/// Answered with the journal's end, once the mark is durable. Dropped if the connection is lost first.
pub type MarkRequest = oneshot::Sender<Tail>;

impl MarkRequests {
    pub fn new() -> (Self, mpsc::Receiver<MarkRequest>) {
        let (sender, receiver) = mpsc::channel(64);
        (Self(sender), receiver)
    }

    /// The journal's end once a fresh mark is durable in it. Asks again after each lost
    /// connection, and is `Cancelled` if capture has ended.
    pub async fn request_mark(&self) -> Result<Tail> {
        loop {
            let (request, answer) = oneshot::channel();
            if self.0.send(request).await.is_err() {
                return Err(Error::cancelled("capture has stopped"));
            }
            if let Ok(tail) = answer.await {
                return Ok(tail);
            }
        }
    }

    pub async fn fresh_mark(&self) -> Tail {
        match self.request_mark().await {
            Ok(tail) => tail,
            Err(_) => std::future::pending().await,
        }
    }
}

/// For one connection.
pub struct Sampler {
    due: Instant,
    started: Instant,
    sampling: JoinSet<Result<Sample>>,
    /// Waits for the stream to pass its position.
    sample: Option<Sample>,
    /// Those whom the sample under way, or the waiting one, will answer.
    demands: Vec<MarkRequest>,
}

impl Sampler {
    pub fn new() -> Self {
        let now = Instant::now();
        Self {
            due: now,
            started: now,
            sampling: JoinSet::new(),
            sample: None,
            demands: Vec::new(),
        }
    }

    pub fn takes_demands(&self) -> bool {
        self.sampling.is_empty() && self.demands.is_empty()
    }

    pub fn demand(&mut self, demands: impl Iterator<Item = MarkRequest>) {
        self.demands.extend(demands);
        // A sample from before the demand cannot answer it.
        self.sample = None;
    }

    pub fn start_if_due(
        &mut self,
        sql: &Arc<Sql>,
        journal_state: &JournalState,
        reached: Position,
    ) {
        let demanded = !self.demands.is_empty();
        if self.sample.is_none()
            && self.sampling.is_empty()
            && (demanded || Instant::now() >= self.due)
        {
            self.started = Instant::now();
            self.sampling.spawn(marks::sample(
                sql.clone(),
                journal_state.running.clone(),
                journal_state.unasked,
                reached,
                demanded,
            ));
        }
    }

    /// `None` at once if none is under way. Safe to cancel.
    pub async fn sampled(&mut self) -> Option<Result<Sample>> {
        let joined = self
            .sampling
            .join_next()
            .await?
            .map_err(|error| Error::halt(error.to_string()));
        Some(joined.flatten().context(|| "cannot take a mark"))
    }

    /// Sampling takes at most a twentieth of the time, however many xids are still running.
    pub fn keep(&mut self, sample: Sample, journal_state: &JournalState) {
        let pause = if sample.complete {
            INTERVAL.max(self.started.elapsed() * 20)
        } else {
            Duration::ZERO
        };
        self.due = Instant::now() + pause;
        self.sample = Some(sample)
            .filter(|sample| sample.tells_more_than(journal_state) || !self.demands.is_empty());
    }

    pub fn passed_at(&mut self, reached: Position) -> Option<Sample> {
        self.sample
            .take_if(|sample| sample.mark.position <= reached)
    }

    /// The mark is in the batch that is being built, so any longer journal holds it.
    pub fn answer_when_durable(&mut self, writer: &Writer, journal: &Builder) {
        if self.demands.is_empty() {
            return;
        }
        let (demands, mut durable, before) = (
            std::mem::take(&mut self.demands),
            writer.tail(),
            journal.sealed_end(),
        );
        tokio::spawn(async move {
            if let Ok(tail) = durable
                .wait_for(|tail| tail.end > before)
                .await
                .map(|tail| *tail)
            {
                demands.into_iter().for_each(|demand| _ = demand.send(tail));
            }
        });
    }
}
