//! A digest of a table's catalog entries, to notice the DDL that the stream does not carry.

use super::relation::TableOid;
use crate::types::TableName;

/// One table as a catalog poll saw it. Each `u64` is a hash of what its field describes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fingerprint {
    pub name: TableName,
    /// Its entry in the publication, with its row filter and column list.
    pub membership: u64,
    /// Each column's number, name and type, and the fields of composite types.
    pub columns: u64,
    /// The xid that last wrote each column's catalog row. `ALTER … TYPE … USING` changes it;
    /// TRUNCATE and VACUUM FULL, which also give the table a new file, do not.
    pub writers: u64,
    /// Its replica identity.
    pub identity: u64,
    /// How many enum labels its types have, and what they are.
    pub labels: (usize, u64),
    /// The OID and the file of each partition, or of the table itself.
    pub files: Vec<(u32, u32)>,
    /// `None` in what format 1 has stored.
    pub details: Option<Details>,
}

/// The part of a fingerprint that tells what a change costs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Details {
    /// The highest column number so far. A column above it is new to the table, and not only to the
    /// publication.
    pub last_column: i16,
    /// What else decides whether its changes are published, with the xids that last wrote that, so
    /// that a change shows even once it is undone.
    pub publishing: u64,
    /// Each of the user's types that it uses, with what decides how its values read. By OID.
    pub types: Vec<(u32, u64)>,
    /// Its unique indexes, from which the feed's key is chosen.
    pub keys: u64,
    /// Each partition at any level, with the xid that attached it. By OID.
    pub links: Vec<(u32, u32)>,
    /// The labels of the enums that it uses. By OID.
    pub labels: Vec<Label>,
}

/// A row of `pg_enum`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub oid: u32,
    /// The xid that added it or last renamed it.
    pub writer: u32,
    /// A hash, since the label may be a masked value.
    pub name: u64,
}

impl Fingerprint {
    #[cfg(test)]
    pub fn example() -> Self {
        Self::of_name("t".parse().unwrap())
    }

    /// For a table that no poll has seen.
    pub fn of_name(name: TableName) -> Self {
        Self {
            name,
            membership: 0,
            columns: 0,
            writers: 0,
            identity: 0,
            labels: (0, 0),
            files: Vec::new(),
            details: None,
        }
    }

    /// Takes the place in the publication of one that is known to have missed no change.
    pub fn take_membership_of(&mut self, other: &Self) {
        self.membership = other.membership;
        if let Some((ours, theirs)) = self.details.as_mut().zip(other.details.as_ref()) {
            ours.publishing = theirs.publishing;
        }
    }

    /// Takes from `now` what pg_upgrade gives anew to a table that is as it was: the xids of its
    /// catalog rows, its files, and the OIDs of publications and functions. What is left still
    /// shows a change of its columns, labels or partitions.
    pub fn carry_over(&mut self, now: &Self) {
        fn take<V: Copy>(ours: &mut [(u32, V)], theirs: &[(u32, V)]) {
            for (oid, value) in ours {
                if let Ok(index) = theirs.binary_search_by_key(oid, |(oid, _)| *oid) {
                    *value = theirs[index].1;
                }
            }
        }
        self.take_membership_of(now);
        self.writers = now.writers;
        take(&mut self.files, &now.files);
        let Some((ours, theirs)) = self.details.as_mut().zip(now.details.as_ref()) else {
            return;
        };
        take(&mut ours.types, &theirs.types);
        take(&mut ours.links, &theirs.links);
        for label in &mut ours.labels {
            let is_same = |new: &&Label| (new.oid, new.name) == (label.oid, label.name);
            *label = *theirs.labels.iter().find(is_same).unwrap_or(label);
        }
    }

    /// A hash of all that decides which of its changes are published.
    pub fn place(&self) -> u64 {
        let publishing = self.details.as_ref().map(|details| details.publishing);
        self.membership ^ publishing.unwrap_or_default()
    }

    /// A hash of all of it. It is kept in Kafka, so a change here would have every table sent again
    /// by a directory that adopts a slot.
    pub fn digest(&self) -> u64 {
        let details = self.details.as_ref().map(|it| {
            let labels = Vec::from_iter(it.labels.iter().map(|it| (it.oid, it.writer, it.name)));
            (it.publishing, &it.types, it.keys, &it.links, labels)
        });
        let hashes = [self.membership, self.columns, self.writers, self.identity];
        let all = (self.name.to_string(), hashes, &self.files, details);
        Self::hash(&serde_json::json!(all).to_string())
    }

    /// The file of one leaf, if that is the table or one of its partitions.
    pub fn file_of(&self, leaf: u32) -> Option<u32> {
        let found = self.files.binary_search_by_key(&leaf, |(oid, _)| *oid);
        found.ok().map(|index| self.files[index].1)
    }

    pub fn has_leaf(&self, leaf: TableOid) -> bool {
        self.file_of(leaf.0).is_some()
    }

    /// Whether the table or a partition has been rewritten or removed since `old`.
    pub fn has_lost_file_of(&self, old: &Self) -> bool {
        old.files
            .iter()
            .any(|file| self.files.binary_search(file).is_err())
    }

    pub fn hash(text: &str) -> u64 {
        twox_hash::XxHash3_128::oneshot(text.as_bytes()) as u64
    }
}
