//! A table's projections as SQL can follow them: for each present column, where each range of
//! versions has its value.

use rusqlite::Connection;

use crate::replica::mvcc::{Table, VersionId};
use crate::row::{Origin, Projection, json};
use crate::types::Result;

/// Where a range of versions has a column's value.
#[derive(Debug, PartialEq, Eq)]
pub enum Source {
    /// In the member of this name. With `has_labels`, it may hold former labels.
    Member { name: String, has_labels: bool },
    /// Nowhere: it is this JSON.
    Missing(String),
}

/// The versions from an id on, up to the next range.
pub type Range = (VersionId, Source);

/// All of a table's projections onto its present shape.
pub struct Members {
    /// For each column, in the order of ids. Neighbours differ, so a column that has not changed
    /// has one range however many shapes the table has had.
    pub columns: Vec<Vec<Range>>,
    /// Versions from here on are stored as they read. `None` if all are.
    projected_below: Option<VersionId>,
}

impl Members {
    pub fn of(table: &Table) -> Self {
        let mut columns = Vec::from_iter(table.relation.columns.iter().map(|_| Vec::new()));
        let mut projected_below = None;
        for (place, (start, shape)) in table.shapes().enumerate() {
            let projection = Projection::of_stored(shape, &table.relation);
            if !projection.is_identity() {
                projected_below = Some(table.shape(place + 1).0.first_id);
            }
            for (ranges, origin) in columns.iter_mut().zip(projection.origins()) {
                let source = match origin {
                    Origin::Column { index, renames } => Source::Member {
                        name: shape.columns[*index].name.clone(),
                        has_labels: !renames.is_empty(),
                    },
                    Origin::Missing { json, .. } => Source::Missing(json.clone()),
                };
                extend(ranges, start.first_id, source);
            }
        }
        Self {
            columns,
            projected_below,
        }
    }

    /// Replaces the table's entries in the tables that the view `pgwake_visible` reads.
    pub fn save(&self, db: &Connection, table: &Table) -> Result<()> {
        let id = table.id.0;
        for name in ["pgwake_projected", "pgwake_members", "pgwake_labels"] {
            db.prepare_cached(&format!("DELETE FROM {name} WHERE table_id = ?"))?
                .execute([id])?;
        }
        let Some(below) = self.projected_below else {
            return Ok(());
        };
        db.execute("INSERT INTO pgwake_projected VALUES (?, ?)", (id, below.0))?;
        let mut member =
            db.prepare("INSERT INTO pgwake_members VALUES (?, ?, ?, ?, ?, ?, ?, ?)")?;
        let mut label = db.prepare("INSERT INTO pgwake_labels VALUES (?, ?, ?, ?)")?;
        for (place, (column, ranges)) in
            table.relation.columns.iter().zip(&self.columns).enumerate()
        {
            let name = quoted(&column.name);
            for (nth, (from, source)) in ranges.iter().enumerate() {
                let to = ranges.get(nth + 1).map_or(i64::MAX, |(next, _)| next.0);
                let (path, missing, has_labels) = match source {
                    Source::Member { name, has_labels } => (Some(path(name)), None, *has_labels),
                    Source::Missing(json) => (None, Some(json), false),
                };
                member.execute((id, place, from.0, to, &name, path, missing, has_labels))?;
            }
            for (former, now) in &column.renamed_labels {
                // The view renames until nothing is left to rename, so a cycle would never end.
                if !column.renamed_labels.contains_key(now) {
                    label.execute((id, place, former, now))?;
                }
            }
        }
        Ok(())
    }
}

/// Adds the range from `first` on, in place of one that it leaves empty.
fn extend(ranges: &mut Vec<Range>, first: VersionId, source: Source) {
    ranges.pop_if(|(from, _)| *from == first);
    match ranges.last() {
        None => ranges.push((VersionId::default(), source)),
        Some((_, last)) if *last != source => ranges.push((first, source)),
        Some(_) => {}
    }
}

fn quoted(name: &str) -> String {
    let mut quoted = Vec::new();
    json::write_string(&mut quoted, name.as_bytes());
    String::from_utf8_lossy(&quoted).into()
}

/// The path of a member, spelled as the view spells the row.
fn path(name: &str) -> String {
    let quoted = quoted(name).replace(r"\\", r"\u005C");
    format!("$.{}", quoted.replace(r#"\""#, r"\u0022"))
}
