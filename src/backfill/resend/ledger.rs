//! What a table's consumers are still owed after each kind of step. Pure.

use crate::backfill::consumers::Consumers;
use crate::journal::{Clearance, GoneKeys, Job, Resend, TableState, TopicState, Work};
use crate::row::Relation;
use crate::types::Position;

/// The reason of what `pgwake backfill` starts.
pub const REQUESTED: &str = "it is being backfilled";

/// Why so many `rows` of this shape may not be sent again unasked, if they may not.
pub fn refusal(consumers: &Consumers, shape: &Relation, rows: u64) -> Option<String> {
    if consumers.is_over_limit(rows) {
        Some("it has more rows than --resend-limit".into())
    } else if rows > 0 && shape.record_key.is_empty() && !consumers.sends_truncates {
        Some("without a key or --truncate-events its rows would be doubled".into())
    } else {
        None
    }
}

/// Nothing is sent. Deletes stay owed, and with them the rows that must follow them.
pub fn withheld(table: &TableState, reason: String) -> TableState {
    let mut table = table.clone();
    let topic = &mut table.topic;
    topic.behind = Some(reason);
    match topic.gone.is_empty() {
        true => topic.resend = None,
        false => topic.clearance = Clearance::Withheld,
    }
    table
}

/// With no feed, nothing is owed.
pub fn forgiven(table: &TableState) -> TableState {
    let mut table = table.clone();
    let topic = &mut table.topic;
    topic.gone.clear();
    topic.resend = None;
    topic.clearance = Clearance::Limited;
    table
}

/// `pgwake backfill` has asked for all that is owed.
pub fn requested(table: &TableState) -> TableState {
    let mut table = table.clone();
    let topic = &mut table.topic;
    topic.behind = None;
    let has_deletes = !topic.gone.is_empty();
    topic.clearance = match has_deletes {
        true => Clearance::Requested,
        false => Clearance::Limited,
    };
    topic.resend = has_deletes.then(|| Resend {
        reason: REQUESTED.into(),
        after: None,
    });
    table
}

/// The resend is left to a backfill, whose rows are then for everyone.
pub fn as_backfill(table: &TableState, reason: &str) -> TableState {
    let mut table = table.clone();
    table.job = Some(Job::new(Work::Backfill(None), reason));
    table.topic.resend = None;
    table.topic.clearance = Clearance::Limited;
    table
}

/// A job has sent consumers every row. That does not do for a resend if deletes by another key are
/// still to come, since the rows must follow those.
pub fn note_all_sent(table: &mut TableState) {
    let has_other_key = |gone: &GoneKeys| {
        let now = table.shape.as_ref();
        now.is_some_and(|now| now.name == gone.shape.name && !has_key_of(now, &gone.shape))
    };
    let topic = &mut table.topic;
    if topic.gone.is_empty() {
        topic.clearance = Clearance::Limited;
    }
    if topic.clearance == Clearance::Limited && !topic.gone.iter().any(has_other_key) {
        topic.resend = None;
    }
}

/// Whether a record of one could have the same key as a record of the other.
pub fn has_key_of(one: &Relation, other: &Relation) -> bool {
    let theirs = other.record_key_columns().map(|column| &column.name);
    one.record_key_columns()
        .map(|column| &column.name)
        .eq(theirs)
}

/// The deletes for `sent` are journaled, as of `position`. If the table `has_new_need` since they
/// were gathered, a window may have grown, and only the part that they covered is taken off.
pub fn note_deleted(
    topic: &mut TopicState,
    sent: &[GoneKeys],
    position: Position,
    has_new_need: bool,
) {
    topic.gone.retain_mut(|owed| {
        let covers = |sent: &&GoneKeys| sent.shape == owed.shape && sent.from <= owed.from;
        let Some(sent) = sent.iter().find(covers) else {
            return true;
        };
        owed.from = sent.to.unwrap_or(position);
        has_new_need && owed.to.is_none_or(|to| to > owed.from)
    });
    if topic.gone.is_empty() && topic.resend.is_none() {
        topic.clearance = Clearance::Limited;
    }
}

#[test]
fn a_window_that_grew_during_its_deletes_keeps_its_new_part() {
    let gone = |from, to: Option<u64>| GoneKeys {
        shape: Relation::example().into(),
        from: Position(from),
        to: to.map(Position),
    };
    for (sent, owed, has_new_need, left) in [
        (gone(1, Some(2)), gone(1, Some(2)), true, None),
        (
            gone(1, Some(2)),
            gone(1, Some(9)),
            true,
            Some(gone(2, Some(9))),
        ),
        (
            gone(2, Some(3)),
            gone(1, Some(9)),
            true,
            Some(gone(1, Some(9))),
        ),
        (gone(1, None), gone(1, None), false, None),
        (gone(1, None), gone(1, None), true, Some(gone(5, None))),
    ] {
        let mut topic = TopicState::default();
        topic.add_gone(owed);
        note_deleted(&mut topic, &[sent], Position(5), has_new_need);
        assert_eq!(topic.gone, Vec::from_iter(left));
    }
}
