//! Follows transactions through the stream, and turns messages into journal records. Pure;
//! `scenarios/` tells its behaviour.

use std::collections::HashMap;
use std::sync::Arc;

use tracing::warn;

use super::mask::TableMasker;
use super::pgoutput::{Ending, Message};
use crate::journal::{Builder, Change, ChunkKind, Commit, Event, Op, Seen, Settled, Sighted};
use crate::postgres::xacts::NUDGE_PREFIX;
use crate::row::{Relation, TableOid};
use crate::types::{Error, Lsn, Mark, Position, Result, Timestamp, Xid, Xid32, XidRange, XidSet};

/// Where the stream is. Transactions never interleave, except for whole streamed chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Between,
    Ordinary {
        xid: Xid,
        commit_lsn: Lsn,
    },
    Streamed {
        xid: Xid,
    },
    Preparing {
        xid: Xid,
    },
    /// Rows of a transaction that the journal already has, prepared and whole. After a reconnect
    /// Postgres may still hold them for decoding, and stream them to free memory (seen on 15.18).
    Repeated {
        streamed: bool,
    },
}

/// The transaction that the stream is in.
#[derive(Clone, Copy)]
pub struct Transaction {
    pub xid: Xid,
    /// It is neither streamed nor being prepared.
    pub commits: bool,
}

/// The state machine of one connection's stream. A message that does not fit its state, or a commit
/// that the journal has passed, is `Diverged`.
pub struct Tracker {
    state: State,
    /// A recent xid, against which the stream's are widened.
    near: Xid,
    maskers: HashMap<TableOid, TableMasker>,
    no_table: Arc<Relation>,
    /// For each streamed transaction, the subxids that made changes and were not reported aborted.
    subxids: HashMap<Xid, XidSet>,
    /// The open chunk's sightings. An event cannot stand inside a chunk.
    sighted: Vec<(TableOid, Sighted)>,
    /// Postgres 15 sends Commit Prepared alone for a transaction that changed no row; 18 sends
    /// nothing.
    commits_empty_prepared: bool,
    /// As in `JournalName`.
    pub blind_until: Position,
}

impl Tracker {
    pub fn new(near: Xid, server_version: i32) -> Self {
        Self {
            state: State::Between,
            near,
            maskers: HashMap::new(),
            no_table: Arc::new(Relation::none()),
            subxids: HashMap::new(),
            sighted: Vec::new(),
            commits_empty_prepared: server_version < 18_00_00,
            blind_until: Position::default(),
        }
    }

    /// Whether the stream is between two transactions or chunks. Only then may another event be
    /// journaled.
    pub fn is_between(&self) -> bool {
        self.state == State::Between
    }

    /// Whether the stream is inside a streamed chunk, where changes carry an xid.
    pub fn is_streamed(&self) -> bool {
        matches!(
            self.state,
            State::Streamed { .. } | State::Repeated { streamed: true }
        )
    }

    /// Outside a transaction whose changes count, it gives one that is older than any.
    pub fn transaction(&self) -> Transaction {
        let (xid, commits) = match self.state {
            State::Ordinary { xid, .. } => (xid, true),
            State::Streamed { xid } | State::Preparing { xid } => (xid, false),
            State::Between | State::Repeated { .. } => (Xid::FROZEN, false),
        };
        Transaction { xid, commits }
    }

    /// Has a sighting journaled with the open chunk.
    pub fn sight(&mut self, table: TableOid, what: Sighted) {
        let sighted = (table, what);
        if !matches!(self.state, State::Repeated { .. }) {
            self.sighted.retain(|earlier| *earlier != sighted);
            self.sighted.push(sighted);
        }
    }

    fn close_chunk(&mut self, xid: Xid, kind: ChunkKind, journal: &mut Builder) {
        journal.close_chunk(xid, kind);
        for (table, what) in self.sighted.drain(..) {
            journal.push_event(Event::Sighted { xid, table, what });
        }
        self.state = State::Between;
    }

    /// Sets the masker through which a table's next changes go.
    pub fn describe(&mut self, mut masker: TableMasker) {
        // The journal describes a relation again only if it is another allocation.
        if let Some(known) = self
            .maskers
            .get(&masker.relation.oid)
            .filter(|known| known.relation == masker.relation)
        {
            masker.relation = known.relation.clone();
        }
        self.maskers.insert(masker.relation.oid, masker);
    }

    /// If `message` ends a streamed transaction, the subxids to ask the source about first.
    ///
    /// Postgres sends no Stream Abort for a savepoint whose changes were spilled to disk
    /// before they were streamed (more than 4,096 of them; seen on 15.18 after a
    /// reconnect). Trusting the stream would commit rows that were rolled back.
    pub fn subxids_in_doubt(&mut self, message: &Message<'_>) -> Option<(Xid, Vec<XidRange>)> {
        let (Message::StreamCommit { xid, .. } | Message::Prepare { xid, .. }) = message else {
            return None;
        };
        let xid = xid.widen(self.near);
        Some((xid, self.subxids.remove(&xid)?.ranges()))
    }

    /// Journals one message. `lsn` and `sent` are from the envelope that it came in.
    pub fn step(
        &mut self,
        message: Message<'_>,
        lsn: Lsn,
        sent: Timestamp,
        journal: &mut Builder,
    ) -> Result<()> {
        match (self.state, message) {
            (_, Message::Relation(_) | Message::Type { .. }) => {}
            (
                State::Ordinary { .. } | State::Streamed { .. } | State::Preparing { .. },
                Message::Origin { name, lsn: at },
            ) => {
                let op = Op::Origin {
                    name: &name,
                    lsn: at,
                };
                self.push_without_table(lsn, op, journal);
            }
            (State::Between, Message::StreamStart { xid }) if self.is_prepared(xid, journal) => {
                self.state = State::Repeated { streamed: true }
            }
            (State::Between, Message::BeginPrepare { xid }) if self.is_prepared(xid, journal) => {
                self.state = State::Repeated { streamed: false }
            }
            (State::Between, Message::Prepare { xid, .. }) if self.is_prepared(xid, journal) => {}
            (State::Repeated { .. }, Message::StreamStop | Message::Prepare { .. }) => {
                self.state = State::Between
            }
            (
                State::Repeated { .. },
                Message::Change { .. }
                | Message::Truncate { .. }
                | Message::Logical { .. }
                | Message::Origin { .. },
            ) => {}
            (_, Message::Logical { prefix, .. }) if prefix == NUDGE_PREFIX => {}
            (
                State::Between,
                Message::Logical {
                    transactional: false,
                    prefix,
                    content,
                },
            ) => {
                // Its envelope gives the end of its record.
                let ending = Ending {
                    lsn: Lsn(lsn.0.saturating_sub(1)),
                    end: Position(lsn.0),
                    time: sent,
                };
                let op = Op::Message {
                    transactional: false,
                    prefix: &prefix,
                    content,
                };
                self.push_without_table(lsn, op, journal);
                journal.close_chunk(Xid::NONE, ChunkKind::Ordinary(ending.lsn));
                commit(Xid::NONE, ending, sent, journal)?;
            }
            (
                State::Ordinary { .. } | State::Preparing { .. },
                Message::Logical {
                    transactional,
                    prefix,
                    content,
                },
            ) => {
                let op = Op::Message {
                    transactional,
                    prefix: &prefix,
                    content,
                };
                self.push_without_table(lsn, op, journal);
            }
            (_, Message::Change { by, table, op }) => self.change(by, table, lsn, op, journal)?,
            (_, Message::Truncate { by, tables }) => {
                for table in tables {
                    self.change(by, table, lsn, Op::Truncate, journal)?;
                }
            }
            (State::Between, Message::Begin { xid, commit_lsn }) => {
                self.state = State::Ordinary {
                    xid: self.begin(xid, journal)?,
                    commit_lsn,
                };
            }
            (State::Between, Message::StreamStart { xid }) => {
                self.state = State::Streamed {
                    xid: self.widen(xid),
                };
            }
            (State::Between, Message::BeginPrepare { xid }) => {
                self.state = State::Preparing {
                    xid: self.widen(xid),
                };
            }
            (State::Ordinary { xid, commit_lsn }, Message::Commit(ending)) => {
                self.close_chunk(xid, ChunkKind::Ordinary(commit_lsn), journal);
                commit(xid, ending, sent, journal)?;
            }
            (State::Streamed { xid }, Message::StreamStop) => {
                self.close_chunk(xid, ChunkKind::Staged, journal);
            }
            (State::Preparing { xid }, Message::Prepare { gid, ending, .. }) => {
                self.close_chunk(xid, ChunkKind::Staged, journal);
                prepare(xid, gid, ending, journal);
            }
            (State::Between, Message::Prepare { xid, gid, ending }) => {
                prepare(self.widen(xid), gid, ending, journal)
            }
            (State::Between, Message::StreamCommit { xid, ending }) => {
                commit(self.widen(xid), ending, sent, journal)?
            }
            (State::Between, Message::CommitPrepared { xid, gid, ending }) => {
                let xid = self.widen(xid);
                if !self.blind_until.covers(ending.lsn) {
                    self.check_prepared(xid, &gid, journal)?;
                }
                commit(xid, ending, sent, journal)?;
            }
            (State::Between, Message::StreamAbort { xid, subxid }) => {
                let xid = self.widen(xid);
                let subxid = self.widen(subxid);
                // A transaction that died in a crash has no record, and its envelope no LSN.
                let by = (lsn.0 > 0).then_some(Position(lsn.0));
                self.stream_abort(xid, subxid, by, sent, journal);
            }
            (
                State::Between,
                Message::RollbackPrepared {
                    xid,
                    gid,
                    end,
                    time,
                },
            ) => {
                let xid = self.widen(xid);
                journal.push_event(Event::Abort {
                    xid,
                    seen: Seen::Prepared,
                    gid: Some(gid),
                    end,
                    by: Some(end),
                    exact: true,
                    time,
                });
            }
            (state, _) => return Err(out_of_order(lsn, state)),
        }
        Ok(())
    }

    /// Journals a mark that the stream has passed.
    pub fn mark(&mut self, mark: Mark, settled: Settled, journal: &mut Builder) {
        // Had these committed, the stream would have said so by now. After a crash it says nothing.
        let dead: Vec<(Xid, Option<String>)> = (journal.state().unfinished.range(..mark.xmin))
            .map(|(xid, transaction)| (*xid, transaction.prepared.clone()))
            .collect();
        for (xid, gid) in dead {
            self.subxids.remove(&xid);
            let seen = if gid.is_some() {
                Seen::Prepared
            } else {
                Seen::Stream
            };
            journal.push_event(Event::Abort {
                xid,
                seen,
                gid,
                end: mark.position,
                by: Some(mark.position),
                exact: false,
                time: mark.time,
            });
        }
        self.near = self.near.max(settled.next);
        journal.push_event(Event::Mark { mark, settled });
    }

    fn push_without_table(&self, lsn: Lsn, op: Op<'_>, journal: &mut Builder) {
        journal.push_change(&self.no_table, Change::new(lsn, op));
    }

    fn widen(&mut self, xid: Xid32) -> Xid {
        let xid = xid.widen(self.near);
        self.near = self.near.max(xid);
        xid
    }

    fn is_prepared(&self, xid: Xid32, journal: &Builder) -> bool {
        journal
            .state()
            .unfinished
            .get(&xid.widen(self.near))
            .is_some_and(|transaction| transaction.prepared.is_some())
    }

    fn begin(&mut self, xid: Xid32, journal: &Builder) -> Result<Xid> {
        let xid = self.widen(xid);
        match journal
            .state()
            .unfinished
            .get(&xid)
            .and_then(|transaction| transaction.prepared.as_ref())
        {
            Some(gid) => Err(diverged(format!(
                "it sent prepared transaction {gid:?} (xid {xid}) a second time"
            ))),
            None => Ok(xid),
        }
    }

    fn change(
        &mut self,
        by: Option<Xid32>,
        table: TableOid,
        lsn: Lsn,
        op: Op<'_>,
        journal: &mut Builder,
    ) -> Result<()> {
        let subxid = match self.state {
            State::Between | State::Repeated { .. } => return Err(out_of_order(lsn, self.state)),
            State::Streamed { xid } => {
                let subxid = by.map(|by| by.widen(xid)).filter(|&by| by != xid);
                if let Some(subxid) = subxid {
                    self.subxids.entry(xid).or_default().insert(subxid);
                }
                subxid
            }
            State::Ordinary { .. } | State::Preparing { .. } => None,
        };
        let masker = self
            .maskers
            .get_mut(&table)
            .ok_or_else(|| out_of_order(lsn, self.state))?;
        masker.push(
            journal,
            Change {
                subxid,
                ..Change::new(lsn, op)
            },
        )
    }

    fn stream_abort(
        &mut self,
        xid: Xid,
        subxid: Xid,
        by: Option<Position>,
        time: Timestamp,
        journal: &mut Builder,
    ) {
        if subxid == xid {
            self.subxids.remove(&xid);
            let end = journal.state().position;
            return journal.push_event(Event::Abort {
                xid,
                seen: Seen::Stream,
                gid: None,
                end,
                by,
                exact: true,
                time,
            });
        }
        if let Some(subxids) = self.subxids.get_mut(&xid) {
            subxids.remove(subxid);
        }
        sub_abort(xid, subxid, by, time, false, journal);
    }

    fn check_prepared(&self, xid: Xid, gid: &str, journal: &Builder) -> Result<()> {
        if journal.state().unfinished.contains_key(&xid) {
            return Ok(());
        }
        if !self.commits_empty_prepared {
            return Err(diverged(format!(
                "it committed {gid:?} (xid {xid}), whose PREPARE it never sent"
            )));
        }
        warn!(
            "{gid:?} (xid {xid}) committed with no PREPARE in the stream, \
             as happens when it changed no row"
        );
        Ok(())
    }
}

/// Journals a rollback to a savepoint. A `late` one was learned from the source's commit log, and
/// not from the stream.
pub fn sub_abort(
    xid: Xid,
    subxid: Xid,
    by: Option<Position>,
    time: Timestamp,
    late: bool,
    journal: &mut Builder,
) {
    let previous = journal.state().last_link(xid);
    journal.push_event(Event::SubAbort {
        xid,
        subxid,
        previous,
        by,
        time,
        late,
    });
}

fn commit(
    xid: Xid,
    Ending { lsn, end, time }: Ending,
    sent: Timestamp,
    journal: &mut Builder,
) -> Result<()> {
    let journal_state = journal.state();
    if journal_state.position.covers(lsn) {
        return Err(diverged(format!(
            "it sent a commit at {lsn}, before {}",
            journal_state.position
        )));
    }
    journal.push_event(Event::Commit(Commit {
        xid,
        lsn,
        end,
        time,
        sent,
        previous: journal_state.commit_end,
        last: journal_state.last_link(xid),
    }));
    Ok(())
}

fn prepare(xid: Xid, gid: String, ending: Ending, journal: &mut Builder) {
    journal.push_event(Event::Prepare {
        xid,
        gid,
        lsn: ending.lsn,
        end: ending.end,
        time: ending.time,
    });
}

/// Journals a keepalive's position, which may then be confirmed.
pub fn progress(position: Position, journal: &mut Builder) {
    if position > journal.state().position {
        journal.push_event(Event::Progress(position));
    }
}

fn out_of_order(lsn: Lsn, state: State) -> Error {
    diverged(format!(
        "its message at {lsn} does not belong in state {state:?}"
    ))
}

fn diverged(how: String) -> Error {
    Error::diverged(format!("the stream does not continue the journal: {how}"))
        .remedy("drop the slot with pg_drop_replication_slot, and start with `pgwake run --resync`")
}
