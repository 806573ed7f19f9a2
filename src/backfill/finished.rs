//! The jobs that have run their last step, and end once the catalog has been polled again. Pure.
//!
//! One poll serves them all. With one for each, a thousand new tables would have the whole catalog
//! read a thousand times.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::fills;
use super::resend::note_all_sent;
use super::worker::Ending;
use crate::journal::{Audience, Op, TableState};
use crate::row::{Relation, TableOid};
use crate::schema::{Generation, TrackedTables};

/// Jobs' last changes.
pub type LastChanges = Vec<(Audience, Arc<Relation>, Op<'static>)>;

struct FinishedJob {
    /// The table and its generation when the last step began.
    before: TableState,
    generation: Generation,
    ending: Ending,
}

/// In the order of their last steps.
#[derive(Default)]
pub struct Finished(Vec<FinishedJob>);

impl Finished {
    pub fn add(&mut self, before: TableState, generation: Generation, ending: Ending) {
        self.0.push(FinishedJob {
            before,
            generation,
            ending,
        });
    }

    pub fn tables(&self) -> BTreeSet<TableOid> {
        self.0.iter().map(|job| job.before.oid).collect()
    }

    /// Whether they are to end before the `next` table's step. They wait only for a job with the
    /// same cause, in the same round of the queue: any other step may take hours.
    pub fn are_due(&self, next: Option<&TableState>) -> bool {
        let reason = |table: &TableState| table.job.as_ref().map(|job| job.reason.clone());
        self.0.last().is_some_and(|last| {
            let last = &last.before;
            next.is_none_or(|next| next.oid <= last.oid || reason(next) != reason(last))
        })
    }

    /// After the poll: the tables whose job may end, as they are now, and those jobs' changes.
    /// The others have a new need, and run again.
    pub fn take(&mut self, tables: &TrackedTables) -> (Vec<TableState>, LastChanges) {
        let (mut ending, mut changes) = (Vec::new(), Vec::new());
        for job in self.0.drain(..) {
            if let Some(now) = tables.may_end_job(&job.before, job.generation) {
                let mut now = now.clone();
                if job.ending.has_sent_all {
                    note_all_sent(&mut now);
                    fills::note_sent_to_feed(&mut now);
                }
                if let Some(gone) = job.ending.gone {
                    now.topic.add_gone(gone);
                }
                fills::note_over(&mut now);
                let audience = now.job.as_ref().map_or(Audience::All, |job| job.audience);
                let last = job.ending.changes.into_iter();
                changes.extend(last.map(|(relation, op)| (audience, relation, op)));
                ending.push(now);
            }
        }
        (ending, changes)
    }
}
