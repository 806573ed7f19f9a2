//! Conversions between the journal's working state and the stored one.

use std::sync::Arc;

use super::{v1, v2};
use crate::journal::change::Audience;
use crate::journal::destination::{Excerpt, Extent, Fill, Fills, Owed};
use crate::journal::fill::FillNeed;
use crate::journal::masked::{Coverage, Exposure, MaskStamp, Masked};
use crate::journal::sighting::{Sighted, Sighting};
use crate::journal::state::{JournalState, Unfinished, UnfinishedCopy};
use crate::journal::table_state::{
    Clearance, GoneKeys, Job, Membership, Pages, Resend, TableState, TopicState, Work,
};
use crate::row::{self, Relation};
use crate::types::Position;
use crate::types::format::{convert_all, convert_both_ways, convert_fields, convert_values};

convert_fields!(Pages, v1::Pages, { done, all, xmin, began });
convert_fields!(Coverage, v2::Coverage, { tables, names, shapes, unrelated, positions });
convert_fields!(MaskStamp, v2::MaskStamp, { mask, revision, laxity, table });
convert_fields!(Exposure, v2::Exposure, { time, ended_at });
convert_fields!(Resend, v2::Resend, { reason, after });
convert_fields!(GoneKeys, v2::GoneKeys, { shape, from, to });
convert_fields!(Sighting, v2::Sighting, { what, xid, from, to });
convert_fields!(Excerpt, v2::Excerpt, { audience, condition });
convert_fields!(Owed, v2::Owed, { extent, reason });
convert_fields!(FillNeed, v2::FillNeed, { since, tables, extent, reason });

convert_both_ways!(Fills, v2::Fills, |fills| Self {
    feed: fills.feed.into(),
    store: fills.store.into(),
    excerpts: convert_all(fills.excerpts),
});

convert_both_ways!(Fill, v2::Fill, |fill| Self {
    ordered_at: fill.ordered_at,
    owed: fill.owed.map(Into::into),
});

convert_both_ways!(Extent, v2::Extent, |extent| match extent {
    Source::Differences => Self::Differences,
    Source::Swept => Self::Swept,
    Source::All => Self::All,
});

impl From<Arc<Relation>> for row::format::v2::Relation {
    fn from(shape: Arc<Relation>) -> Self {
        Arc::unwrap_or_clone(shape).into()
    }
}

impl From<row::format::v2::Relation> for Arc<Relation> {
    fn from(stored: row::format::v2::Relation) -> Self {
        Self::new(stored.into())
    }
}

convert_both_ways!(Sighted, v2::Sighted, |sighted| match sighted {
    Source::Shape(shape) => Self::Shape(shape.into()),
    Source::Leaf(oid) => Self::Leaf(oid),
    Source::Label(hash) => Self::Label(hash),
    Source::OldLabels => Self::OldLabels,
    Source::TopicEmptied => Self::TopicEmptied,
    Source::Skipped => Self::Skipped,
    Source::Truncate(shape) => Self::Truncate(shape.into()),
});

convert_both_ways!(TopicState, v2::TopicState, |topic| Self {
    gone: convert_all(topic.gone),
    resend: topic.resend.map(Into::into),
    behind: topic.behind,
    clearance: topic.clearance.into(),
    dropped_columns: topic.dropped_columns,
    is_empty: topic.is_empty,
});

convert_both_ways!(Clearance, v2::Clearance, |clearance| match clearance {
    Source::Limited => Self::Limited,
    Source::Withheld => Self::Withheld,
    Source::Requested => Self::Requested,
});

impl From<Membership> for v1::Membership {
    fn from(membership: Membership) -> Self {
        match membership {
            Membership::Published => Self::Published,
            Membership::Left | Membership::Excluded => Self::Left,
            Membership::Withdrawn => Self::Withdrawn,
            Membership::Dropped => Self::Dropped,
        }
    }
}

impl From<v1::Membership> for Membership {
    fn from(stored: v1::Membership) -> Self {
        match stored {
            v1::Membership::Published => Self::Published,
            v1::Membership::Left => Self::Left,
            v1::Membership::Withdrawn => Self::Withdrawn,
            v1::Membership::Dropped => Self::Dropped,
        }
    }
}

convert_both_ways!(Work, v1::Work, |work| match work {
    Source::Repair => Self::Repair,
    Source::Backfill(pages) => Self::Backfill(pages.map(Into::into)),
});

convert_both_ways!(UnfinishedCopy, v1::UnfinishedCopy, |copy| Self {
    mark: copy.mark.into(),
    snapshot: copy.snapshot.into(),
    last: copy.last.map(Into::into),
});

convert_both_ways!(Masked, v2::Masked, |masked| Self {
    coverage: convert_all(masked.coverage),
    to_repair: masked.to_repair,
    stamps: masked.stamps.map(convert_all),
    tightened: masked.tightened,
    to_resend: masked.to_resend,
});

/// `v2::TableAdditions` has the rest.
impl From<TableState> for v1::TableState {
    fn from(table: TableState) -> Self {
        Self {
            oid: table.oid,
            fingerprint: table.fingerprint.into(),
            membership: table.membership.into(),
            job: table.job.map(|job| v1::Job {
                reason: job.reason,
                work: job.work.into(),
                awaits_writers: job.awaits_writers,
                is_schema_change: job.is_schema_change,
            }),
        }
    }
}

impl From<v1::TableState> for TableState {
    fn from(stored: v1::TableState) -> Self {
        Self {
            membership: stored.membership.into(),
            job: stored.job.map(|job| Job {
                awaits_writers: job.awaits_writers,
                is_schema_change: job.is_schema_change,
                ..Job::new(job.work.into(), &job.reason)
            }),
            ..Self::new(stored.oid, stored.fingerprint.into())
        }
    }
}

impl v2::TableAdditions {
    pub fn of(table: &TableState) -> Self {
        Self {
            details: table.fingerprint.details.clone().map(Into::into),
            shape: table.shape.clone().map(Into::into),
            judged_to: Some(table.judged_to).filter(|to| *to != Position::default()),
            job_leaves: table.job.as_ref().and_then(|job| job.leaves.clone()),
            topic: (table.topic != TopicState::default()).then(|| table.topic.clone().into()),
            job_audience: (table.job.as_ref().filter(|job| job.is_fill))
                .map(|job| job.audience.into()),
            job_condition: table.job.as_ref().and_then(|job| job.condition.clone()),
            fills: (table.fills != Fills::default()).then(|| table.fills.clone().into()),
            is_excluded: table.membership == Membership::Excluded,
            exposure: table.exposure.map(Into::into),
        }
    }

    pub fn is_empty(&self) -> bool {
        matches!(
            self,
            Self {
                details: None,
                shape: None,
                judged_to: None,
                job_leaves: None,
                topic: None,
                job_audience: None,
                job_condition: None,
                fills: None,
                is_excluded: false,
                exposure: None,
            }
        )
    }

    pub fn add_to(self, table: &mut TableState) {
        table.fingerprint.details = self.details.map(Into::into);
        table.shape = self.shape.map(Into::into);
        table.judged_to = self.judged_to.unwrap_or_default();
        table.topic = self.topic.map(Into::into).unwrap_or_default();
        table.fills = self.fills.map(Into::into).unwrap_or_default();
        table.exposure = self.exposure.map(Into::into);
        if self.is_excluded {
            table.membership = Membership::Excluded;
        }
        if let Some(job) = &mut table.job {
            job.leaves = self.job_leaves;
            job.is_fill = self.job_audience.is_some();
            job.audience = self.job_audience.map_or(Audience::All, Into::into);
            job.condition = self.job_condition;
        }
    }
}

/// `v2::StateAdditions` has its sightings.
impl From<Unfinished> for v1::Unfinished {
    fn from(transaction: Unfinished) -> Self {
        Self {
            since: transaction.since.map(Into::into),
            last: transaction.last.map(Into::into),
            prepared: transaction.prepared,
            is_ordinary: transaction.is_ordinary,
        }
    }
}

impl From<v1::Unfinished> for Unfinished {
    fn from(stored: v1::Unfinished) -> Self {
        Self {
            since: stored.since.map(Into::into),
            last: stored.last.map(Into::into),
            prepared: stored.prepared,
            is_ordinary: stored.is_ordinary,
            sighted: Vec::new(),
        }
    }
}

impl v2::StateAdditions {
    fn of(state: &JournalState) -> Self {
        let table_additions = (state.tables.iter())
            .map(|(oid, table)| (*oid, v2::TableAdditions::of(table)))
            .filter(|(_, additions)| !additions.is_empty());
        let sighted = state.unfinished.iter().flat_map(|(xid, transaction)| {
            let sighted = transaction.sighted.iter();
            sighted.map(|(table, what, at)| (*xid, *table, what.clone().into(), *at))
        });
        let sightings = (state.sightings.iter()).map(|(oid, all)| (*oid, convert_all(all.clone())));
        Self {
            masked: (!state.masked.is_empty()).then(|| state.masked.clone().into()),
            table_additions: table_additions.collect(),
            sightings: sightings.collect(),
            sighted: sighted.collect(),
        }
    }
}

impl From<JournalState> for v2::JournalState {
    fn from(state: JournalState) -> Self {
        let additions = v2::StateAdditions::of(&state);
        let base = v1::JournalState {
            position: state.position,
            commit_time: state.commit_time,
            commit_end: state.commit_end,
            unfinished: convert_values(state.unfinished),
            mark: state.mark.into(),
            running: convert_all(state.running),
            unasked: state.unasked,
            tables: convert_values(state.tables),
            first_copy: state.first_copy.map(Into::into),
            server: state.server.map(Into::into),
            last_commit: state.last_commit,
            witness: state.witness,
        };
        Self { base, additions }
    }
}

impl From<v2::JournalState> for JournalState {
    fn from(v2::JournalState { base, additions }: v2::JournalState) -> Self {
        let sightings = additions.sightings.into_iter();
        let mut state = Self {
            position: base.position,
            commit_time: base.commit_time,
            commit_end: base.commit_end,
            unfinished: convert_values(base.unfinished),
            mark: base.mark.into(),
            running: convert_all(base.running),
            unasked: base.unasked,
            tables: convert_values(base.tables),
            first_copy: base.first_copy.map(Into::into),
            server: base.server.map(Into::into),
            last_commit: base.last_commit,
            witness: base.witness,
            masked: additions.masked.map(Into::into).unwrap_or_default(),
            sightings: sightings
                .map(|(oid, all)| (oid, convert_all(all)))
                .collect(),
        };
        for (oid, additions) in additions.table_additions {
            if let Some(table) = state.tables.get_mut(&oid) {
                additions.add_to(table);
            }
        }
        for (xid, table, what, at) in additions.sighted {
            let transaction = state.unfinished.entry(xid).or_default();
            transaction.sighted.push((table, what.into(), at));
        }
        state
    }
}
