//! Lets a backfill or a repair write into the journal, between two of the stream's transactions.

use std::sync::Arc;

use tokio::sync::mpsc;

use crate::journal::{Audience, Builder, Change, ChunkKind, Commit, Event, Op, Sighted};
use crate::row::{Relation, TableOid};
use crate::types::{Lsn, Position, Timestamp, Xid};

/// A request for an opening. It is dropped if the connection is lost first, since the source may
/// then have lost what was read from it.
pub struct Insertion {
    /// The stream must have come this far.
    pub after: Position,
    pub write: Box<dyn FnOnce(Opening<'_>) + Send>,
}

/// Capture's end of the channel on which insertions arrive.
pub type Insertions = mpsc::Receiver<Insertion>;

/// A place in the journal for one transaction. Every commit before `lsn` is durable, and the stream
/// has none at `lsn`. Capture stands still until the opening is used or dropped.
pub struct Opening<'a> {
    pub journal: &'a mut Builder,
    pub lsn: Lsn,
    pub time: Timestamp,
    /// What the next poll is to know of this transaction.
    pub sighted: Vec<(TableOid, Sighted)>,
}

impl Opening<'_> {
    #[cfg(test)]
    pub fn push(&mut self, relation: &Arc<Relation>, op: Op<'_>) {
        self.push_for(Audience::All, relation, op);
    }

    pub fn push_for(&mut self, audience: Audience, relation: &Arc<Relation>, op: Op<'_>) {
        let change = Change {
            audience,
            ..Change::new(self.lsn, op)
        };
        self.journal.push_change(relation, change);
    }

    /// Commits the changes that were pushed as a transaction of `xid`. A reader that has passed it
    /// has passed `events` too.
    pub fn commit(self, xid: Xid, events: impl IntoIterator<Item = Event>) {
        let Self {
            journal,
            lsn,
            time,
            sighted,
        } = self;
        let end = Position(lsn.0 + 1);
        journal.close_chunk(xid, ChunkKind::Ordinary(lsn));
        let sighted =
            (sighted.into_iter()).map(|(table, what)| Event::Sighted { xid, table, what });
        sighted
            .chain(events)
            .for_each(|event| journal.push_event(event));
        let previous = journal.state().commit_end;
        let last = journal.state().last_link(xid);
        journal.push_event(Event::Commit(Commit {
            xid,
            lsn,
            end,
            time,
            sent: time,
            previous,
            last,
        }));
    }
}
