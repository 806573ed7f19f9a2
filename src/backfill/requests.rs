//! What commands ask of the backfill scheduler, and what each request calls for.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

use super::agenda::Duty;
use super::fills::{self, Attached};
use super::resend::{REQUESTED, requested};
use crate::journal::{
    Audience, Clearance, Destination, Excerpt, Extent, Job, Membership, TableState, Work,
};
use crate::row::TableOid;
use crate::schema::TrackedTables;
use crate::types::{Error, Position, Result, TableName};

const QUEUED_MAX: usize = 512;

/// A request to the scheduler. It is answered once the catalog has been polled and its table has
/// nothing left to do. Its JSON goes over the control socket.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum BackfillRequest {
    /// Only wait: for one table, or for all.
    Settle(Option<TableName>),
    /// The same, but not for what only consumers are owed.
    SettleStore(Option<TableName>),
    Backfill(TableName),
    Repair(TableName),
    /// Delete the rows of a table that is no longer followed, in the store and for consumers.
    Remove(TableName),
    /// A backfill of every table, for one destination, or of the rows that meet an SQL condition.
    Fill {
        /// `None` for all.
        table: Option<TableName>,
        /// `None` for both.
        to: Option<Destination>,
        condition: Option<String>,
    },
}

impl BackfillRequest {
    /// The request that waits for the same tables, and starts nothing.
    pub fn settle(self) -> Self {
        match self {
            Self::Settle(_) | Self::SettleStore(_) => self,
            Self::Backfill(name) | Self::Remove(name) => Self::Settle(Some(name)),
            Self::Repair(name) => Self::SettleStore(Some(name)),
            Self::Fill {
                table,
                to: Some(Destination::Store),
                ..
            } => Self::SettleStore(table),
            Self::Fill { table, .. } => Self::Settle(table),
        }
    }

    /// What the request calls for, with the journal at `now`. Pure.
    pub(super) fn action(
        &self,
        tracked: &TrackedTables,
        attached: Attached,
        now: Position,
    ) -> Action {
        // A table that has left, or is dropped, may have the same name as a published one.
        let is_dropped = |table: &&TableState| table.membership == Membership::Dropped;
        let (dropped, mut tables): (Vec<_>, Vec<_>) = tracked.all().values().partition(is_dropped);
        tables.sort_by_key(|table| table.membership != Membership::Published);
        let find = |name: &TableName| name.find(&tables, |table| &table.fingerprint.name).copied();
        let dropped_as = |name: &TableName| -> Vec<&TableState> {
            let has_name = |table: &&TableState| {
                (name.find(&[table], |table| &table.fingerprint.name)).is_some()
            };
            dropped.iter().copied().filter(has_name).collect()
        };
        let unknown = |name: &TableName| {
            let known = tables.iter().map(|table| &table.fingerprint.name);
            Action::Refuse(name.unknown("what is followed", known))
        };
        match self {
            Self::Settle(name) | Self::SettleStore(name) => {
                let named = |name| find(name).into_iter().chain(dropped_as(name));
                Action::Wait(Awaited {
                    tables: (name.as_ref()).map(|name| named(name).map(|each| each.oid).collect()),
                    includes_topics: matches!(self, Self::Settle(_)),
                    condition: None,
                })
            }
            Self::Fill { to: Some(to), .. } if !attached.has(*to) => {
                let setting = match to {
                    Destination::Feed => "--kafka",
                    Destination::Store => "--store",
                };
                let refusal = Error::precondition(format!("this pipeline has no {to}"));
                Action::Refuse(refusal.remedy(format!("run it with {setting}, which fills it")))
            }
            Self::Fill {
                table,
                to,
                condition,
            } => {
                let chosen: Vec<&TableState> = match table.as_ref().map(|name| (name, find(name))) {
                    None => tables
                        .iter()
                        .copied()
                        .filter(|table| is_published(table))
                        .collect(),
                    Some((_, Some(table))) if is_published(table) => vec![table],
                    Some((name, Some(table))) => return Action::Refuse(unpublished(name, table)),
                    Some((name, None)) => return unknown(name),
                };
                let awaited = Awaited {
                    tables: Some(chosen.iter().map(|table| table.oid).collect()),
                    includes_topics: *to != Some(Destination::Store) || condition.is_some(),
                    condition: condition.clone(),
                };
                let start = |table| with_fill(table, *to, condition.as_deref(), now);
                match chosen.into_iter().map(start).collect() {
                    Ok(started) => Action::Start(started, awaited),
                    Err(refusal) => Action::Refuse(refusal),
                }
            }
            Self::Remove(name) => match find(name) {
                Some(table) if is_published(table) => Action::Refuse(
                    Error::precondition(format!("{name} is followed"))
                        .remedy("first run pgwake without it, by --exclude or --table"),
                ),
                Some(table) => Action::DropRows(Box::new(table.clone())),
                None => unknown(name),
            },
            Self::Repair(name) => match find(name) {
                // What the store lacks says nothing of consumers, and its fill makes up for it.
                Some(table) if is_published(table) && table.fills.store.owed.is_some() => {
                    Action::Wait(Awaited::jobs([table.oid]))
                }
                Some(table) if is_published(table) => {
                    let table = with_job(table, Job::new(Work::Repair, "verify found differences"));
                    let awaited = Awaited::jobs([table.oid]);
                    Action::Start(vec![table], awaited)
                }
                Some(table) => Action::DropRows(Box::new(table.clone())),
                None => unknown(name),
            },
            Self::Backfill(name) => {
                let table = find(name);
                let published = table.filter(|table| is_published(table));
                let dropped = dropped_as(name).into_iter().map(requested);
                let started: Vec<_> = dropped.chain(published.map(with_backfill)).collect();
                let awaited = Awaited {
                    tables: Some(started.iter().map(|table| table.oid).collect()),
                    includes_topics: true,
                    condition: None,
                };
                match table {
                    _ if !started.is_empty() => Action::Start(started, awaited),
                    Some(table) => Action::Refuse(unpublished(name, table)),
                    None => unknown(name),
                }
            }
        }
    }
}

fn is_published(table: &TableState) -> bool {
    table.membership == Membership::Published
}

/// The table once a `Fill` has been asked for. One that is owed already goes on, so that giving the
/// command again after a kill loses nothing.
fn with_fill(
    table: &TableState,
    to: Option<Destination>,
    condition: Option<&str>,
    now: Position,
) -> Result<TableState> {
    let mut table = table.clone();
    match (to, condition) {
        (_, Some(condition)) => {
            let excerpt = Excerpt {
                audience: to.map_or(Audience::All, Destination::audience),
                condition: condition.into(),
            };
            fills::ask_for(&mut table, excerpt)?;
        }
        (Some(to), None) => {
            let owed = table.fills.of(to).owed.as_ref();
            if owed.is_none_or(|owed| owed.extent < Extent::whole(to)) {
                fills::order_anew(&mut table, to, REQUESTED, now);
            }
        }
        (None, None) => table = with_backfill(&table),
    }
    Ok(table)
}

fn unpublished(name: &TableName, table: &TableState) -> Error {
    let reason = table.stale().unwrap_or("the settings leave it out");
    let remedy = match table.membership {
        Membership::Excluded => "follow it again, which backfills it; `pgwake tables` says how",
        Membership::Withdrawn => "give it a replica identity; pgwake then copies it",
        _ => "give it a replica identity, and add it with ALTER PUBLICATION",
    };
    Error::precondition(format!("{name} cannot be backfilled: {reason}")).remedy(remedy)
}

/// The table once `pgwake backfill` has been given for it.
fn with_backfill(table: &TableState) -> TableState {
    let mut asked = requested(table);
    asked.job.take_if(|job| job.is_fill);
    // The deletes come first, and need the store to be right.
    if asked.topic.clearance == Clearance::Requested {
        asked
            .job
            .iter_mut()
            .for_each(|job| job.is_schema_change = false);
        return asked;
    }
    // The pages that are done may not have reached consumers, or not as they now are.
    if let Some(job) = &mut asked.job
        && (table.topic.behind.is_some() || table.topic.resend.is_some())
    {
        job.work = Work::Repair;
    }
    with_job(&asked, Job::new(Work::Backfill(None), REQUESTED))
}

/// The table with a job that was asked for, which `--on-schema-change` does not hold. A backfill
/// that is under way goes on, so that giving the command again after a kill loses nothing.
fn with_job(table: &TableState, job: Job) -> TableState {
    let under_way = (table.job.clone()).filter(|old| old.work != Work::Repair && !old.is_fill);
    let job = Job {
        is_schema_change: false,
        awaits_writers: table.job.as_ref().is_some_and(|old| old.awaits_writers),
        leaves: None,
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
    /// Journal these tables, and wait.
    Start(Vec<TableState>, Awaited),
    /// The repair of a table that is no longer published: the stages forget its rows.
    DropRows(Box<TableState>),
    Refuse(Error),
}

/// What must be done before a request is answered.
pub(super) struct Awaited {
    /// `None` for all.
    tables: Option<BTreeSet<TableOid>>,
    /// Beside their jobs, what their consumers are owed.
    includes_topics: bool,
    /// That of its excerpt. It is answered with an error if that is given up.
    pub condition: Option<String>,
}

impl Awaited {
    #[cfg(test)]
    pub const ALL: Self = Self {
        tables: None,
        includes_topics: true,
        condition: None,
    };

    pub fn jobs(tables: impl IntoIterator<Item = TableOid>) -> Self {
        Self {
            tables: Some(tables.into_iter().collect()),
            includes_topics: false,
            condition: None,
        }
    }

    pub fn includes(&self, oid: TableOid, duty: Duty) -> bool {
        (self.includes_topics || duty == Duty::Job)
            && (self.tables.as_ref()).is_none_or(|tables| tables.contains(&oid))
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
    /// write to the journal. It asks again if the scheduler is restarted, and is `Cancelled` if
    /// that has ended.
    pub async fn submit(&self, request: BackfillRequest) -> Result<Position> {
        loop {
            let (reply, replied) = oneshot::channel();
            if self.0.send((request.clone(), reply)).await.is_err() {
                return Err(Error::cancelled("the backfill scheduler has stopped"));
            }
            if let Ok(answer) = replied.await {
                return answer;
            }
        }
    }
}
