//! What one table's change calls for: a new shape, and at most one job. Pure.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::description::Description;
use super::labels::{self, LabelChange};
use super::partitions::LeafChanges;
use super::topic::{self, History};
use crate::journal::{Job, Membership, Sighted, Sighting, TableState, Work};
use crate::postgres::fingerprints::Observed;
use crate::row::{Column, Details, Fingerprint, MissingValue, Relation, TableOid};
use crate::types::Position;

const BACKFILL: Work = Work::Backfill(None);

/// The facts about the pipeline that bear on what a change calls for.
#[derive(Clone, Copy)]
pub struct Setup {
    /// A store follows the journal, here or in another process. Only a comparison with it can find
    /// the rows that consumers must delete.
    pub has_store: bool,
    /// The store is in this process, so that the keys of removed rows can be read from it.
    pub has_local_store: bool,
    pub has_feed: bool,
    /// Consumers get truncate events.
    pub sends_truncates: bool,
    pub resend_limit: Option<u64>,
    /// `--on-schema-change` asks for a report or a halt.
    pub holds_schema_changes: bool,
}

impl Setup {
    /// Whether consumers may be sent anything for a change that the stream did not carry.
    pub fn resends(self) -> bool {
        self.resend_limit != Some(0)
    }

    /// Whether each key of this shape gets a delete once it is gone. A truncate would then only
    /// race with the rows on the other partitions.
    pub fn deletes_keys_of(self, shape: &Relation) -> bool {
        self.has_feed && self.has_local_store && self.resends() && !shape.record_key.is_empty()
    }
}

/// The reason of the job for a leaf whose rows may be gone.
pub const LOST_PARTITION: &str = "a partition may have been truncated, detached or dropped";

/// All that one poll has found of one published table.
pub struct Findings<'a> {
    pub oid: TableOid,
    pub now: &'a Observed,
    /// `None` if nothing that bears on its shape has changed, or it could not be described.
    pub description: Option<&'a Description>,
    pub sightings: &'a [Sighting],
    pub empty_leaves: &'a BTreeSet<TableOid>,
    /// Rows may have been sent with other masks than the table has now.
    pub is_remasked: bool,
    /// The settings are the cause of that.
    pub has_new_masks: bool,
    /// The settings may have left it out until now.
    pub is_admitted: bool,
    /// Where the journal was before the catalog was read.
    pub polled_at: Position,
}

/// The outcome of comparing one table with the catalog.
pub struct Reconciled {
    /// The table as it is to be tracked from now on.
    pub table: TableState,
    /// Work that is under way has not seen this change, and must not end as if it had.
    pub has_new_need: bool,
    /// Its records without a key must be cleared away before it is sent again with one.
    pub has_gained_a_key: bool,
    /// Rows may have left that no job will look for.
    pub has_unknown_loss: bool,
}

/// Compares a published table with what is `known` of it.
pub fn reconcile(known: Option<&TableState>, found: &Findings<'_>, setup: Setup) -> Reconciled {
    let Findings { oid, now, .. } = *found;
    let mut table = match known {
        Some(known) => known.clone(),
        None => TableState::new(oid, now.fingerprint.clone()),
    };
    table.topic.is_empty = (known.is_none() || table.topic.is_empty) && found.sightings.is_empty();
    let old = std::mem::replace(&mut table.fingerprint, now.fingerprint.clone());
    let old_shape = table.shape.clone();
    let mut label_change = LabelChange::None;
    if let Some(description) = found.description {
        let mut shape = Relation::clone(&description.shape);
        let known = old_shape.as_deref();
        label_change = labels::judge(&old, now, description, found.sightings, &mut shape, known);
        table.shape = Some(Arc::new(shape)).filter(|new| Some(new) != old_shape.as_ref());
        table.shape = table.shape.or(old_shape.clone());
    }
    let history = History::new(old_shape.as_ref(), found.sightings, found.polled_at);
    let leaves = LeafChanges::find(oid, &old, now, found.empty_leaves, found.sightings);
    let change = Change {
        old: &old,
        now,
        is_described: old_shape.is_some(),
        shapes: &history.shapes,
        shape: table.shape.as_deref(),
        masked: found.description.map(|description| &description.masked),
        label_change,
        leaves: &leaves,
        setup,
    };
    let was_published = known.is_some_and(|known| known.membership == Membership::Published);
    let mut needed = match was_published {
        true => change.job(),
        false => Some(job_for_joining(known, found, setup)),
    };
    let is_skipped = |sighting: &Sighting| sighting.what == Sighted::Skipped;
    if was_published && found.sightings.iter().any(is_skipped) {
        let job = after_writers(Job::new(Work::Repair, "it was left out for a while"));
        needed = Some(needed.map_or(job.clone(), |needed| merge(job, needed)));
    }
    // An open transaction may have changes that were masked in doubt.
    if found.is_remasked && was_published {
        let job = after_writers(Job::new(Work::Repair, "its masks changed"));
        needed = Some(needed.map_or(job.clone(), |needed| merge(job, needed)));
    }
    let has_unknown_loss = was_published && !setup.has_store && leaves.may_have_lost_rows();
    let owed_before = table.topic.gone.clone();
    let mut must_resend = false;
    if let Some(shape) = &table.shape {
        must_resend = history.add_resend(&mut table.topic, shape);
        // The store renames labels as it applies a change. Consumers do not, so a comparison with
        // it cannot tell what they hold.
        if label_change == LabelChange::Untraceable {
            topic::resend(&mut table.topic, "an enum label was renamed");
            must_resend = true;
        }
        if (found.sightings.iter()).any(|sighting| sighting.what == Sighted::TopicEmptied) {
            topic::resend(&mut table.topic, "its topic was emptied");
            must_resend = true;
        }
        history.add_gone(&mut table.topic, Some(shape));
    }
    if setup.has_local_store {
        topic::add_truncated(&mut table.topic, found.sightings);
    }
    // One pass over the source can do for both the store and the consumers.
    if let Some(job) = &mut needed
        && must_resend
        && setup.has_feed
        && job.is_schema_change
        && job.leaves.is_none()
    {
        job.work = BACKFILL;
    }
    // A pending repair has to know of every leaf that may have taken a lost one's values.
    let is_of_leaves = table.job.as_ref().is_some_and(|job| job.leaves.is_some());
    if is_of_leaves && leaves.has_new {
        let job = Job {
            leaves: Some(leaves.heirs.clone()),
            ..table
                .job
                .clone()
                .unwrap_or(Job::new(Work::Repair, LOST_PARTITION))
        };
        needed = Some(needed.map_or(job.clone(), |needed| merge(job, needed)));
    }
    // A backfill's page numbers mean nothing in another file.
    let must_restart = needed.is_some() || must_resend || table.fingerprint.has_lost_file_of(&old);
    if let Some(job) = &mut table.job
        && must_restart
        && job.work != Work::Repair
    {
        job.work = BACKFILL;
    }
    table.job = match (table.job, needed) {
        (Some(old), Some(new)) => Some(merge(old, new)),
        (old, new) => old.or(new),
    };
    // A comparison would pass a row that holds an excluded column, and a compacted topic lets a
    // clear value go only for a later record. No setting may hold this up.
    if (found.has_new_masks && known.is_some() || table.is_exposed())
        && let Some(job) = table.job.as_mut().filter(|_| must_restart)
    {
        *job = after_writers(Job::new(BACKFILL, "its masks changed"));
    }
    table.membership = Membership::Published;
    Reconciled {
        has_new_need: must_restart || table.topic.gone != owed_before,
        has_gained_a_key: (table.shape.as_ref())
            .is_some_and(|shape| history.has_gained_a_key(shape)),
        has_unknown_loss,
        table,
    }
}

/// A table that is created in a published schema has had all its rows streamed, and one that comes
/// back has had most. A keyless one is compared if it can be, since its backfill takes a truncate.
///
/// One that the settings left out has had none of its changes sent, and no destination that was
/// attached meanwhile has its rows.
fn job_for_joining(known: Option<&TableState>, found: &Findings<'_>, setup: Setup) -> Job {
    let is_back = known.is_some_and(|known| known.membership == Membership::Excluded);
    let is_unstreamed = found.now.is_listed || (found.is_admitted && found.sightings.is_empty());
    let is_keyless = (found.description).is_some_and(|table| table.shape.key.is_empty());
    let is_unseen = known.is_none() && is_unstreamed && !(is_keyless && setup.has_local_store);
    let work = if is_unseen || is_back {
        BACKFILL
    } else {
        Work::Repair
    };
    after_writers(Job::new(work, "it joined the publication"))
}

/// One job that meets both needs. A backfill does all that a repair would.
fn merge(old: Job, new: Job) -> Job {
    // What it was for stays owed, and gets a job again afterwards.
    if old.is_fill {
        return new;
    }
    Job {
        work: match old.work {
            Work::Repair => new.work,
            backfill => backfill,
        },
        awaits_writers: old.awaits_writers || new.awaits_writers,
        is_schema_change: old.is_schema_change || new.is_schema_change,
        leaves: old.leaves.zip(new.leaves).map(|(old, new)| &old | &new),
        ..new
    }
}

fn after_writers(job: Job) -> Job {
    Job {
        awaits_writers: true,
        ..job
    }
}

fn schema_change(work: Work, reason: &str) -> Job {
    Job {
        is_schema_change: true,
        ..Job::new(work, reason)
    }
}

/// A table that was published at the last poll too.
struct Change<'a> {
    old: &'a Fingerprint,
    now: &'a Observed,
    /// The last poll knew its shape. One of format 1 did not.
    is_described: bool,
    /// Those that its rows have been written under, and the one that it has now.
    shapes: &'a [&'a Arc<Relation>],
    shape: Option<&'a Relation>,
    masked: Option<&'a BTreeSet<i16>>,
    label_change: LabelChange,
    leaves: &'a LeafChanges,
    setup: Setup,
}

impl Change<'_> {
    /// The reasons are journaled and shown by `status`.
    fn job(&self) -> Option<Job> {
        let jobs = [
            self.for_leaves(),
            self.for_doubt(),
            self.for_values(),
            self.for_membership(),
        ];
        jobs.into_iter().flatten().reduce(merge)
    }

    fn details(&self) -> Option<(&Details, &Details)> {
        (self.old.details.as_ref()).zip(self.now.fingerprint.details.as_ref())
    }

    /// Changes were not published for a while. As long as the publication leaves some out, the user
    /// means the replica to differ, and a repair would undo that.
    fn for_membership(&self) -> Option<Job> {
        let has_other_options =
            (self.details()).is_some_and(|(old, new)| old.publishing != new.publishing);
        let has_changed = self.old.membership != self.now.fingerprint.membership
            || (has_other_options && self.now.is_complete);
        let reason = "its place in the publication changed";
        has_changed.then(|| after_writers(Job::new(Work::Repair, reason)))
    }

    /// Stored values may have become wrong. The first rule that holds wins.
    fn for_values(&self) -> Option<Job> {
        let (old, new) = (self.old, &self.now.fingerprint);
        let old_labels = self.now.labels.get(..old.labels.0);
        let has_old_labels =
            old_labels.is_some_and(|labels| Fingerprint::hash(&labels.join("\0")) == old.labels.1);
        // Whoever asks for a report or a halt wants to hear of every change of columns.
        let goes_by_hash = !self.is_described || self.setup.holds_schema_changes;
        // A rewrite gives every leaf a new file. So does TRUNCATE, but that writes no column's row.
        let has_kept_a_file =
            (old.files.iter()).any(|&(leaf, file)| new.file_of(leaf) == Some(file));
        let (work, reason) = match () {
            () if goes_by_hash && old.columns != new.columns => (BACKFILL, "its columns changed"),
            () if goes_by_hash && !has_old_labels => (BACKFILL, "an enum label was renamed"),
            () if !self.is_described && old.name != new.name => {
                return Some(Job::new(BACKFILL, "it was renamed"));
            }
            () if !old.files.is_empty() && !has_kept_a_file && old.writers != new.writers => {
                (Work::Repair, "it was rewritten")
            }
            () if self.shapes.iter().any(|shape| !shape.is_numbered()) => (
                Work::Repair,
                "its columns changed, and rows were written whose columns cannot be told apart",
            ),
            () if !self.keeps_values() => {
                (Work::Repair, "its columns changed, and so may its values")
            }
            () if self.label_change == LabelChange::Untraceable => {
                (Work::Repair, "an enum label was renamed")
            }
            () => return None,
        };
        Some(schema_change(work, reason))
    }

    /// Whether every row that is stored can be projected onto the present shape.
    fn keeps_values(&self) -> bool {
        let is_kept = |old: &Relation, column: &Column| match old.index_of(column) {
            Some(index) => column.ty.keeps_values_of(&old.columns[index].ty),
            None => column.missing != MissingValue::Unknown,
        };
        let types_read_the_same = self.details().is_none_or(|(old, new)| {
            let has_changed = |(oid, hash): &(u32, u64)| {
                (old.types.iter()).any(|(old_oid, old_hash)| old_oid == oid && old_hash != hash)
            };
            !new.types.iter().any(has_changed)
        });
        let mut columns = self.shape.iter().flat_map(|shape| &shape.columns);
        types_read_the_same
            && !self.has_moved_a_masked_column()
            && columns.all(|column| self.shapes.iter().all(|old| is_kept(old, column)))
    }

    /// A masked column is hashed while it is in the key, whatever its mask says.
    fn has_moved_a_masked_column(&self) -> bool {
        let is_key = |shape: &Relation, number: i16| {
            (shape.key_columns()).any(|column| column.number == Some(number))
        };
        let has_moved = |&number: &i16| {
            let now = self.shape.is_some_and(|shape| is_key(shape, number));
            self.shapes.iter().any(|old| is_key(old, number) != now)
        };
        self.masked
            .is_some_and(|masked| masked.iter().any(has_moved))
    }

    fn for_leaves(&self) -> Option<Job> {
        let is_noticed = self.setup.has_store || self.setup.holds_schema_changes;
        let (reason, leaves) = match () {
            () if self.leaves.attached.is_empty() => {
                let is_needed = is_noticed && self.leaves.may_have_lost_rows();
                (is_needed.then_some(LOST_PARTITION)?, self.leaves.to_read())
            }
            () if is_noticed => ("a partition was attached", self.leaves.to_read()),
            () => ("a partition was attached", self.leaves.attached.clone()),
        };
        Some(Job {
            awaits_writers: !self.leaves.attached.is_empty(),
            leaves: Some(leaves),
            ..schema_change(Work::Repair, reason)
        })
    }

    /// A mere suspicion, which only a comparison with a store can settle.
    fn for_doubt(&self) -> Option<Job> {
        let (old, new) = (self.old, &self.now.fingerprint);
        let is_refiled = self.now.partitions.is_empty() && new.has_lost_file_of(old);
        let reason = match () {
            () if !self.setup.has_store => return None,
            // Only a table that is not listed by name can be made unlogged while it is published.
            () if !self.now.is_listed && is_refiled => "it may have been unlogged for a while",
            () if !self.is_described && old.identity != new.identity => {
                "its replica identity changed"
            }
            () if self.label_change == LabelChange::Doubt
                || (!self.is_described && old.labels != new.labels) =>
            {
                "an enum has a new label, which may have had another name"
            }
            () => return None,
        };
        Some(Job::new(Work::Repair, reason))
    }
}
