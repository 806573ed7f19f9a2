//! Which leaves of a partitioned table must be read after a change to its partitions. Pure.
//!
//! The stream has had every row of a leaf that was created in place, and has kept its file and its
//! path to the root. Any other is read. Rows that left need no reading: a repair finds them in the
//! store, as those that no unread leaf can hold.

use std::collections::{BTreeMap, BTreeSet};

use crate::journal::{Sighted, Sighting};
use crate::postgres::fingerprints::{Observed, Partition};
use crate::row::{Fingerprint, TableOid};

/// What has happened to a table's leaves since the last poll.
#[derive(Default)]
pub struct LeafChanges {
    /// Attached with rows, or detached and attached again.
    pub attached: BTreeSet<TableOid>,
    /// Truncated, or rewritten as by VACUUM FULL. The two look the same.
    pub refiled: BTreeSet<TableOid>,
    /// A leaf has left, or may have come back with other bounds.
    pub has_lost: bool,
    /// The leaves that may have taken a lost one's values: the new ones, and default partitions.
    pub heirs: BTreeSet<TableOid>,
    pub has_new: bool,
}

impl LeafChanges {
    /// `empty` are leaves that have no page.
    pub fn find(
        oid: TableOid,
        old: &Fingerprint,
        now: &Observed,
        empty: &BTreeSet<TableOid>,
        sightings: &[Sighting],
    ) -> Self {
        let new = &now.fingerprint;
        let written: BTreeSet<TableOid> = sightings
            .iter()
            .filter_map(|sighting| match sighting.what {
                Sighted::Leaf(leaf) => Some(leaf),
                _ => None,
            })
            .collect();
        let old_leaves = old.files.iter().map(|(leaf, _)| TableOid(*leaf));
        let has_lost = (old_leaves.chain(written.clone())).any(|leaf| !new.has_leaf(leaf));
        let mut changes = Self {
            has_lost,
            ..Self::default()
        };
        let tree = Tree::new(old, now);
        for &(leaf, file) in new.files.iter().filter(|(leaf, _)| *leaf != oid.0) {
            let old_file = old.file_of(leaf);
            let leaf = TableOid(leaf);
            let has_been_seen = old_file.is_some() || written.contains(&leaf);
            if tree.path(leaf).any(|partition| tree.is_attached(partition)) {
                changes.has_lost |= has_been_seen;
                if has_been_seen || !empty.contains(&leaf) {
                    changes.attached.insert(leaf);
                }
            } else if file != old_file.unwrap_or(leaf.0)
                && (has_been_seen || !empty.contains(&leaf))
            {
                changes.refiled.insert(leaf);
            }
            changes.has_new |= old_file.is_none();
            if old_file.is_none() || tree.path(leaf).any(|partition| partition.is_default) {
                changes.heirs.insert(leaf);
            }
        }
        changes
    }

    pub fn may_have_lost_rows(&self) -> bool {
        self.has_lost || !self.refiled.is_empty()
    }

    /// The leaves that a repair must read.
    pub fn to_read(&self) -> BTreeSet<TableOid> {
        let heirs = self.heirs.iter().filter(|_| self.has_lost);
        let changed = self.attached.iter().chain(&self.refiled);
        changed.chain(heirs).copied().collect()
    }
}

struct Tree<'a> {
    old: &'a Fingerprint,
    partitions: BTreeMap<TableOid, &'a Partition>,
    /// The old leaves, and the partitions above them.
    old_paths: BTreeSet<TableOid>,
}

impl<'a> Tree<'a> {
    fn new(old: &'a Fingerprint, now: &'a Observed) -> Self {
        let partitions = now.partitions.iter().map(|each| (each.oid, each));
        let mut tree = Self {
            old,
            partitions: partitions.collect(),
            old_paths: BTreeSet::new(),
        };
        let paths = old
            .files
            .iter()
            .flat_map(|(leaf, _)| tree.path(TableOid(*leaf)));
        tree.old_paths = paths.map(|partition| partition.oid).collect();
        tree
    }

    /// The leaf, and each partition above it.
    fn path(&self, leaf: TableOid) -> impl Iterator<Item = &'a Partition> {
        let find = |oid: TableOid| self.partitions.get(&oid).copied();
        std::iter::successors(find(leaf), move |partition| find(partition.parent))
    }

    /// Whether it has come to its parent by ATTACH since the last poll.
    fn is_attached(&self, partition: &Partition) -> bool {
        let link = (partition.oid.0, partition.linked_by);
        let is_known = match &self.old.details {
            Some(details) => details.links.binary_search(&link).is_ok(),
            // Format 1 knew only the leaves.
            None => self.old_paths.contains(&partition.oid),
        };
        !is_known && !partition.is_created_in_place
    }
}
