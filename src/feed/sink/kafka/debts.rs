//! What a destination's topics are owed besides the stream: fills, and then sweeps. Pure.

use std::collections::BTreeMap;

use crate::feed::gate::Gate;
use crate::feed::topic::TopicNames;
use crate::journal::{Destination, Extent, FillNeed, Membership, TableState, Work};
use crate::row::{Relation, TableOid, Type, oid};
use crate::types::{Position, TableName};

/// The types whose values are the same JSON in every format.
const PLAIN_TYPES: [u32; 8] = [
    oid::BOOL,
    oid::INT2,
    oid::INT4,
    oid::INT8,
    oid::TEXT,
    oid::VARCHAR,
    oid::BPCHAR,
    oid::UUID,
];

/// It is saved before the checkpoint, and taking an event into it twice changes nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Debts {
    /// `None` once every table is filled.
    pub need: Option<FillNeed>,
    pub gate: Gate,
    /// By topic. One that is done stays, since Kafka may lose its deletes.
    pub sweeps: BTreeMap<String, Sweep>,
}

/// The deletes that one topic is owed for rows that went while it missed changes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sweep {
    /// Once nothing is awaited, each row of `tables` has a record from here on.
    pub since: Position,
    /// It starts no sooner: the commit that ends a fill follows the event that says so.
    pub due_at: Position,
    pub tables: Vec<Swept>,
    /// Each partition's end at `since`, if the topic has records of another history, whose LSNs say
    /// nothing.
    pub foreign_ends: BTreeMap<i32, i64>,
    pub is_done: bool,
}

/// A table whose keys a sweep looks at.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Swept {
    /// As the old records have it.
    pub name: TableName,
    /// `TableOid::NONE` if no table has that name any more.
    pub oid: TableOid,
    pub awaits: Awaited,
    /// A key of it can be compared with one in another format, or it has no rows here at all.
    pub is_comparable: bool,
}

/// What must send all of a table's rows before its sweep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Awaited {
    Nothing,
    Fill,
    /// The backfill that follows a gap in the stream.
    Backfill,
    /// That has begun.
    BackfillEnd,
}

/// What Kafka is told of the debts with each checkpoint, for another directory of this journal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shortfall {
    /// A fill or a sweep is not done, or a topic has a gap.
    pub is_owed: bool,
    /// As in `Attachment`.
    pub encoding: String,
    pub mixed_before: Position,
}

impl Swept {
    pub fn new(name: &TableName, oid: TableOid, awaits: Awaited) -> Self {
        Self {
            name: name.clone(),
            oid,
            awaits,
            is_comparable: true,
        }
    }

    /// Follows the table's state, and says whether it is still to be swept.
    fn follow(&mut self, table: &TableState, job_done: bool, is_filled: bool) -> bool {
        let job = table.job.as_ref();
        let job = job.filter(|job| job.reaches_feed_whole() && table.topic.behind.is_none());
        self.awaits = match (self.awaits, job.map(|job| job.work)) {
            _ if table.membership == Membership::Dropped => {
                (self.awaits, self.oid) = (Awaited::Nothing, TableOid::NONE);
                return true;
            }
            // Nothing sends its rows, so all would look deleted.
            _ if matches!(table.membership, Membership::Left | Membership::Excluded) => {
                return false;
            }
            (Awaited::Fill, _) if is_filled => Awaited::Nothing,
            (same @ (Awaited::Fill | Awaited::Nothing), _) => same,
            (Awaited::BackfillEnd, Some(Work::Backfill(_))) if job_done => Awaited::Nothing,
            // A comparison with a store has sent the deletes.
            (_, Some(Work::Repair)) if job_done => return false,
            (_, Some(Work::Backfill(None))) => Awaited::BackfillEnd,
            (same, Some(Work::Backfill(Some(_)))) => same,
            (_, None | Some(Work::Repair)) => Awaited::Backfill,
        };
        if self.awaits != Awaited::Nothing {
            return true;
        }
        let shape = table.shape.as_deref();
        self.is_comparable = shape.is_some_and(has_plain_key);
        table.membership == Membership::Published
            && shape.is_none_or(|shape| !shape.record_key.is_empty())
    }
}

fn has_plain_key(shape: &Relation) -> bool {
    let mut types = (shape.record_key.iter()).map(|index| &shape.columns[*index].ty);
    types.all(|ty| match ty {
        Type::Builtin(oid) => PLAIN_TYPES.contains(oid),
        other => matches!(other, Type::Enum(_)),
    })
}

impl Sweep {
    /// Whether it is owed, and waits for no table.
    pub fn is_ready(&self) -> bool {
        !self.is_done && (self.tables.iter()).all(|table| table.awaits == Awaited::Nothing)
    }
}

impl Debts {
    pub fn is_owed(&self) -> bool {
        self.need.is_some() || self.sweeps.values().any(|sweep| !sweep.is_done)
    }

    /// Takes note of a table's state, which the journal has at `at`. Says whether that has ended
    /// its fill, or moved a sweep on.
    pub fn observe(&mut self, table: &TableState, job_done: bool, at: Position) -> bool {
        // The fill of one that has left stays owed in the journal, for its return.
        let is_filled = self
            .need
            .as_mut()
            .is_some_and(|need| match table.membership {
                Membership::Left | Membership::Excluded => need.tables.remove(&table.oid),
                _ => need.note(Destination::Feed, table),
            });
        if is_filled {
            self.need.take_if(|need| need.tables.is_empty());
            self.gate.open(table.oid, at);
        }
        let mut has_moved = is_filled;
        for sweep in self.sweeps.values_mut() {
            let due_at = &mut sweep.due_at;
            sweep.tables.retain_mut(|swept| {
                if swept.oid != table.oid || swept.awaits == Awaited::Nothing {
                    return true;
                }
                let before = swept.awaits;
                let stays = swept.follow(table, job_done, is_filled);
                if !stays || swept.awaits != before {
                    has_moved = true;
                    *due_at = Position(at.0 + 1).max(*due_at);
                }
                stays
            });
        }
        self.sweeps.retain(|_, sweep| !sweep.tables.is_empty());
        has_moved
    }

    /// Owes the table's `topic` a sweep, if its fill is to end in one.
    pub fn owe_sweep_after_fill(&mut self, topic: &str, table: &TableState) {
        let fill = &table.fills.feed;
        if (fill.owed.as_ref()).is_none_or(|owed| owed.extent != Extent::Swept) {
            return;
        }
        let swept = Swept::new(&table.fingerprint.name, table.oid, Awaited::Backfill);
        let is_ours = |other: &Swept| other.oid == table.oid;
        let is_live = |other: &Swept| !is_ours(other) && other.oid != TableOid::NONE;
        match self.sweeps.get_mut(topic) {
            Some(sweep) if sweep.since >= fill.ordered_at && sweep.tables.iter().any(is_ours) => {}
            // The others are not sent again, so `since` must stay.
            Some(sweep) if !sweep.is_done && sweep.tables.iter().any(is_live) => {
                if !sweep.tables.iter().any(is_ours) {
                    sweep.tables.push(swept);
                }
            }
            _ => _ = self.owe_sweep(topic, fill.ordered_at, vec![swept]),
        }
    }

    /// Owes `topic` a sweep of these tables, in place of any earlier one.
    pub fn owe_sweep(
        &mut self,
        topic: &str,
        since: Position,
        mut tables: Vec<Swept>,
    ) -> &mut Sweep {
        let sweep = self.sweeps.entry(topic.into()).or_default();
        let earlier = std::mem::take(&mut sweep.tables);
        let is_kept = |old: &Swept| !sweep.is_done && tables.iter().all(|new| new.name != old.name);
        // A table that is not sent again has no records after the new `since`.
        let is_gone = |old: &Swept| old.oid == TableOid::NONE;
        let kept = earlier
            .into_iter()
            .filter(|old| is_kept(old) && is_gone(old));
        let kept: Vec<Swept> = kept.collect();
        tables.extend(kept);
        (sweep.since, sweep.due_at, sweep.tables) = (since, since, tables);
        sweep.is_done = false;
        sweep
    }

    /// Forgets the tables that go to another topic by now. Their rows would all look deleted.
    pub fn keep_topics_of(&mut self, names: &TopicNames) {
        self.sweeps.retain(|topic, sweep| {
            sweep.tables.retain(|table| names.of(&table.name) == *topic);
            !sweep.tables.is_empty()
        });
    }

    /// For a topic whose offsets are no longer the same. It may also have lost its deletes.
    pub fn doubt(&mut self, topic: &str) {
        if let Some(sweep) = self.sweeps.get_mut(topic) {
            sweep.foreign_ends.clear();
            sweep.is_done = false;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::journal::{Audience, Job};
    use crate::row::Fingerprint;

    #[test]
    fn a_sweep_after_a_gap_waits_for_a_backfill_that_sends_consumers_every_row() {
        let table = |work, audience| TableState {
            job: Some(Job {
                audience,
                ..Job::new(work, "")
            }),
            shape: Some(Arc::new(Relation::example())),
            ..TableState::new(TableOid(1), Fingerprint::example())
        };
        let after = |state: TableState| {
            let mut debts = Debts::default();
            let swept = Swept::new(&state.fingerprint.name, state.oid, Awaited::Backfill);
            debts.owe_sweep("t", Position(5), vec![swept]);
            debts.observe(&state, false, Position(6));
            assert!(!debts.sweeps.values().any(Sweep::is_ready));
            debts.observe(&state, true, Position(7));
            let sweep = debts.sweeps.remove("t")?;
            Some(sweep.is_ready().then_some(sweep.due_at))
        };
        let backfill = Work::Backfill(None);
        assert_eq!(
            after(table(backfill, Audience::All)),
            Some(Some(Position(8)))
        );
        assert_eq!(after(table(backfill, Audience::Store)), Some(None));
        assert_eq!(after(table(Work::Repair, Audience::All)), None);
        let left = TableState {
            membership: Membership::Left,
            ..table(backfill, Audience::All)
        };
        assert_eq!(after(left), None);
    }
}
