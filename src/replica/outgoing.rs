//! The store's rows on their way to consumers: as Postgres's text again, under the shape that the
//! records are to have.

use std::ops::ControlFlow;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::index::{Scan, Snapshot};
use super::maintenance::StoreSnapshot;
use super::mvcc::{Fate, Key, Projector, Stamp, Table, Version};
use crate::row::json::write_value;
use crate::row::{
    Cell, Fingerprint, Layout, Origin, Relation, Tuple, TupleWriter, Type, always_survives, text_of,
};
use crate::types::{Position, Result};

/// One table of a snapshot.
pub struct Outgoing<'a> {
    pub store: &'a Snapshot,
    pub table: &'a Table,
}

/// The last key of a chunk. The journal keeps its JSON; one that cannot be read only means that the
/// table is sent from its start.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LastKey {
    key: serde_json::Value,
    /// A hash of the columns that the keys were made of. Under others, the rows have another order.
    basis: u64,
}

/// A version's row.
pub struct OutgoingRow<'a> {
    /// It is higher for a later version.
    pub age: i64,
    pub tuple: Tuple<'a>,
    pub fidelity: Fidelity,
}

/// How near a tuple is to the one that the source sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fidelity {
    /// A value does not fit its column's type, and is NULL instead.
    Partial,
    /// It gives the same JSON.
    Json,
    /// It gives the same record in every format.
    Exact,
}

impl<'a> Outgoing<'a> {
    /// The commits before this are in the snapshot.
    pub fn position(&self) -> Position {
        self.store.checkpoint().position
    }

    /// How many rows the table has. It stops counting once there are more than `limit`.
    pub fn count(&self, limit: u64) -> Result<u64> {
        let now = self.position();
        let mut count = 0;
        for scan in self.scans_from(now) {
            self.store.scan(scan, |version| {
                count += u64::from(self.is_in(scan, &version, now, now));
                Ok(match count > limit {
                    true => ControlFlow::Break(()),
                    false => ControlFlow::Continue(()),
                })
            })?;
        }
        Ok(count)
    }

    /// Visits every version that was created before `to` and not ended before `from`. That includes
    /// one which a single transaction created and ended: consumers were sent it too. With
    /// `only_ended`, it leaves out the table's present rows.
    pub fn visit_between(
        &self,
        (from, to): (Position, Position),
        only_ended: bool,
        shape: &Arc<Relation>,
        mut each: impl FnMut(OutgoingRow<'_>) -> Result<()>,
    ) -> Result<()> {
        let now = self.position();
        for scan in self.scans_from(from) {
            let keep = |version: &Version| {
                self.is_in(scan, version, from, to)
                    && !(only_ended && self.is_between(version, now, now))
            };
            self.visit(scan, shape, keep, &mut each)?;
        }
        Ok(())
    }

    /// Visits about so many `rows` by key, or with `None` all, in the table's present shape.
    /// Returns where the next chunk begins, unless this was the last.
    pub fn visit_chunk(
        &self,
        after: Option<&LastKey>,
        rows: Option<u64>,
        each: impl FnMut(OutgoingRow<'_>) -> Result<()>,
    ) -> Result<Option<LastKey>> {
        let now = self.position();
        let is_visible = |version: &Version| self.is_between(version, now, now);
        let basis = self.key_basis();
        let after = after.filter(|last| last.basis == basis);
        let after = after.and_then(|last| match &last.key {
            serde_json::Value::String(text) => Some(Key::Text(text.clone())),
            number => number.as_i64().map(Key::Integer),
        });
        let keys = |through| Scan::Keys {
            table: self.table.id,
            after: after.as_ref(),
            through,
        };
        let mut through = None;
        if let Some(mut left) = rows {
            self.store.scan(keys(None), |version| {
                left = left.saturating_sub(is_visible(&version).into());
                if left > 0 {
                    return Ok(ControlFlow::Continue(()));
                }
                through = Some(version.key);
                Ok(ControlFlow::Break(()))
            })?;
        }
        let chunk = keys(through.as_ref());
        self.visit(chunk, &self.table.relation, is_visible, each)?;
        Ok(through.clone().map(|key| LastKey {
            key: match key {
                Key::Integer(integer) => integer.into(),
                Key::Text(text) => text.into(),
            },
            basis,
        }))
    }

    fn key_basis(&self) -> u64 {
        let relation = &self.table.relation;
        let is_used = |index: &usize| relation.key.is_empty() || relation.key.contains(index);
        let columns = (0..relation.columns.len()).filter(is_used).map(|index| {
            let column = &relation.columns[index];
            (column.number, &column.name, &column.ty)
        });
        Fingerprint::hash(&format!("{:?}", Vec::from_iter(columns)))
    }

    /// The scans that find every version which had not ended before `from`.
    fn scans_from(&self, from: Position) -> Vec<Scan<'a>> {
        let id = self.table.id;
        let staged = self.store.hidden().excluding(from).into_iter();
        let staged = staged.map(|top| Scan::EndedByInTable(top, id));
        staged
            .chain([Scan::Live(id), Scan::ended_from(id, from)])
            .collect()
    }

    /// As `is_between`, for one only of the `scans_from` that find the version.
    fn is_in(&self, scan: Scan<'_>, version: &Version, from: Position, to: Position) -> bool {
        let is_found_again = matches!(scan, Scan::EndedByInTable(..))
            && version.xmax.is_some_and(|xmax| !from.covers(xmax.at));
        !is_found_again && self.is_between(version, from, to)
    }

    fn is_between(&self, version: &Version, from: Position, to: Position) -> bool {
        let fate = |stamp: &Stamp| -> Fate { self.store.hidden().fate(stamp) };
        fate(&version.xmin).counts_at(to)
            && !version.xmax.is_some_and(|xmax| fate(&xmax).counts_at(from))
    }

    fn visit(
        &self,
        scan: Scan<'_>,
        shape: &Arc<Relation>,
        keep: impl Fn(&Version) -> bool,
        mut each: impl FnMut(OutgoingRow<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut projector = Projector::new(self.table, shape);
        let mut texts = Texts::new(shape, self.table.has_exact_texts);
        let mut writer = TupleWriter::default();
        let mut projected = Vec::new();
        let has_tuples = self.store.has_tuples()?;
        self.store.visit(scan, keep, |version, row| {
            let age = version.id.0;
            let projection = projector.projection(version.id);
            let (start, _) = self.table.shape(self.table.place_of(version.id));
            if has_tuples && let Some(kept) = self.store.tuple(version.id, start)? {
                let tuple = projection.tuple(Tuple::from_bytes(&kept), &mut writer)?;
                if !tuple.cells(shape.columns.len())?.contains(&Cell::Unchanged) {
                    return each(OutgoingRow {
                        age,
                        tuple,
                        fidelity: Fidelity::Exact,
                    });
                }
            }
            let row = projection.row(row, &mut projected)?;
            let fidelity = texts.write(row, projection.origins(), &mut writer)?;
            each(OutgoingRow {
                age,
                tuple: writer.tuple(),
                fidelity,
            })
        })
    }
}

/// Turns one shape's stored rows into tuples.
struct Texts {
    layout: Layout,
    has_exact_texts: bool,
    json: Vec<u8>,
}

impl Texts {
    fn new(shape: &Arc<Relation>, has_exact_texts: bool) -> Self {
        Self {
            layout: Layout::new(shape.clone()),
            has_exact_texts,
            json: Vec::new(),
        }
    }

    fn write(&mut self, row: &str, origins: &[Origin], out: &mut TupleWriter) -> Result<Fidelity> {
        let columns = &self.layout.relation.columns;
        let values = self.layout.values(row)?;
        let mut fidelity = Fidelity::Exact;
        out.start(columns.len());
        for ((column, origin), value) in columns.iter().zip(origins).zip(values) {
            if let Origin::Missing { text, .. } = origin {
                out.push(text.as_deref().map_or(Cell::Null, Cell::Text));
                continue;
            }
            let text = value.and_then(|value| text_of(&column.ty, value));
            let fits = gives(&column.ty, text.as_deref(), value, &mut self.json);
            if !fits {
                fidelity = Fidelity::Partial;
            } else if !self.has_exact_texts && !always_survives(&column.ty) {
                fidelity = fidelity.min(Fidelity::Json);
            }
            let text = text.as_ref().filter(|_| fits);
            out.push(text.map_or(Cell::Null, |text| Cell::Text(text.as_bytes())));
        }
        Ok(fidelity)
    }
}

/// Whether `text` gives the `stored` JSON. One of a type that the column had at another time may
/// not.
fn gives(ty: &Type, text: Option<&str>, stored: Option<&str>, buffer: &mut Vec<u8>) -> bool {
    buffer.clear();
    match text {
        Some(text) => _ = write_value(buffer, ty, text.as_bytes()),
        None => buffer.extend_from_slice(b"null"),
    }
    stored.map(str::as_bytes) == Some(buffer)
}
