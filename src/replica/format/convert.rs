//! Between the working types of `mvcc` and the stored ones.

use std::sync::Arc;

use super::v1;
use crate::replica::mvcc::{
    Fate, Hidden, Key, Stamp, Statistics, Table, TableId, Version, VersionId,
};
use crate::types::Lsn;
use crate::types::format::convert_fields;

convert_fields!(Hidden, v1::Hidden, { fate, redo, aborted_subxids });
convert_fields!(Statistics, v1::Statistics, {
    live, ended, bytes, inserted, changed, frozen, vacuumed
});

impl From<Fate> for v1::Fate {
    fn from(fate: Fate) -> Self {
        match fate {
            Fate::InProgress => Self::InProgress,
            Fate::Prepared => Self::Prepared,
            Fate::Aborted => Self::Aborted,
            Fate::Committed(lsn) => Self::Committed(lsn),
        }
    }
}

impl From<v1::Fate> for Fate {
    fn from(fate: v1::Fate) -> Self {
        match fate {
            v1::Fate::InProgress => Self::InProgress,
            v1::Fate::Prepared => Self::Prepared,
            v1::Fate::Aborted => Self::Aborted,
            v1::Fate::Committed(lsn) => Self::Committed(lsn),
        }
    }
}

impl From<Key> for v1::Key {
    fn from(key: Key) -> Self {
        match key {
            Key::Integer(integer) => Self::Integer(integer),
            Key::Text(text) => Self::Text(text),
        }
    }
}

impl From<v1::Key> for Key {
    fn from(key: v1::Key) -> Self {
        match key {
            v1::Key::Integer(integer) => Self::Integer(integer),
            v1::Key::Text(text) => Self::Text(text),
        }
    }
}

impl From<&Table> for v1::TableDefinition {
    fn from(table: &Table) -> Self {
        Self {
            relation: (&*table.relation).into(),
            stale: table.stale.clone(),
            replaced: table.replaced,
        }
    }
}

impl v1::TableDefinition {
    /// The id and the statistics are stored beside it.
    pub fn into_table(self, id: TableId, statistics: Statistics) -> Table {
        Table {
            id,
            relation: Arc::new(self.relation.into()),
            stale: self.stale,
            replaced: self.replaced,
            statistics,
        }
    }
}

impl v1::Ending {
    pub fn of(version: &Version, sequence: u64) -> Self {
        let xmax = version.xmax;
        Self {
            sequence,
            key: version.key.clone().into(),
            xmax: xmax.map(|stamp| stamp.xid),
            xmax_top: xmax.map(|stamp| stamp.top()),
            xmax_at: xmax.map(|stamp| stamp.at.0),
            xmax_staged: xmax.is_some_and(|stamp| stamp.staged_by.is_some()),
        }
    }
}

impl v1::Meta {
    pub fn of(version: &Version, sequence: u64, digest: v1::Digest) -> Self {
        let xmin = version.xmin;
        Self {
            id: version.id.0,
            xmin: xmin.xid,
            xmin_top: xmin.top(),
            xmin_at: xmin.at.0,
            xmin_staged: xmin.staged_by.is_some(),
            ending: v1::Ending::of(version, sequence),
            bytes: digest.bytes,
            digest: digest.hash,
        }
    }

    pub fn into_version(self, table: TableId) -> (Version, v1::Digest) {
        let ending = self.ending;
        let version = Version {
            id: VersionId(self.id),
            table,
            key: ending.key.into(),
            xmin: Stamp {
                xid: self.xmin,
                staged_by: self.xmin_staged.then_some(self.xmin_top),
                at: Lsn(self.xmin_at),
            },
            xmax: ending.xmax.zip(ending.xmax_at).map(|(xid, at)| Stamp {
                xid,
                staged_by: ending.xmax_top.filter(|_| ending.xmax_staged),
                at: Lsn(at),
            }),
        };
        let digest = v1::Digest {
            bytes: self.bytes,
            hash: self.digest,
        };
        (version, digest)
    }
}
