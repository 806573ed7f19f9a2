//! Turns a committed transaction's changes into numbered events.

use std::sync::Arc;

use tracing::warn;

use super::change_event::{
    Boundary, ChangeEvent, EventOrder, LogicalMessage, Operation, Origin, OtherKey, Provenance,
    RowChange, SnapshotPlace,
};
use super::counts::EventCounts;
use crate::journal::{Change, Commit, Op};
use crate::row::{Cell, Relation, Tuple, fill_unchanged};
use crate::types::{Lsn, Result, TableName};

/// Takes the events of an `EventBuilder`.
pub trait EventConsumer {
    /// Whether it wants this table's events now, or with `None`, those of no table. The rest are
    /// still counted, so that a filter or a restart changes no event's numbers.
    fn wants(&self, table: Option<&TableName>) -> bool;

    /// The feed has reached a table, which may have no rows and so no events.
    fn declare(&mut self, relation: &Arc<Relation>) -> Result<()>;

    fn consume(&mut self, event: &ChangeEvent<'_>) -> Result<()>;
}

/// Which of the optional events to make.
pub struct EventOptions {
    pub truncates: bool,
    /// A BEGIN and an END for each transaction, and its events' numbers.
    pub transaction_boundaries: bool,
}

/// Makes the events of one transaction at a time. It must see every change from the transaction's
/// first on, since the numbering and the snapshot places depend on all that came before.
pub struct EventBuilder {
    sends_truncates: bool,
    /// Only with the transaction topic.
    counts: Option<EventCounts>,
    /// The number of events in the transaction so far. A key change is two.
    ordinal: u64,
    origin: Option<Origin>,
    held: Option<HeldRead>,
}

/// A row of the first copy. Its event says whether it is the last of its table, so it is held
/// until the next row comes.
struct HeldRead {
    relation: Arc<Relation>,
    lsn: Lsn,
    tuple: Vec<u8>,
    is_first_in_table: bool,
}

/// Where a change was made.
#[derive(Clone, Copy)]
struct Site<'a> {
    commit: &'a Commit,
    relation: &'a Arc<Relation>,
    lsn: Lsn,
}

/// The rows of a `RowChange` that has yet to be numbered.
#[derive(Clone, Copy, Default)]
struct Images<'a> {
    before: Option<&'a [Cell<'a>]>,
    after: Option<&'a [Cell<'a>]>,
    other_key: Option<OtherKey<'a>>,
}

impl<'a> Images<'a> {
    fn before(row: &'a [Cell<'a>]) -> Self {
        Self {
            before: Some(row),
            ..Self::default()
        }
    }

    fn after(row: &'a [Cell<'a>]) -> Self {
        Self {
            after: Some(row),
            ..Self::default()
        }
    }
}

impl EventBuilder {
    pub fn new(options: &EventOptions) -> Self {
        Self {
            sends_truncates: options.truncates,
            counts: options.transaction_boundaries.then(EventCounts::default),
            ordinal: 0,
            origin: None,
            held: None,
        }
    }

    pub fn begin_transaction(&mut self) {
        self.ordinal = 0;
        self.origin = None;
        self.held = None;
        self.counts.iter_mut().for_each(EventCounts::clear);
    }

    pub fn end_transaction(&mut self, commit: &Commit, out: &mut impl EventConsumer) -> Result<()> {
        if let Some(held) = self.held.take() {
            self.release(commit, &held, SnapshotPlace::Last, out)?;
        }
        match &self.counts {
            Some(counts) if !counts.is_empty() && out.wants(None) => {
                out.consume(&ChangeEvent::Transaction(commit, counts.end()))
            }
            _ => Ok(()),
        }
    }

    /// Takes the transaction's next change, which gives any number of events.
    pub fn push(
        &mut self,
        commit: &Commit,
        relation: &Arc<Relation>,
        change: Change<'_>,
        out: &mut impl EventConsumer,
    ) -> Result<()> {
        let site = Site {
            commit,
            relation,
            lsn: change.lsn,
        };
        let columns = relation.columns.len();
        match change.op {
            Op::Declare | Op::DeleteOlderThan(_) => out.declare(relation),
            Op::Reshape => Ok(()),
            Op::Read(row) => self.hold(site, row, out),
            Op::Insert(new) => {
                let new = new.cells(columns)?;
                self.row(site, Operation::Create, Images::after(&new), out)
            }
            Op::Update { old, new } => {
                let old = old.map(|old| old.cells(columns)).transpose()?;
                let mut new = new.cells(columns)?;
                fill_unchanged(&mut new, old.as_deref().unwrap_or_default());
                self.update(site, old.as_deref(), &new, out)
            }
            Op::Delete(old) => {
                let old = old.cells(columns)?;
                self.row(site, Operation::Delete, Images::before(&old), out)
            }
            Op::Reconcile { row, rows, had } => {
                self.reconcile(site, &row.cells(columns)?, rows, had, out)
            }
            Op::Truncate => self.truncate(site, !commit.has_wal_record(), out),
            Op::Dropped => self.truncate(site, false, out),
            Op::Message {
                prefix, content, ..
            } => self.message(site, prefix, content, out),
            Op::Origin { name, lsn } => {
                let name = name.into();
                self.origin = Some(Origin { name, lsn });
                Ok(())
            }
        }
    }

    fn update(
        &mut self,
        site: Site<'_>,
        old: Option<&[Cell<'_>]>,
        new: &[Cell<'_>],
        out: &mut impl EventConsumer,
    ) -> Result<()> {
        let key = &site.relation.record_key;
        let has_other_key = |old: &&[Cell<'_>]| key.iter().any(|&index| old[index] != new[index]);
        let Some(old) = old.filter(has_other_key) else {
            let images = Images {
                before: old,
                ..Images::after(new)
            };
            return self.row(site, Operation::Update, images, out);
        };
        // The two keys may be on different partitions, and compaction must drop the old one.
        let deleted = Images {
            other_key: Some(OtherKey::New(new)),
            ..Images::before(old)
        };
        let created = Images {
            other_key: Some(OtherKey::Old(old)),
            ..Images::after(new)
        };
        self.row(site, Operation::Delete, deleted, out)?;
        self.row(site, Operation::Create, created, out)
    }

    /// Brings a consumer that `had` so many copies of `row` to have `rows` of them. With a key, a
    /// read replaces the consumer's row; without one, each read adds a copy.
    fn reconcile(
        &mut self,
        site: Site<'_>,
        row: &[Cell<'_>],
        rows: u64,
        had: u64,
        out: &mut impl EventConsumer,
    ) -> Result<()> {
        let (reads, deletes) = if site.relation.key.is_empty() {
            (rows.saturating_sub(had), had.saturating_sub(rows))
        } else if rows == 0 {
            (0, had.min(1))
        } else {
            (rows, 0)
        };
        let read = Operation::Read(SnapshotPlace::Backfill);
        (0..reads).try_for_each(|_| self.row(site, read, Images::after(row), out))?;
        (0..deletes).try_for_each(|_| self.row(site, Operation::Delete, Images::before(row), out))
    }

    /// One that is not sent still takes an ordinal, so that the setting renumbers no other event.
    /// The one that `opens_copy` of a keyless table is always sent, or every row would be doubled.
    fn truncate(
        &mut self,
        site: Site<'_>,
        opens_copy: bool,
        out: &mut impl EventConsumer,
    ) -> Result<()> {
        if self.sends_truncates || (opens_copy && site.relation.record_key.is_empty()) {
            return self.row(site, Operation::Truncate, Images::default(), out);
        }
        if out.wants(Some(&site.relation.name)) {
            warn!(
                "{} was emptied at {}; consumers get a truncate event only with --truncate-events",
                site.relation.name, site.lsn
            );
        }
        self.ordinal += 1;
        Ok(())
    }

    /// Holds `row`, and releases the row that was held until now.
    fn hold(&mut self, site: Site<'_>, row: Tuple<'_>, out: &mut impl EventConsumer) -> Result<()> {
        let mut tuple = Vec::new();
        let mut is_first_in_table = true;
        if let Some(held) = self.held.take() {
            is_first_in_table = held.relation.oid != site.relation.oid;
            let place = if self.ordinal == 0 {
                SnapshotPlace::First
            } else if is_first_in_table {
                SnapshotPlace::LastInTable
            } else if held.is_first_in_table {
                SnapshotPlace::FirstInTable
            } else {
                SnapshotPlace::Middle
            };
            self.release(site.commit, &held, place, out)?;
            tuple = held.tuple;
        }
        row.bytes().clone_into(&mut tuple);
        self.held = Some(HeldRead {
            relation: site.relation.clone(),
            lsn: site.lsn,
            tuple,
            is_first_in_table,
        });
        Ok(())
    }

    fn release(
        &mut self,
        commit: &Commit,
        held: &HeldRead,
        place: SnapshotPlace,
        out: &mut impl EventConsumer,
    ) -> Result<()> {
        let site = Site {
            commit,
            relation: &held.relation,
            lsn: held.lsn,
        };
        let row = Tuple::from_bytes(&held.tuple).cells(held.relation.columns.len())?;
        self.row(site, Operation::Read(place), Images::after(&row), out)
    }

    fn row(
        &mut self,
        site: Site<'_>,
        operation: Operation,
        images: Images<'_>,
        out: &mut impl EventConsumer,
    ) -> Result<()> {
        let source = self.number(site, out)?;
        if !out.wants(Some(&site.relation.name)) {
            return Ok(());
        }
        out.consume(&ChangeEvent::Row(RowChange {
            source,
            relation: site.relation,
            operation,
            before: images.before,
            after: images.after,
            other_key: images.other_key,
        }))
    }

    fn message(
        &mut self,
        site: Site<'_>,
        prefix: &str,
        content: &[u8],
        out: &mut impl EventConsumer,
    ) -> Result<()> {
        let source = self.number(site, out)?;
        if !out.wants(None) {
            return Ok(());
        }
        out.consume(&ChangeEvent::Message(LogicalMessage {
            source,
            prefix,
            content,
        }))
    }

    /// Gives the next event its place in the transaction.
    fn number<'a>(
        &'a mut self,
        site: Site<'a>,
        out: &mut impl EventConsumer,
    ) -> Result<Provenance<'a>> {
        let order = self.count(site, out)?;
        let ordinal = self.ordinal;
        self.ordinal += 1;
        Ok(Provenance {
            commit: site.commit,
            lsn: site.lsn,
            ordinal,
            origin: self.origin.as_ref(),
            order,
        })
    }

    /// Counts the next event for the transaction topic, which gets a BEGIN before the first. The
    /// first copy and a message outside any transaction are not counted.
    fn count(
        &mut self,
        site: Site<'_>,
        out: &mut impl EventConsumer,
    ) -> Result<Option<EventOrder>> {
        let Some(counts) = self.counts.as_mut().filter(|_| site.commit.xid.is_normal()) else {
            return Ok(None);
        };
        if counts.is_empty() && out.wants(None) {
            // The source gives BEGIN no LSN if an origin follows it.
            let lsn = self.origin.as_ref().map_or(site.lsn, |_| Lsn(0));
            out.consume(&ChangeEvent::Transaction(site.commit, Boundary::Begin(lsn)))?;
        }
        Ok(Some(counts.count(site.relation)))
    }
}
