//! Which indexes each table has, and when a change of shape calls for a new one. Pure.
//!
//! Every document of an index has its fields in one shape, whatever shape its row was written in.
//! That shape follows the table's for as long as the documents that are there stay right:
//!
//! | change | the index |
//! | --- | --- |
//! | a column that is NULL in the older rows | gets a field |
//! | a dropped column, a new label, a type with the same mapping | stays as it is |
//! | any other: see `conflict` | keeps its shape, and a refill is due |
//!
//! From then on the index lacks whatever the table gains. So a refill is never called off, even if
//! the change is undone. A plan is recorded before any document is written under it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::mapping::{Applied, Fields, Overrides};
use super::names::{IndexId, field};
use crate::replica::mvcc::{Table, TableId, VersionId};
use crate::row::{Column, Relation};

/// A renamed label may concern hundreds of tables, and a node takes only so many shards.
const FILLS_MAX: usize = 4;

/// Every table's plan.
pub type Plans = BTreeMap<TableId, Plan>;

/// One table's indexes. Any other index of the table is to be deleted.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// The one that has every version, and that readers use.
    pub serving: ShapedIndex,
    pub refill: Option<Refill>,
    /// No number is used twice, so a late request cannot reach another index than it was meant for.
    pub last_number: u32,
}

/// An index of a table, and the shape of its documents' fields.
#[derive(Clone, Debug, PartialEq)]
pub struct ShapedIndex {
    pub number: u32,
    pub shape: Arc<Relation>,
}

/// The need for a new index.
#[derive(Clone, Debug, PartialEq)]
pub struct Refill {
    pub reason: String,
    /// `None` while it waits for its turn.
    pub fill: Option<Fill>,
}

/// A new index, and how far it has been filled.
#[derive(Clone, Debug, PartialEq)]
pub struct Fill {
    pub index: ShapedIndex,
    /// The versions up to this one have been copied.
    pub after: VersionId,
    /// Those after this one are created in both indexes.
    pub end: VersionId,
    /// The versions that have been copied, and those that the table had at the start.
    pub done: u64,
    pub all: u64,
    /// Removals are under way that the recorded state does not cover. They may have reached only
    /// one of the two indexes, and leave no trace by which `restore` could tell.
    pub is_removing: bool,
}

impl Fill {
    pub fn is_complete(&self) -> bool {
        self.after >= self.end
    }

    /// Whether the index may lack this version.
    pub fn awaits(&self, id: VersionId) -> bool {
        self.after < id && id <= self.end
    }
}

impl Plan {
    /// For a table that has only had its first index.
    pub fn first(table: &Table) -> Self {
        Self {
            serving: ShapedIndex {
                number: 0,
                shape: table.relation.clone(),
            },
            refill: None,
            last_number: 0,
        }
    }

    pub fn fill(&self) -> Option<&Fill> {
        self.refill.as_ref()?.fill.as_ref()
    }

    pub fn fill_mut(&mut self) -> Option<&mut Fill> {
        self.refill.as_mut()?.fill.as_mut()
    }

    /// The indexes that get the table's writes.
    pub fn written(&self) -> impl Iterator<Item = &ShapedIndex> {
        std::iter::once(&self.serving).chain(self.fill().map(|fill| &fill.index))
    }

    /// Follows the table from `old` to `new`, which has the same columns under other numbers.
    pub fn renumber(&mut self, old: &Relation, new: &Relation) {
        let fill = self.refill.as_mut().and_then(|refill| refill.fill.as_mut());
        for index in std::iter::once(&mut self.serving).chain(fill.map(|fill| &mut fill.index)) {
            let shape = Arc::make_mut(&mut index.shape);
            shape.oid = new.oid;
            for (column, unused) in shape.columns.iter_mut().zip(i16::MIN..) {
                let now = old.index_of(column).and_then(|at| new.columns.get(at));
                column.number = now.map_or(Some(unused), |now| now.number);
            }
        }
    }

    /// Gives the new index up if it cannot be taken back to the recorded state. The refill then
    /// starts over with another.
    pub fn abandon_fill_in_doubt(&mut self) {
        if let Some(refill) = &mut self.refill {
            refill.fill.take_if(|fill| fill.is_removing);
        }
    }
}

/// The index that readers of the table use. `None` once the table is gone.
pub fn serving(plans: &Plans, table: TableId) -> Option<IndexId> {
    let number = plans.get(&table)?.serving.number;
    Some(IndexId { table, number })
}

/// Whether an index gets writes.
pub fn is_written(plans: &Plans, id: IndexId) -> bool {
    let has_it = |plan: &Plan| plan.written().any(|index| index.number == id.number);
    plans.get(&id.table).is_some_and(has_it)
}

/// What the next plans are made from.
pub struct Planner<'a> {
    pub overrides: &'a Overrides,
    /// The fields of an index, if the cluster has it.
    pub fields: &'a dyn Fn(IndexId) -> Option<&'a Fields>,
    /// The overrides that it was created with, if they are known.
    pub template: &'a dyn Fn(IndexId) -> Option<&'a Applied>,
    /// The newest version of any table.
    pub last_id: VersionId,
    /// Whether to judge a mapping even if its shape has not changed. Format 1 kept the field of a
    /// retyped column as it was.
    pub distrusts_mappings: bool,
}

impl Planner<'_> {
    /// Brings `plans` up to `tables`. Those of other tables are left alone.
    pub fn update(&self, plans: &mut Plans, tables: &[&Table]) {
        let mut waiting = Vec::new();
        let mut fills = 0;
        for table in tables {
            let plan = plans.entry(table.id).or_insert_with(|| Plan::first(table));
            self.follow(plan, table);
            // Nobody can search a table that has no name, so its refill rests.
            match plan.refill.as_ref().filter(|_| !table.replaced) {
                Some(Refill { fill: None, .. }) => waiting.push(*table),
                Some(_) => fills += 1,
                None => {}
            }
        }
        waiting.sort_by_key(|table| table.statistics.bytes);
        for table in waiting.into_iter().take(FILLS_MAX.saturating_sub(fills)) {
            plans
                .entry(table.id)
                .and_modify(|plan| self.start(plan, table));
        }
    }

    fn follow(&self, plan: &mut Plan, table: &Table) {
        let Some(Refill { fill, .. }) = &mut plan.refill else {
            let reason = self.reshape(&mut plan.serving, table).err();
            plan.refill = reason.map(|reason| Refill { reason, fill: None });
            return;
        };
        let Some(mut going) = fill.take() else { return };
        let id = IndexId {
            table: table.id,
            number: going.index.number,
        };
        let is_of_use = (self.fields)(id).is_some()
            && table.dropped.is_none()
            && self.reshape(&mut going.index, table).is_ok();
        if is_of_use && going.is_complete() {
            plan.serving = going.index;
            plan.refill = None;
        } else if is_of_use {
            *fill = Some(going);
        }
    }

    fn start(&self, plan: &mut Plan, table: &Table) {
        plan.last_number += 1;
        let fill = Fill {
            index: ShapedIndex {
                number: plan.last_number,
                shape: table.relation.clone(),
            },
            after: VersionId(0),
            end: self.last_id,
            done: 0,
            all: (table.statistics.live + table.statistics.ended).max(0) as u64,
            is_removing: false,
        };
        if let Some(refill) = &mut plan.refill {
            refill.fill = Some(fill);
        }
    }

    /// Gives the index the table's shape, or says why it cannot have it.
    fn reshape(&self, index: &mut ShapedIndex, table: &Table) -> Result<(), String> {
        if index.shape == table.relation && !self.distrusts_mappings {
            return Ok(());
        }
        let id = IndexId {
            table: table.id,
            number: index.number,
        };
        if let Some(fields) = (self.fields)(id) {
            for column in &table.relation.columns {
                if let Some(conflict) = self.conflict(table, &index.shape, fields, column) {
                    return Err(format!("column {:?} {conflict}", column.name));
                }
            }
        }
        let has_changed =
            |old: &Applied| old.differs(&self.overrides.applied(table.name()), &table.relation);
        if (self.template)(id).is_some_and(has_changed) {
            return Err("--index-template has other settings or fields for it".into());
        }
        index.shape = table.relation.clone();
        Ok(())
    }

    /// Why a search by this column would be wrong in an index with that `shape` and those `fields`.
    /// It quotes no value or label, since the reason is logged.
    fn conflict(
        &self,
        table: &Table,
        shape: &Relation,
        fields: &Fields,
        column: &Column,
    ) -> Option<&'static str> {
        let old = shape.index_of(column).map(|index| &shape.columns[index]);
        let mapped = fields.get(&*field(&column.name));
        let is_lacking = || {
            let mut shapes = table.shapes();
            shapes.any(|(_, shape)| shape.index_of(column).is_none())
        };
        if old.and_then(|old| old.missing.text()) != column.missing.text() && is_lacking() {
            return Some("has a default for the older rows");
        }
        // A match by name alone may be with a column that has been dropped since.
        let is_same =
            |old: &&Column| old.number.is_some() || column.number.is_none() || !is_lacking();
        let Some(old) = old.filter(is_same) else {
            return mapped.map(|_| "has the name of an earlier column");
        };
        let mut labels = column.renamed_labels.iter();
        if old.name != column.name {
            Some("was renamed")
        } else if labels.any(|(former, now)| old.renamed_labels.get(former) != Some(now)) {
            Some("has a renamed label")
        } else if self
            .overrides
            .changes_field(table.name(), old, column, mapped?)
        {
            Some("has another type")
        } else {
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::super::mapping::Field;
    use super::*;
    use crate::replica::mvcc::{Dropped, Statistics};
    use crate::types::{Lsn, Xid};

    /// A table whose second column has this name.
    fn table(id: i64, column: &str) -> Table {
        let mut relation = Relation::example();
        relation.columns[0].number = Some(1);
        relation.columns[1].number = Some(2);
        relation.columns[1].name = column.into();
        Table {
            statistics: Statistics {
                bytes: 100 - id,
                ..Statistics::default()
            },
            ..Table::new(TableId(id), Arc::new(relation))
        }
    }

    /// Returns the tables that are being filled, each with the number of its new index.
    fn update(plans: &mut Plans, tables: &[Table]) -> Vec<(i64, u32)> {
        let fields = Fields::new();
        let planner = Planner {
            overrides: &Overrides::default(),
            fields: &|_| Some(&fields),
            template: &|_| None,
            last_id: VersionId(9),
            distrusts_mappings: false,
        };
        planner.update(plans, &Vec::from_iter(tables));
        let fill = |(id, plan): (&TableId, &Plan)| Some((id.0, plan.fill()?.index.number));
        plans.iter().filter_map(fill).collect()
    }

    #[test]
    fn small_tables_go_first_and_those_without_a_name_keep_nobody_waiting() {
        let all = |column| Vec::from_iter((1..=7).map(|id| table(id, column)));
        let mut plans = Plans::new();
        assert_eq!(update(&mut plans, &all("v")), []);
        let mut tables = all("w");
        assert_eq!(update(&mut plans, &tables), [4, 5, 6, 7].map(|id| (id, 1)));
        tables[3].replaced = true;
        tables[4].replaced = true;
        tables[4].dropped = Some(Dropped {
            lsn: Lsn(1),
            xid: Xid(3),
        });
        plans
            .get_mut(&TableId(6))
            .unwrap()
            .fill_mut()
            .unwrap()
            .after = VersionId(9);
        let filling = update(&mut plans, &tables);
        assert_eq!(filling, [1, 2, 3, 4, 7].map(|id| (id, 1)));
        assert_eq!(plans[&TableId(6)].serving.number, 1);
    }

    #[test]
    fn a_mapping_that_pgwake_chose_for_another_type_is_found_though_the_shape_has_not_changed() {
        let table = table(1, "v");
        for (mapping, is_due) in [
            (json!({"type": "long", "ignore_malformed": true}), false),
            (json!({"type": "double", "ignore_malformed": true}), true),
            (json!({"type": "double"}), false),
        ] {
            let fields = Fields::from([("v".into(), Field::of(&mapping))]);
            let planner = Planner {
                overrides: &Overrides::default(),
                fields: &|_| Some(&fields),
                template: &|_| None,
                last_id: VersionId(9),
                distrusts_mappings: true,
            };
            let mut plans = Plans::new();
            planner.update(&mut plans, &[&table]);
            assert_eq!(plans[&table.id].refill.is_some(), is_due, "{mapping}");
        }
    }

    #[test]
    fn a_change_that_is_undone_starts_the_refill_over_and_does_not_end_it() {
        let mut plans = Plans::new();
        update(&mut plans, &[table(1, "v")]);
        assert_eq!(update(&mut plans, &[table(1, "w")]), [(1, 1)]);
        assert_eq!(update(&mut plans, &[table(1, "w")]), [(1, 1)]);
        assert_eq!(update(&mut plans, &[table(1, "v")]), [(1, 2)]);
    }
}
