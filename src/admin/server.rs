//! Answers commands while the pipeline runs.

use std::sync::Arc;
use std::time::Duration;

use tokio::net::UnixListener;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tracing::warn;

use super::health::HealthProbe;
use super::protocol::{Answer, Request, WireError, answer};
use super::socket::Connection;
use crate::backfill::BackfillRequest;
use crate::journal::Destination;
use crate::runtime::{Order, blocking};
use crate::state::{Pipeline, Readers, Vacuums};
use crate::types::{ErrorKind, Result, Stage};

/// Further commands wait in the socket's backlog.
const CONNECTIONS_MAX: usize = 256;
/// The pause after `accept` fails, as it does while the process is out of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// With the source away or far ahead, `vacuum` goes by the newest applied mark.
const VACUUM_MARK_TIMEOUT: Duration = Duration::from_secs(30);

/// The running process's end of the control socket.
#[derive(Clone)]
pub struct ControlServer {
    pub pipeline: Pipeline,
    pub vacuums: Arc<Vacuums>,
    pub health: HealthProbe,
    pub console_url: Option<String>,
    pub drop_requests: mpsc::Sender<DropRequest>,
}

/// A `pgwake drop` that waits for its answer. The slot is free only once the stages have stopped.
pub struct DropRequest(Connection);

impl DropRequest {
    pub async fn answer(mut self, outcome: Result<Vec<String>>) {
        self.0.send(&outcome.map_err(WireError::from)).await;
    }
}

impl ControlServer {
    /// Runs until it is dropped.
    pub async fn serve(self, listener: UnixListener) {
        let mut connections = JoinSet::new();
        loop {
            tokio::select! {
                accepted = listener.accept(), if connections.len() < CONNECTIONS_MAX => {
                    match accepted {
                        Ok((stream, _)) => {
                            connections.spawn(self.clone().handle(Connection::new(stream)));
                        }
                        Err(_) => tokio::time::sleep(ACCEPT_PAUSE).await,
                    }
                }
                Some(_) = connections.join_next() => {}
            }
        }
    }

    async fn handle(self, mut connection: Connection) {
        let response = match connection.receive().await {
            None => return,
            Some(Ok(Request::Drop)) => {
                // A second one is hung up on, and finds the slot dropped.
                let _ = self.drop_requests.try_send(DropRequest(connection));
                return self.pipeline.state.shutdown.request();
            }
            Some(Ok(request)) => tokio::select! {
                response = self.answer(request) => response,
                // The command has given up.
                _ = connection.receive::<Request>() => return,
            },
            Some(Err(error)) => Err(error),
        };
        // With no answer, the command knows that the process has stopped, and can wait for another.
        if !response.as_ref().is_err_and(|error| error.is_cancelled()) {
            connection.send(&response.map_err(WireError::from)).await;
        }
    }

    async fn answer(&self, request: Request) -> Result<Answer> {
        let pipeline = &self.pipeline;
        match request {
            Request::Wait(position) => {
                let settle = BackfillRequest::Settle(None);
                answer(pipeline.carry_out(settle, position, Readers::All).await?)
            }
            Request::Backfill(request) => {
                let readers = match request {
                    BackfillRequest::Fill {
                        to: Some(Destination::Feed),
                        ..
                    } => Readers::All,
                    _ => Readers::ClogAndApply,
                };
                answer(pipeline.carry_out(request, None, readers).await?)
            }
            Request::Applied(position) => {
                answer(pipeline.catch_up(position, Readers::ClogAndApply).await?)
            }
            Request::Delivered(position) => {
                answer(pipeline.catch_up(position, Readers::All).await?)
            }
            Request::Pause(stage) => self.order(stage, Order::Pause).await,
            Request::Detach(stage) => self.order(stage, Order::Detach).await,
            Request::Resume(stage) => self.order(stage, Order::Run).await,
            Request::Console => answer(&self.console_url),
            Request::Health => answer(self.health.health().await),
            Request::Vacuum(_) => {
                self.apply_fresh_mark().await?;
                self.answer_from_files(request).await
            }
            Request::Clog(_) | Request::Culprit(_) | Request::Positions | Request::Drop => {
                self.answer_from_files(request).await
            }
        }
    }

    async fn order(&self, stage: Stage, order: Order) -> Result<Answer> {
        let state = self.pipeline.state.clone();
        let give = move || (state.stages).order(stage, || state.directory.save_order(stage, order));
        blocking(give).await?;
        self.pipeline.state.stages.when_obeyed(stage).await;
        answer(())
    }

    async fn apply_fresh_mark(&self) -> Result<()> {
        let applied = self.pipeline.catch_up(None, Readers::ClogAndApply);
        let why = match tokio::time::timeout(VACUUM_MARK_TIMEOUT, applied).await {
            Ok(Err(obstacle)) if obstacle.kind == ErrorKind::Precondition => obstacle.cause,
            Ok(applied) => return applied.map(drop),
            Err(_) => format!("no fresh mark was applied within {VACUUM_MARK_TIMEOUT:?}"),
        };
        // Vacuum itself refuses a store whose apply is stopped.
        if self.pipeline.state.stages.obstacle(Stage::Apply).is_none() {
            warn!("{why}; vacuuming by an older mark");
        }
        Ok(())
    }

    async fn answer_from_files(&self, request: Request) -> Result<Answer> {
        let state = self.pipeline.state.clone();
        let vacuums = self.vacuums.clone();
        blocking(move || request.answer_from(&state, &vacuums)).await
    }
}
