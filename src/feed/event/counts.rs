//! Counts a transaction's events, for the transaction topic.

use std::collections::HashMap;

use super::change_event::{Boundary, EventOrder, TableCount};
use crate::row::{Relation, TableOid};

/// The events of one transaction so far, in all and by table.
#[derive(Default)]
pub struct EventCounts {
    total: u64,
    tables: Vec<TableCount>,
    /// Into `tables`.
    indexes: HashMap<TableOid, usize>,
}

impl EventCounts {
    pub fn clear(&mut self) {
        self.total = 0;
        self.tables.clear();
        self.indexes.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.total == 0
    }

    pub fn count(&mut self, relation: &Relation) -> EventOrder {
        let index = *self.indexes.entry(relation.oid).or_insert_with(|| {
            let name = &relation.name;
            let name = if name.table.is_empty() {
                "message".into()
            } else {
                format!("{}.{}", name.schema, name.table)
            };
            self.tables.push(TableCount { name, events: 0 });
            self.tables.len() - 1
        });
        self.total += 1;
        self.tables[index].events += 1;
        EventOrder {
            in_transaction: self.total,
            in_table: self.tables[index].events,
        }
    }

    pub fn end(&self) -> Boundary<'_> {
        Boundary::End {
            total: self.total,
            tables: &self.tables,
        }
    }
}
