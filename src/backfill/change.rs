//! What a change in the catalog calls for. Pure.

use crate::journal::{Job, Membership, TableState, Work};
use crate::postgres::fingerprints::Observed;
use crate::row::{Fingerprint, TableOid};

const BACKFILL: Work = Work::Backfill(None);

/// What can be done about rows that left unseen.
#[derive(Clone, Copy)]
pub struct Means {
    /// A store follows the journal, here or in another process. Without, nobody knows which rows consumers have too many.
    pub has_store: bool,
    /// `--on-schema-change` asks for a report or a halt.
    pub holds: bool,
}

pub const LOST_PARTITION: &str = "a partition may have been truncated, detached or dropped";

/// TRUNCATE of the root, which the stream does carry, and VACUUM FULL look the same.
pub fn may_have_lost_partition(oid: TableOid, old: &Fingerprint, new: &Fingerprint) -> bool {
    old.files.iter().any(|(leaf, _)| *leaf != oid.0) && new.has_lost_file_of(old)
}

pub struct Reconciled {
    /// The table as it is to be tracked from now on.
    pub table: TableState,
    /// A job that is under way has not seen this change, and must not end as if it had.
    pub has_new_need: bool,
}

/// `is_remasked` says that rows may have been sent with other masks than the table has now.
pub fn reconcile(
    oid: TableOid,
    known: Option<&TableState>,
    now: &Observed,
    is_remasked: bool,
    means: Means,
) -> Reconciled {
    let known_job = known.and_then(|known| known.job.clone());
    let needed = match known.filter(|known| known.membership == Membership::Published) {
        Some(known) => match need(oid, &known.fingerprint, now, means) {
            // An open transaction may have changes that were masked in doubt.
            needed if is_remasked => {
                let job = needed.unwrap_or_else(|| Job::new(Work::Repair, "its masks changed"));
                Some(Job {
                    awaits_writers: true,
                    ..job
                })
            }
            needed => needed,
        },
        // A table that is created in a published schema has had all its rows streamed.
        None => Some(joined(
            if now.is_listed && known.is_none() {
                BACKFILL
            } else {
                Work::Repair
            },
            "it joined the publication",
        )),
    };
    // Pages mean nothing in another file.
    let restarts = needed.is_some()
        || known.is_some_and(|known| now.fingerprint.has_lost_file_of(&known.fingerprint));
    let known_job = known_job.map(|job| {
        if restarts && job.work != Work::Repair {
            Job {
                work: BACKFILL,
                ..job
            }
        } else {
            job
        }
    });
    let job = match (known_job, needed) {
        (Some(old), Some(new)) => Some(Job {
            work: if old.work == Work::Repair {
                new.work
            } else {
                old.work
            },
            awaits_writers: old.awaits_writers || new.awaits_writers,
            is_schema_change: old.is_schema_change || new.is_schema_change,
            reason: new.reason,
        }),
        (old, new) => old.or(new),
    };
    let table = TableState {
        oid,
        fingerprint: now.fingerprint.clone(),
        membership: Membership::Published,
        job,
    };
    Reconciled {
        table,
        has_new_need: restarts,
    }
}

fn joined(work: Work, reason: &str) -> Job {
    Job {
        awaits_writers: true,
        ..Job::new(work, reason)
    }
}

fn need(oid: TableOid, old: &Fingerprint, now: &Observed, means: Means) -> Option<Job> {
    let (new, altered) = (&now.fingerprint, |job: Job| Job {
        is_schema_change: true,
        ..job
    });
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
        () if old.columns != new.columns => altered(Job::new(BACKFILL, "its columns changed")),
        () if new.has_lost_file_of(old) && old.writers != new.writers => {
            altered(Job::new(BACKFILL, "it was rewritten"))
        }
        () if old_labels != Some(old.labels.1) => {
            altered(Job::new(BACKFILL, "an enum label was renamed"))
        }
        () if old.name != new.name => Job::new(BACKFILL, "it was renamed"),
        () if attached => altered(Job::new(Work::Repair, "a partition was attached")),
        () if rejoined => Job::new(Work::Repair, "its place in the publication changed"),
        () if (means.has_store || means.holds) && may_have_lost_partition(oid, old, new) => {
            altered(Job::new(Work::Repair, LOST_PARTITION))
        }
        () if !means.has_store => return None,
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
