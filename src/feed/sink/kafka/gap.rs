//! Changes that a topic has lost and the feed cannot send again, and the backfill that makes up for
//! them.

use std::collections::BTreeMap;

use crate::journal::{TableState, Work};
use crate::row::TableOid;
use crate::types::{Position, TableName};

/// A range of commits that one topic lacks, until each of its tables has been backfilled.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gap {
    /// What is missing was committed at `from` or later, and before `to`.
    pub from: Position,
    pub to: Position,
    /// The tables that have not been backfilled since.
    pub(in crate::feed) behind: BTreeMap<TableOid, Behind>,
}

/// A table that waits for a backfill.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::feed) struct Behind {
    pub name: TableName,
    /// The feed has passed the start of a backfill. One that was already under way does not count:
    /// its first rows may be among the lost.
    pub is_being_backfilled: bool,
}

impl Gap {
    /// A gap over `range`, merged with an `earlier` one of the same topic.
    pub(super) fn new(
        range: std::ops::Range<Position>,
        tables: &BTreeMap<TableOid, TableName>,
        earlier: Option<&Self>,
    ) -> Self {
        let behind = |name: &TableName| Behind {
            name: name.clone(),
            is_being_backfilled: false,
        };
        Self {
            from: earlier.map_or(range.start, |earlier| earlier.from.min(range.start)),
            to: earlier.map_or(range.end, |earlier| earlier.to.max(range.end)),
            behind: tables
                .iter()
                .map(|(oid, name)| (*oid, behind(name)))
                .collect(),
        }
    }

    pub fn tables(&self) -> impl Iterator<Item = &TableName> {
        self.behind.values().map(|table| &table.name)
    }

    /// Takes the table off the list, and says whether it was the last one there.
    pub(super) fn remove_is_last(&mut self, oid: TableOid) -> bool {
        self.behind.remove(&oid).is_some() && self.behind.is_empty()
    }

    /// Follows a table's job through the journal, and says whether that has closed the gap. A
    /// resend passes old backfills again, and those that began before the gap's end do not count.
    pub(super) fn is_closed_by(
        &mut self,
        table: &TableState,
        job_is_done: bool,
        at: Position,
    ) -> bool {
        let Some(behind) = self.behind.get_mut(&table.oid) else {
            return false;
        };
        let job = table.job.as_ref();
        let job = job.filter(|job| job.reaches_feed_whole());
        match job.map(|job| job.work) {
            // Its rows may have gone to the store alone.
            _ if table.topic.behind.is_some() => behind.is_being_backfilled = false,
            _ if job_is_done && behind.is_being_backfilled => {
                return self.remove_is_last(table.oid);
            }
            Some(Work::Backfill(None)) => behind.is_being_backfilled = at >= self.to,
            Some(Work::Backfill(Some(_))) => {}
            None | Some(Work::Repair) => behind.is_being_backfilled = false,
        }
        false
    }

    /// What is missing from `topic`, and the remedy.
    pub fn describe(&self, topic: &str) -> String {
        let Self { from, to, .. } = self;
        let commands: Vec<String> = self.tables().map(backfill_command).collect();
        let remedy = if commands.is_empty() {
            "no backfill restores them, and this notice ends when pgwake is restarted".into()
        } else {
            format!("run {}", commands.join(" and "))
        };
        format!(
            "topic {topic} is behind: Kafka has lost its records from {from} up to {to}; {remedy}"
        )
    }
}

/// The command that brings a table's topic up to date, as a shell takes it.
pub fn backfill_command(table: &TableName) -> String {
    let name = table.to_string().replace('\'', "'\\''");
    format!("`pgwake backfill '{name}'`")
}

#[test]
fn only_a_backfill_that_began_after_the_gap_closes_it() {
    use crate::journal::Job;
    use crate::row::Fingerprint;

    let name: TableName = "t".parse().unwrap();
    let table = |work| TableState {
        job: Some(Job::new(work, "")),
        ..TableState::new(TableOid(1), Fingerprint::example())
    };
    let mut gap = Gap::new(
        Position(10)..Position(20),
        &[(TableOid(1), name)].into(),
        None,
    );
    for (work, began, closes) in [
        (Work::Backfill(None), 5, false),
        (Work::Repair, 25, false),
        (Work::Backfill(None), 20, true),
    ] {
        assert!(!gap.is_closed_by(&table(work), false, Position(began)));
        assert_eq!(
            gap.is_closed_by(&table(work), true, Position(30)),
            closes,
            "{work:?} at {began}"
        );
    }
}
