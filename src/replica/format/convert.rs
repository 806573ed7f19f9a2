//! Between the working types of `mvcc` and the stored ones.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::{v1, v2};
use crate::replica::mvcc::{
    Attachment, Cause, Dropped, Epoch, Fate, Gap, Hidden, Key, Location, Past, Shape, Stale, Stamp,
    Start, Statistics, Table, TableId, Version, VersionId,
};
use crate::row::format as stored;
use crate::types::format::{convert_both_ways, convert_fields};
use crate::types::{Component, Error, Lsn, Result};

convert_fields!(Dropped, v2::Dropped, { lsn, xid });
convert_fields!(Hidden, v1::Hidden, { fate, redo, aborted_subxids });
convert_fields!(Statistics, v1::Statistics, {
    live, ended, bytes, inserted, changed, frozen, vacuumed
});

convert_fields!(Epoch, v2::Epoch, { history, turn });
convert_fields!(Location, v2::Location, { urls, prefix });
convert_both_ways!(Past, v2::Past, |past| match past {
    Source::All => Self::All,
    Source::None => Self::None,
    Source::Since { lsn, xid } => Self::Since { lsn, xid },
});

impl From<Attachment> for v2::Attachment {
    fn from(attachment: Attachment) -> Self {
        let with = |wanted| {
            let gaps = attachment.gaps.iter().filter(|(_, gap)| **gap == wanted);
            gaps.map(|(oid, _)| *oid).collect()
        };
        Self {
            id: attachment.id,
            epoch: attachment.epoch.into(),
            unfilled: with(Gap::Unfilled),
            outdated: with(Gap::Outdated),
            need: attachment.need.map(Into::into),
            past: attachment.past.into(),
            has_old_rows: attachment.has_old_rows,
        }
    }
}

impl From<v2::Attachment> for Attachment {
    fn from(stored: v2::Attachment) -> Self {
        let unfilled = stored.unfilled.into_iter().map(|oid| (oid, Gap::Unfilled));
        let outdated = stored.outdated.into_iter().map(|oid| (oid, Gap::Outdated));
        Self {
            id: stored.id,
            epoch: stored.epoch.into(),
            need: stored.need.map(Into::into),
            gaps: outdated.chain(unfilled).collect(),
            past: stored.past.into(),
            has_old_rows: stored.has_old_rows,
        }
    }
}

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

convert_both_ways!(Start, v2::Start, |start| Self {
    first_id: start.first_id.into(),
    lsn: start.lsn,
    xid: start.xid,
    checksum: start.checksum,
});

impl From<i64> for VersionId {
    fn from(id: i64) -> Self {
        Self(id)
    }
}

impl From<VersionId> for i64 {
    fn from(id: VersionId) -> Self {
        id.0
    }
}

/// The same relation with its columns in another form.
fn with_columns<A, B>(
    relation: stored::v1::Relation<A>,
    column: impl FnMut(A) -> B,
) -> stored::v1::Relation<B> {
    stored::v1::Relation {
        oid: relation.oid,
        name: relation.name,
        columns: relation.columns.into_iter().map(column).collect(),
        key: relation.key,
        record_key: relation.record_key,
        full_identity: relation.full_identity,
        deferrable: relation.deferrable,
    }
}

impl From<&Table> for v2::TableDefinition {
    fn from(table: &Table) -> Self {
        let mut earlier_columns: Vec<stored::v2::Column> = Vec::new();
        let mut by_name: HashMap<String, Vec<usize>> = HashMap::new();
        let mut index_of = |column: stored::v2::Column| {
            let namesakes = by_name.entry(column.base.name.clone()).or_default();
            let known = namesakes.iter().rfind(|at| earlier_columns[**at] == column);
            known.copied().unwrap_or_else(|| {
                namesakes.push(earlier_columns.len());
                earlier_columns.push(column);
                earlier_columns.len() - 1
            })
        };
        let shape = |shape: &Shape| v2::Shape {
            relation: with_columns((&*shape.relation).into(), &mut index_of),
            start: shape.start.into(),
        };
        let cause = |stale: &Stale| match stale.cause {
            Cause::Journal => Some(v2::Cause::Journal),
            Cause::Rows => Some(v2::Cause::Rows),
            Cause::Values => Some(v2::Cause::Values),
            Cause::Unknown => None,
        };
        Self {
            relation: (&*table.relation).into(),
            stale: table.stale_reason().map(Into::into),
            replaced: table.replaced,
            dropped: table.dropped.map(Into::into),
            has_exact_texts: table.has_exact_texts,
            stale_cause: table.stale.as_ref().and_then(cause),
            start: (table.start != Start::first(&table.relation)).then(|| table.start.into()),
            earlier: table.earlier.iter().map(shape).collect(),
            earlier_columns,
        }
    }
}

impl v2::TableDefinition {
    /// The id and the statistics are stored beside it.
    pub fn into_table(self, id: TableId, statistics: Statistics) -> Result<Table> {
        let columns = self.earlier_columns;
        let shape = |shape: v2::Shape| {
            if shape.relation.columns.iter().any(|at| *at >= columns.len()) {
                let cause = format!("a shape of table {} has a column that is not stored", id.0);
                return Err(Error::corrupt(Component::Store, cause));
            }
            Ok(Shape {
                relation: Arc::new(with_columns(shape.relation, |at| columns[at].clone()).into()),
                start: shape.start.into(),
            })
        };
        let cause = match self.stale_cause {
            Some(v2::Cause::Journal) => Cause::Journal,
            Some(v2::Cause::Rows) => Cause::Rows,
            Some(v2::Cause::Values) => Cause::Values,
            None => Cause::Unknown,
        };
        let first = Table::new(id, Arc::new(self.relation.into()));
        Ok(Table {
            start: self.start.map_or(first.start, Into::into),
            earlier: self.earlier.into_iter().map(shape).collect::<Result<_>>()?,
            stale: self.stale.map(|reason| Stale { reason, cause }),
            replaced: self.replaced,
            dropped: self.dropped.map(Into::into),
            has_exact_texts: self.has_exact_texts,
            statistics,
            ..first
        })
    }
}

impl From<v1::TableDefinition> for v2::TableDefinition {
    fn from(old: v1::TableDefinition) -> Self {
        let column = |base| stored::v2::Column {
            base,
            number: None,
            missing: None,
            renamed_labels: BTreeMap::new(),
            mask_revision: None,
        };
        Self {
            relation: with_columns(old.relation, column),
            stale: old.stale,
            replaced: old.replaced,
            dropped: None,
            has_exact_texts: false,
            stale_cause: None,
            start: None,
            earlier: Vec::new(),
            earlier_columns: Vec::new(),
        }
    }
}

/// It leaves out all that version 2 adds.
impl From<&Table> for v1::TableDefinition {
    fn from(table: &Table) -> Self {
        let relation = stored::v2::Relation::from(&*table.relation);
        Self {
            relation: with_columns(relation, |column| column.base),
            stale: table.stale_reason().map(Into::into),
            replaced: table.replaced,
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
