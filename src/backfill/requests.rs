//! What commands ask of the backfill scheduler, and what each request calls for.

use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

use crate::journal::{Job, Membership, TableState, Work};
use crate::row::TableOid;
use crate::schema::TrackedTables;
use crate::types::{Error, Position, Result, TableName};

const QUEUED_MAX: usize = 512;

/// A request to the scheduler. It is answered once the catalog has been polled and its table has no
/// job left. Its JSON goes over the control socket.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum BackfillRequest {
    /// Only wait: for one table's job, or for all.
    Settle(Option<TableName>),
    Backfill(TableName),
    Repair(TableName),
}

impl BackfillRequest {
    /// The request that waits for the same tables, and starts nothing.
    pub fn settle(self) -> Self {
        match self {
            Self::Settle(name) => Self::Settle(name),
            Self::Backfill(name) | Self::Repair(name) => Self::Settle(Some(name)),
        }
    }

    /// What the request calls for. Pure.
    pub(super) fn action(&self, tracked: &TrackedTables) -> Action {
        // A table that has left may have the same name as a published one.
        let mut tables: Vec<&TableState> = tracked.all().values().collect();
        tables.sort_by_key(|table| table.membership != Membership::Published);
        let find = |name: &TableName| name.find(&tables, |table| &table.fingerprint.name).copied();
        let (name, job) = match self {
            Self::Settle(None) => return Action::Wait(Awaited::AllTables),
            Self::Settle(Some(name)) => {
                let awaited = find(name).map(|table| Awaited::Table(table.oid));
                return Action::Wait(awaited.unwrap_or(Awaited::Nothing));
            }
            Self::Backfill(name) => (
                name,
                Job::new(Work::Backfill(None), "it is being backfilled"),
            ),
            Self::Repair(name) => (name, Job::new(Work::Repair, "verify found differences")),
        };
        let Some(table) = find(name) else {
            let known = tables.iter().map(|table| &table.fingerprint.name);
            return Action::Refuse(name.unknown("what is followed", known));
        };
        match (table.membership, job.work) {
            (Membership::Published, _) => Action::StartJob(with_job(table, job)),
            (_, Work::Repair) => Action::DropRows(table.clone()),
            (_, Work::Backfill(_)) => {
                let reason = table.stale().unwrap_or_default();
                let remedy = match table.membership {
                    Membership::Withdrawn => "give it a replica identity; pgwake then copies it",
                    _ => "give it a replica identity, and add it with ALTER PUBLICATION",
                };
                Action::Refuse(
                    Error::precondition(format!("{name} cannot be backfilled: {reason}"))
                        .remedy(remedy),
                )
            }
        }
    }
}

/// The table with a job that was asked for, which `--on-schema-change` does not hold. A backfill
/// that is under way goes on, so that giving the command again after a kill loses nothing.
fn with_job(table: &TableState, job: Job) -> TableState {
    let under_way = table.job.clone().filter(|old| old.work != Work::Repair);
    let job = Job {
        is_schema_change: false,
        awaits_writers: table.job.as_ref().is_some_and(|old| old.awaits_writers),
        ..under_way.unwrap_or(job)
    };
    TableState {
        job: Some(job),
        ..table.clone()
    }
}

/// What the scheduler does about a request.
pub(super) enum Action {
    Wait(Awaited),
    /// Journal the table with this job, and wait for it.
    StartJob(TableState),
    /// The repair of a table that is no longer published: the stages forget its rows.
    DropRows(TableState),
    Refuse(Error),
}

/// Whose jobs must end before a request is answered.
#[derive(Clone, Copy)]
pub(super) enum Awaited {
    AllTables,
    Table(TableOid),
    /// The table that was named is not followed.
    Nothing,
}

impl Awaited {
    pub fn includes(self, oid: TableOid) -> bool {
        match self {
            Self::AllTables => true,
            Self::Table(awaited) => awaited == oid,
            Self::Nothing => false,
        }
    }
}

pub(super) type Reply = oneshot::Sender<Result<Position>>;

/// The scheduler's end of a `BackfillHandle`.
pub type Incoming = mpsc::Receiver<(BackfillRequest, Reply)>;

/// Sends requests to the scheduler, from any thread.
#[derive(Clone)]
pub struct BackfillHandle(mpsc::Sender<(BackfillRequest, Reply)>);

impl BackfillHandle {
    pub fn new() -> (Self, Incoming) {
        let (sender, receiver) = mpsc::channel(QUEUED_MAX);
        (Self(sender), receiver)
    }

    /// Waits for the request to be carried out, and returns the position past the scheduler's last
    /// write to the journal. `Cancelled` if the scheduler ends first.
    pub async fn submit(&self, request: BackfillRequest) -> Result<Position> {
        let stopped = || Error::cancelled("the backfill scheduler has stopped");
        let (reply, replied) = oneshot::channel();
        self.0.send((request, reply)).await.map_err(|_| stopped())?;
        replied.await.map_err(|_| stopped())?
    }
}
