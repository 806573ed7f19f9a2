//! What a change needs of a stored version, which may have an earlier shape than its own.

use super::tables::Target;
use crate::replica::index::{Missing, VersionIndex};
use crate::replica::mvcc::{Version, VersionId};
use crate::row::{Cell, Origin, Tuple, TupleWriter, fill_unchanged};
use crate::types::Result;

/// SQLite holds a billion bytes in one record. That must have room for the row's id, and for the
/// framing of its tuple.
pub const ROW_BYTES_MAX: usize = 999_900_000;

/// A row's JSON as text, if the store can hold it.
pub fn storable(json: &[u8]) -> Option<&str> {
    str::from_utf8(json)
        .ok()
        .filter(|row| row.len() <= ROW_BYTES_MAX)
}

/// Whether a version has a given row.
pub enum Comparison {
    Equal,
    Different,
    NeedsFetch(Missing),
}

impl Target {
    /// Compares a version with `row`, which is in the present shape.
    pub fn compare(
        &self,
        store: &VersionIndex,
        version: &Version,
        row: &[u8],
    ) -> Result<Comparison> {
        let mut projector = self.projector.borrow_mut();
        let is_equal = match projector.projection(version.id).is_identity() {
            true => Some(store.has_row(version, row)?),
            false => store.reads_as(&mut projector, version, row)?,
        };
        Ok(match is_equal {
            Some(true) => Comparison::Equal,
            Some(false) => Comparison::Different,
            None => Comparison::NeedsFetch(Missing::Digests(version.table, version.key.clone())),
        })
    }

    /// A version's row in the present shape. Ask `missing_row` first.
    pub fn row(&self, store: &VersionIndex, version: &Version) -> Result<String> {
        let row = store.row(version)?;
        let mut projector = self.projector.borrow_mut();
        if projector.projection(version.id).is_identity() {
            return Ok(row);
        }
        Ok(projector.row(version.id, &row)?.into())
    }

    /// Whether a version is from before this column, and reads it as NULL. That is no TOAST value.
    pub fn lacks(&self, version: &Version, place: usize) -> bool {
        let mut projector = self.projector.borrow_mut();
        let origin = &projector.projection(version.id).origins()[place];
        matches!(origin, Origin::Missing { text: None, .. })
    }

    /// Whether a version is from before a rewrite, and may yet be found to differ from the source.
    pub fn is_in_doubt(&self, store: &VersionIndex, version: &Version) -> Result<bool> {
        if version.id >= self.start.first_id || store.table(self.id)?.stale.is_none() {
            return Ok(false);
        }
        let mut projector = self.projector.borrow_mut();
        let projection = projector.projection(version.id);
        Ok(!(0..projection.origins().len()).all(|place| projection.is_exact(place)))
    }

    /// Keeps a new version as the source's text too, from which the feed takes whole old rows.
    /// Unchanged TOAST values come from the tuple of the `previous` one.
    pub fn save_tuple(
        &self,
        store: &mut VersionIndex,
        id: VersionId,
        cells: &[Cell<'_>],
        previous: Option<&Version>,
    ) -> Result<()> {
        let mut projector = self.projector.borrow_mut();
        let (old, mut writer);
        let mut cells = cells.to_vec();
        if let Some(previous) = previous {
            old = store.tuple(projector.table(), previous.id)?;
            writer = TupleWriter::default();
            if let Some((old, _)) = old.as_deref().and_then(Tuple::split) {
                let old = projector.projection(previous.id).tuple(old, &mut writer)?;
                let old = old.cells(cells.len())?;
                fill_unchanged(&mut cells, &old);
            }
        }
        store.save_tuple(id, &self.start, TupleWriter::of(&cells).tuple())
    }
}
