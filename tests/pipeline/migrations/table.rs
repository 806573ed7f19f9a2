//! The tables as one connection sees them. Statements are made from this, so no model is kept.

use serde::Deserialize;

use crate::support::Session;

/// A partition takes one of `SLOTS` ranges of ids, each this wide. `tables.sql` has it too.
pub const SLOT_WIDTH: u32 = 50;
pub const SLOTS: u32 = 4;

/// A table that is no partition. Its first two columns are an id and a zone, under any names.
#[derive(Deserialize)]
pub struct Table {
    pub name: String,
    pub is_partitioned: bool,
    /// It is partitioned by range. One by hash is a partition that has been detached.
    pub has_slots: bool,
    pub is_full: bool,
    /// The name of the constraint.
    pub primary_key: Option<String>,
    /// Its other unique indexes.
    pub indexes: Vec<String>,
    /// If it has been detached, where from.
    pub former_slot: Option<u32>,
    pub columns: Vec<Column>,
    pub partitions: Vec<Partition>,
}

/// A column. The required ones are keys, or have been.
#[derive(Deserialize)]
pub struct Column {
    pub name: String,
    pub ty: String,
    pub is_required: bool,
}

/// A partition of a root. The default one has no slot.
#[derive(Deserialize)]
pub struct Partition {
    pub name: String,
    pub slot: Option<u32>,
    pub children: Vec<String>,
}

impl Table {
    pub fn all(session: &Session) -> Vec<Self> {
        let rows = session.column(include_str!("tables.sql"));
        let read = |row: &String| serde_json::from_str(row).unwrap();
        rows.iter().map(read).collect()
    }

    pub fn id(&self) -> &str {
        &self.columns[0].name
    }

    pub fn zone(&self) -> &str {
        &self.columns[1].name
    }

    /// The columns that may hold anything.
    pub fn values(&self) -> Vec<&Column> {
        self.columns.iter().filter(|it| !it.is_required).collect()
    }

    pub fn default_partition(&self) -> Option<&Partition> {
        self.partitions.iter().find(|it| it.slot.is_none())
    }

    pub fn free_slots(&self) -> Vec<u32> {
        let is_free = |slot: &u32| self.partitions.iter().all(|it| it.slot != Some(*slot));
        (0..SLOTS).filter(is_free).collect()
    }

    /// A condition that the id `g` has a partition to go to.
    pub fn has_room(&self) -> String {
        if !self.has_slots || self.default_partition().is_some() {
            return "true".into();
        }
        format!(
            "g / {SLOT_WIDTH} <> ALL (ARRAY{:?}::int[])",
            self.free_slots()
        )
    }

    /// Its own name, and those of its partitions at every level.
    pub fn tree(&self) -> Vec<&str> {
        let mut names = vec![&*self.name];
        for partition in &self.partitions {
            names.push(&partition.name);
            names.extend(partition.children.iter().map(|name| &**name));
        }
        names
    }
}
