//! Which of the journal's changes a destination that did not start with it must not get. Pure.
//!
//! The answer depends only on a change's place, so a resend withholds what the live feed did.

use std::collections::BTreeMap;

use crate::journal::{Commit, Op};
use crate::row::{Relation, TableOid};
use crate::types::{Lsn, Position};

/// A place among the source's commits, which means the same in any journal of that source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reached {
    /// Every commit before this.
    pub position: Position,
    /// And so many changes of the commit whose LSN is `position` itself, if there is one.
    pub changes_done: u64,
}

/// One change on its way to the feed.
#[derive(Clone, Copy)]
pub struct Passing<'a> {
    pub commit: &'a Commit,
    /// How many of the transaction's changes came before it. Its origin does not count, since the
    /// source sends that only if it does not stream the transaction.
    pub nth: u64,
    pub relation: &'a Relation,
    pub op: Op<'a>,
}

/// What becomes of a change. One that is not sent still takes its ordinal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Passage {
    Open,
    /// Its table's topic does not get it.
    Withheld,
    /// An earlier journal has sent it, with its transaction's BEGIN.
    Sent,
}

/// The changes that one destination does not get.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Gate {
    /// What the topics had from an earlier journal.
    pub inherited: Reached,
    /// The tables with a new topic and perhaps no key, each with the commit at which that topic
    /// opens, once it is known. A keyless fill is a truncate and then all rows. A sink that has no
    /// table yet fails at a truncate, and without it the rows streamed earlier would be doubled,
    /// so neither is sent.
    pub opens_at: BTreeMap<TableOid, Option<Lsn>>,
}

impl Gate {
    /// Judges a change. Also says whether that has opened a topic.
    pub fn admit(&mut self, change: Passing<'_>) -> (Passage, bool) {
        let Passing { commit, .. } = change;
        let Reached {
            position,
            changes_done,
        } = self.inherited;
        let is_split = commit.lsn == position.first_uncovered() && commit.has_wal_record();
        if position.covers(commit.lsn) || (is_split && change.nth < changes_done) {
            return (Passage::Sent, false);
        }
        let Some(opens_at) = self.opens_at.get_mut(&change.relation.oid) else {
            return (Passage::Open, false);
        };
        let opens_copy = change.op == Op::Truncate && !commit.has_wal_record();
        let has_opened = opens_at.is_none() && (opens_copy || !change.relation.key.is_empty());
        if has_opened {
            *opens_at = Some(commit.lsn);
        }
        let passage = match *opens_at {
            Some(lsn) if commit.lsn > lsn || (commit.lsn == lsn && !opens_copy) => Passage::Open,
            _ => Passage::Withheld,
        };
        (passage, has_opened)
    }

    /// Opens a table's topic from `at` on, unless it is open: nothing more is to be waited for.
    pub fn open(&mut self, oid: TableOid, at: Position) {
        if let Some(opens_at) = self.opens_at.get_mut(&oid) {
            opens_at.get_or_insert(at.first_uncovered());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::row::Tuple;
    use crate::types::{Timestamp, Xid};

    /// A commit of the source's is 10 bytes long, and a fill's 1.
    fn judge(gate: &mut Gate, (lsn, bytes): (u64, u64), nth: u64, op: Op<'_>) -> Passage {
        let commit = Commit {
            xid: Xid(9),
            lsn: Lsn(lsn),
            end: Position(lsn + bytes),
            time: Timestamp(0),
            sent: Timestamp(0),
            previous: None,
            last: None,
        };
        let relation = Relation {
            key: Vec::new(),
            ..Relation::example()
        };
        let change = Passing {
            commit: &commit,
            nth,
            relation: &relation,
            op,
        };
        gate.admit(change).0
    }

    #[test]
    fn a_keyless_topic_opens_after_its_fills_truncate_and_a_second_pass_agrees() {
        let row = Op::Insert(Tuple::from_bytes(&[]));
        let mut gate = Gate::default();
        gate.opens_at.insert(Relation::example().oid, None);
        for _ in 0..2 {
            for (commit, op, wanted) in [
                ((10, 10), row, Passage::Withheld),
                ((20, 10), Op::Truncate, Passage::Withheld),
                ((30, 1), row, Passage::Withheld),
                ((40, 1), Op::Truncate, Passage::Withheld),
                ((40, 1), row, Passage::Open),
                ((50, 1), Op::Truncate, Passage::Open),
            ] {
                assert_eq!(judge(&mut gate, commit, 0, op), wanted, "{commit:?} {op:?}");
            }
        }
    }

    #[test]
    fn a_count_of_changes_applies_only_to_the_commit_that_was_split() {
        let mut gate = Gate::default();
        (gate.inherited.position, gate.inherited.changes_done) = (Position(20), 2);
        for (commit, nth, wanted) in [
            ((10, 10), 5, Passage::Sent),
            ((20, 10), 1, Passage::Sent),
            ((20, 10), 2, Passage::Open),
            ((20, 1), 0, Passage::Open),
            ((30, 10), 0, Passage::Open),
        ] {
            assert_eq!(judge(&mut gate, commit, nth, Op::Truncate), wanted);
        }
    }
}
