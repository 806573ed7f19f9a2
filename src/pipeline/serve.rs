//! Answers commands while the pipeline runs.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::UnixListener;
use tokio::task::JoinSet;
use tracing::warn;

use super::control::{Answer, Connection, Request, answer};
use super::stages::Stages;
use super::watch::Watch;
use crate::backfill::{BackfillHandle, BackfillRequest};
use crate::capture::MarkRequests;
use crate::journal::Tail;
use crate::types::{Error, Position, Result};

const POLL: Duration = Duration::from_millis(5);
/// Further commands wait in the socket's backlog.
const CONNECTIONS_MAX: usize = 256;
/// Apply may find a table stale again as its job ends. Under some loads it always does.
const SETTLING_ROUNDS: usize = 3;
/// With the source away or far ahead, `vacuum` goes by the newest applied mark.
const VACUUM_MARK_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Server {
    pub stages: Arc<Stages>,
    pub demands: MarkRequests,
    pub watch: Watch,
    /// `None` if capture runs elsewhere.
    pub orders: Option<BackfillHandle>,
    pub console_url: Option<String>,
    /// The command that asked for a drop. It is answered once the stages have stopped.
    pub dropper: Arc<Mutex<Option<Connection>>>,
}

impl Server {
    pub async fn serve(self, listener: UnixListener) {
        let mut connections = JoinSet::new();
        loop {
            tokio::select! {
                accepted = listener.accept(), if connections.len() < CONNECTIONS_MAX => match accepted {
                    Ok((stream, _)) => drop(connections.spawn(self.clone().converse(Connection::new(stream)))),
                    Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
                },
                Some(_) = connections.join_next() => {}
            }
        }
    }

    async fn converse(self, mut connection: Connection) {
        let response = match connection.receive().await {
            None => return,
            Some(Ok(Request::Drop)) => {
                *self.dropper.lock() = Some(connection);
                return self.stages.shutdown.request();
            }
            Some(Ok(request)) => tokio::select! {
                response = self.answer(request) => response,
                // The command has given up.
                _ = connection.receive::<Request>() => return,
            },
            Some(Err(error)) => Err(error),
        };
        connection
            .send(&response.map_err(super::control::WireError::from))
            .await;
    }

    async fn answer(&self, request: Request) -> Result<Answer> {
        match &request {
            Request::Wait(position) => {
                return answer(
                    self.mend(BackfillRequest::Settle(None), *position, &[])
                        .await?,
                );
            }
            Request::Mend(order) => {
                return answer(self.mend(order.clone(), None, &["feed"]).await?);
            }
            Request::Applied(position) => return answer(self.wait(*position, &["feed"]).await),
            Request::Console => return answer(&self.console_url),
            Request::Health => return answer(self.watch.health().await),
            Request::Vacuum(_) => {
                let marked =
                    tokio::time::timeout(VACUUM_MARK_TIMEOUT, self.wait(None, &["feed"])).await;
                if marked.is_err() {
                    warn!(
                        "no fresh mark was applied within {VACUUM_MARK_TIMEOUT:?}; vacuuming by an older one"
                    );
                }
            }
            _ => {}
        }
        let stages = self.stages.clone();
        let answered = tokio::task::spawn_blocking(move || stages.answer(&request)).await;
        answered
            .map_err(|error| Error::halt(format!("the command failed inside pgwake: {error}")))?
    }

    /// Like `wait`, and for what `order` journals too.
    pub async fn mend(
        &self,
        mut order: BackfillRequest,
        position: Option<Position>,
        except: &[&str],
    ) -> Result<Position> {
        let Some(orders) = &self.orders else {
            let elsewhere = Error::halt("capture runs elsewhere")
                .remedy("give this command where capture runs");
            return if matches!(order, BackfillRequest::Settle(_)) {
                Ok(self.wait(position, except).await)
            } else {
                Err(elsewhere)
            };
        };
        // First, because apply may find a table stale on its way there.
        let mut reached = self.wait(position, except).await;
        for _ in 0..SETTLING_ROUNDS {
            if orders.give(order.clone()).await? < reached {
                break;
            }
            reached = self.wait(None, except).await;
            order = order.settle();
        }
        Ok(reached)
    }

    /// Returns once a mark taken after `position` was reached has been read by every stage not in `except`.
    pub async fn wait(&self, position: Option<Position>, except: &[&str]) -> Position {
        let mut tail = self.demands.fresh_mark().await;
        if let Some(position) = position.filter(|position| tail.position < *position) {
            self.captured(position).await;
            tail = self.demands.fresh_mark().await;
        }
        self.read_up_to(tail, except).await;
        tail.position
    }

    pub async fn captured(&self, position: Position) {
        while self.stages.journal.tail().position < position {
            tokio::time::sleep(POLL).await;
        }
    }

    pub async fn read_up_to(&self, tail: Tail, except: &[&str]) {
        while !self.stages.have_read(tail, except) {
            tokio::time::sleep(POLL).await;
        }
    }
}
