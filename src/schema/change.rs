//! What one table's change in the catalog calls for: nothing, a repair or a backfill. Pure.

use crate::journal::{Job, Membership, TableState, Work};
use crate::postgres::fingerprints::Observed;
use crate::row::{Fingerprint, TableOid};

const BACKFILL: Work = Work::Backfill(None);

/// The facts about the pipeline that bear on what a change calls for.
#[derive(Clone, Copy)]
pub struct Setup {
    /// A store follows the journal, here or in another process. Only a comparison with it can find
    /// the rows that consumers must delete.
    pub has_store: bool,
    /// `--on-schema-change` asks for a report or a halt.
    pub holds_schema_changes: bool,
}

/// The reason of the job for `may_have_lost_partition`.
pub const LOST_PARTITION: &str = "a partition may have been truncated, detached or dropped";

/// Whether one of a partitioned table's files is gone. TRUNCATE of the root, which the stream does
/// carry, and VACUUM FULL look the same.
pub fn may_have_lost_partition(oid: TableOid, old: &Fingerprint, new: &Fingerprint) -> bool {
    old.files.iter().any(|(leaf, _)| *leaf != oid.0) && new.has_lost_file_of(old)
}

/// The outcome of comparing one table with the catalog.
pub struct Reconciled {
    /// The table as it is to be tracked from now on.
    pub table: TableState,
    /// A job that is under way has not seen this change, and must not end as if it had.
    pub has_new_need: bool,
}

/// Compares a published table, as it is `now`, with what is `known` of it. `is_remasked` says that
/// rows may have been sent with other masks than the table has now.
pub fn reconcile(
    oid: TableOid,
    known: Option<&TableState>,
    now: &Observed,
    is_remasked: bool,
    setup: Setup,
) -> Reconciled {
    let needed = match known.filter(|known| known.membership == Membership::Published) {
        Some(known) => match job_for_change(oid, &known.fingerprint, now, setup) {
            // An open transaction may have changes that were masked in doubt.
            needed if is_remasked => {
                Some(after_writers(needed.unwrap_or_else(|| {
                    Job::new(Work::Repair, "its masks changed")
                })))
            }
            needed => needed,
        },
        None => {
            // A table that is created in a published schema has had all its rows streamed, and
            // one that comes back has had most.
            let is_unseen = now.is_listed && known.is_none();
            let work = if is_unseen { BACKFILL } else { Work::Repair };
            Some(after_writers(Job::new(work, "it joined the publication")))
        }
    };
    // A backfill's page numbers mean nothing in another file.
    let has_new_need = needed.is_some()
        || known.is_some_and(|known| now.fingerprint.has_lost_file_of(&known.fingerprint));
    let mut running = known.and_then(|known| known.job.clone());
    if let Some(job) = &mut running
        && has_new_need
        && job.work != Work::Repair
    {
        job.work = BACKFILL;
    }
    let job = match (running, needed) {
        (Some(old), Some(new)) => Some(merge(old, new)),
        (old, new) => old.or(new),
    };
    let table = TableState {
        job,
        ..TableState::new(oid, now.fingerprint.clone())
    };
    Reconciled {
        table,
        has_new_need,
    }
}

/// One job that meets both needs. A backfill does all that a repair would.
fn merge(old: Job, new: Job) -> Job {
    Job {
        work: match old.work {
            Work::Repair => new.work,
            backfill => backfill,
        },
        awaits_writers: old.awaits_writers || new.awaits_writers,
        is_schema_change: old.is_schema_change || new.is_schema_change,
        reason: new.reason,
        leaves: None,
    }
}

fn after_writers(job: Job) -> Job {
    Job {
        awaits_writers: true,
        ..job
    }
}

fn schema_change(job: Job) -> Job {
    Job {
        is_schema_change: true,
        ..job
    }
}

/// The job for a table that was published at the last poll too. The first rule that holds wins.
/// The reasons are journaled and shown by `status`, so their text is fixed.
fn job_for_change(oid: TableOid, old: &Fingerprint, now: &Observed, setup: Setup) -> Option<Job> {
    let new = &now.fingerprint;
    let old_labels = now
        .labels
        .get(..old.labels.0)
        .map(|labels| Fingerprint::hash(&labels.join("\0")));
    let is_attached = |(leaf, _): &(u32, u32)| {
        old.files
            .binary_search_by_key(leaf, |(old, _)| *old)
            .is_err()
            && !now.born_inside.contains(leaf)
    };
    let attached = new.files.iter().any(is_attached);
    let rejoined = old.membership != new.membership;
    let job = match () {
        () if old.columns != new.columns => {
            schema_change(Job::new(BACKFILL, "its columns changed"))
        }
        () if new.has_lost_file_of(old) && old.writers != new.writers => {
            schema_change(Job::new(BACKFILL, "it was rewritten"))
        }
        () if old_labels != Some(old.labels.1) => {
            schema_change(Job::new(BACKFILL, "an enum label was renamed"))
        }
        () if old.name != new.name => Job::new(BACKFILL, "it was renamed"),
        () if attached => schema_change(Job::new(Work::Repair, "a partition was attached")),
        () if rejoined => Job::new(Work::Repair, "its place in the publication changed"),
        () if (setup.has_store || setup.holds_schema_changes)
            && may_have_lost_partition(oid, old, new) =>
        {
            schema_change(Job::new(Work::Repair, LOST_PARTITION))
        }
        () if !setup.has_store => return None,
        // Only a table that is not listed by name can be made unlogged while it is published.
        () if !now.is_listed && new.has_lost_file_of(old) => {
            Job::new(Work::Repair, "it may have been unlogged for a while")
        }
        () if old.identity != new.identity => {
            Job::new(Work::Repair, "its replica identity changed")
        }
        () if old.labels != new.labels => Job::new(
            Work::Repair,
            "an enum has a new label, which may have had another name",
        ),
        () => return None,
    };
    Some(Job {
        awaits_writers: attached || rejoined,
        ..job
    })
}
