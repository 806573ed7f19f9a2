//! What the catalog says of a table, in as much detail as it takes to notice a change that the stream does not carry.

use serde::{Deserialize, Serialize};

use crate::types::TableName;

/// The numbers are hashes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint {
    pub name: TableName,
    /// Its entry in the publication, with its row filter and column list.
    pub membership: u64,
    /// Each column's number, name and type, and the fields of composite types.
    pub columns: u64,
    /// Who last wrote each column's catalog row. `ALTER … TYPE … USING` does; TRUNCATE and VACUUM FULL do not.
    pub writers: u64,
    pub identity: u64,
    /// How many enum labels its types have, and what they are.
    pub labels: (usize, u64),
    /// The OID and the file of each partition, or of the table itself.
    pub files: Vec<(u32, u32)>,
}

impl Fingerprint {
    #[cfg(test)]
    pub fn example() -> Self {
        let name = "t".parse().unwrap();
        Self {
            name,
            membership: 0,
            columns: 0,
            writers: 0,
            identity: 0,
            labels: (0, 0),
            files: Vec::new(),
        }
    }

    /// By more than new partitions, or a column's defaults and constraints.
    pub fn is_altered_from(&self, old: &Self) -> bool {
        self.has_lost_file_of(old)
            || *self
                != Self {
                    writers: self.writers,
                    files: self.files.clone(),
                    ..old.clone()
                }
    }

    pub fn has_lost_file_of(&self, old: &Self) -> bool {
        old.files
            .iter()
            .any(|file| self.files.binary_search(file).is_err())
    }

    pub fn hash(text: &str) -> u64 {
        twox_hash::XxHash3_128::oneshot(text.as_bytes()) as u64
    }
}
