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

/// Asks capture for a mark that is sampled after the request.
#[derive(Clone)]
pub struct MarkRequests(mpsc::Sender<MarkRequest>);

/// A request for a mark. It is answered with the journal's end once the mark is durable, and
/// dropped if the connection is lost first.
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
}

/// Takes one sample at a time, in a task beside the stream. It lives as long as one connection.
pub struct Sampler {
    due: Instant,
    started: Instant,
    sampling: JoinSet<Result<Sample>>,
    /// Waits for the stream to pass its position.
    sample: Option<Sample>,
    /// The requests that the sample under way, or the waiting one, will answer.
    requests: Vec<MarkRequest>,
}

impl Sampler {
    pub fn new() -> Self {
        let now = Instant::now();
        Self {
            due: now,
            started: now,
            sampling: JoinSet::new(),
            sample: None,
            requests: Vec::new(),
        }
    }

    /// Whether the next sample has yet to start, so that it can answer a request that arrives now.
    pub fn takes_requests(&self) -> bool {
        self.sampling.is_empty() && self.requests.is_empty()
    }

    pub fn request(&mut self, requests: impl Iterator<Item = MarkRequest>) {
        self.requests.extend(requests);
        // A sample from before the request cannot answer it.
        self.sample = None;
    }

    pub fn start_if_due(
        &mut self,
        sql: &Arc<Sql>,
        journal_state: &JournalState,
        reached: Position,
    ) {
        let is_requested = !self.requests.is_empty();
        if self.sample.is_none()
            && self.sampling.is_empty()
            && (is_requested || Instant::now() >= self.due)
        {
            self.started = Instant::now();
            self.sampling.spawn(marks::sample(
                sql.clone(),
                journal_state.running.clone(),
                journal_state.unasked,
                reached,
                is_requested,
            ));
        }
    }

    /// Waits for the sample under way; `None` at once if there is none. Safe to cancel.
    pub async fn sampled(&mut self) -> Option<Result<Sample>> {
        let joined = self
            .sampling
            .join_next()
            .await?
            .map_err(|error| Error::internal(error.to_string()));
        Some(joined.flatten().context(|| "cannot take a mark"))
    }

    /// Keeps a sample if it is worth journaling, and schedules the next. Sampling takes at most a
    /// twentieth of the time, however many xids are still running.
    pub fn keep(&mut self, sample: Sample, journal_state: &JournalState) {
        let pause = if sample.complete {
            INTERVAL.max(self.started.elapsed() * 20)
        } else {
            Duration::ZERO
        };
        self.due = Instant::now() + pause;
        self.sample = Some(sample)
            .filter(|sample| sample.adds_to(journal_state) || !self.requests.is_empty());
    }

    /// Takes the waiting sample, if the stream has `reached` its position.
    pub fn passed_at(&mut self, reached: Position) -> Option<Sample> {
        self.sample
            .take_if(|sample| sample.mark.position <= reached)
    }

    /// Answers the requests once their mark is durable. It is in the batch that is being built, so
    /// any longer journal holds it.
    pub fn answer_when_durable(&mut self, writer: &Writer, journal: &Builder) {
        if self.requests.is_empty() {
            return;
        }
        let requests = std::mem::take(&mut self.requests);
        let mut durable = writer.tail();
        let before = journal.sealed_end();
        tokio::spawn(async move {
            if let Ok(tail) = durable
                .wait_for(|tail| tail.end > before)
                .await
                .map(|tail| *tail)
            {
                requests
                    .into_iter()
                    .for_each(|request| _ = request.send(tail));
            }
        });
    }
}
