//! A model of one table in the catalog, which commands change as the DDL that they are named for.

use std::collections::BTreeSet;
use std::error::Error;
use std::sync::Arc;

use goldenscript::Command;

use crate::journal::{Sighted, TableState};
use crate::postgres::fingerprints::{Observed, Partition};
use crate::row::labels::label_hash;
use crate::row::{
    Column, Details, Fingerprint, Label, MissingValue, Relation, TableOid, Type, oid,
};
use crate::schema::description::Description;
use crate::types::TableName;

pub type Outcome<T> = Result<T, Box<dyn Error>>;

/// It starts as `(id int8 PRIMARY KEY, v text, hue enum(red, green))`.
pub struct ModelTable {
    pub now: Observed,
    pub shape: Relation,
    pub empty_leaves: BTreeSet<TableOid>,
    /// The source of OIDs, file numbers and xids.
    last_number: u32,
}

fn type_of(name: &str) -> Type {
    Type::Builtin(match name {
        "varchar" => oid::VARCHAR,
        "int" => oid::INT8,
        _ => oid::TEXT,
    })
}

impl ModelTable {
    pub fn new(oid: TableOid, name: TableName, is_listed: bool) -> Self {
        let fingerprint = Fingerprint {
            files: vec![(oid.0, oid.0)],
            details: Some(Details::default()),
            ..Fingerprint::of_name(name.clone())
        };
        let mut table = Self {
            now: Observed {
                fingerprint,
                labels: Vec::new(),
                trusted_labels: BTreeSet::new(),
                partitions: Vec::new(),
                has_unlogged_leaf: false,
                is_complete: true,
                is_listed,
            },
            shape: Relation {
                oid,
                name,
                key: vec![0],
                record_key: vec![0],
                ..Relation::none()
            },
            empty_leaves: BTreeSet::new(),
            last_number: 1000,
        };
        table.add_column("id", type_of("int"), MissingValue::Unknown);
        table.add_column("v", type_of("text"), MissingValue::Unknown);
        table.add_column("hue", Type::Enum(Vec::new()), MissingValue::Unknown);
        table.add_label("red");
        table.add_label("green");
        table.now.trusted_labels = table.details().labels.iter().map(|each| each.oid).collect();
        table
    }

    /// As a poll would describe it.
    pub fn describe(&self, known: Option<&TableState>) -> Description {
        let mut shape = self.shape.clone();
        if let Some(known) = known.and_then(|known| known.shape.as_ref()) {
            shape.inherit(known);
        }
        Description::new(&shape.clone(), Arc::new(shape), BTreeSet::new())
    }

    fn next_number(&mut self) -> u32 {
        self.last_number += 1;
        self.last_number
    }

    fn details(&mut self) -> &mut Details {
        self.now.fingerprint.details.get_or_insert_default()
    }

    fn index(&self, name: &str) -> Outcome<usize> {
        let found = self.shape.columns.iter().position(|each| each.name == name);
        Ok(found.ok_or("no such column")?)
    }

    fn note_columns_changed(&mut self) {
        self.now.fingerprint.columns += 1;
        self.now.fingerprint.writers += 1;
    }

    fn add_column(&mut self, name: &str, ty: Type, missing: MissingValue) {
        self.details().last_column += 1;
        let number = Some(self.details().last_column);
        self.shape.columns.push(Column {
            number,
            missing,
            ..Column::new(name, ty)
        });
        self.note_columns_changed();
    }

    fn add_label(&mut self, name: &str) {
        let oid = self.next_number();
        self.details().labels.push(Label {
            oid,
            writer: oid,
            name: 0,
        });
        self.now.labels.push(name.into());
        self.note_labels_changed();
    }

    fn rename_label(&mut self, from: &str, to: &str) -> Outcome<()> {
        let index = self.now.labels.iter().position(|label| label == from);
        let index = index.ok_or("no such label")?;
        self.now.labels[index] = to.into();
        self.details().labels[index].writer = self.next_number();
        let oid = self.details().labels[index].oid;
        self.now.trusted_labels.remove(&oid);
        self.note_labels_changed();
        Ok(())
    }

    fn note_labels_changed(&mut self) {
        let names = self.now.labels.clone();
        for (label, name) in self.details().labels.iter_mut().zip(&names) {
            label.name = Fingerprint::hash(name);
        }
        self.now.fingerprint.labels = (names.len(), Fingerprint::hash(&names.join("\0")));
        let is_enum = |column: &&mut Column| matches!(column.ty, Type::Enum(_));
        for column in self.shape.columns.iter_mut().filter(is_enum) {
            column.ty = Type::Enum(names.clone());
        }
    }

    /// Partitions are named by their OIDs. One that is given as a parent is no leaf.
    fn link(&mut self, command: &Command, oid: u32) -> Outcome<()> {
        let mut args = command.consume_args();
        let parent = args.take_key("under").map(str::parse).transpose()?;
        let parent = parent.unwrap_or(self.shape.oid.0);
        let partition = Partition {
            oid: TableOid(oid),
            parent: TableOid(parent),
            linked_by: self.next_number(),
            is_default: args.take_key("default").is_some(),
            is_created_in_place: command.name == "create_partition",
        };
        if args.take_key("empty").is_some() {
            self.empty_leaves.insert(partition.oid);
        }
        self.now.partitions.push(partition);
        self.now.fingerprint.files.push((oid, oid));
        self.now
            .fingerprint
            .files
            .retain(|(leaf, _)| *leaf != parent);
        self.note_partitions_changed();
        Ok(())
    }

    fn note_partitions_changed(&mut self) {
        self.now.fingerprint.files.sort_unstable();
        self.now.partitions.sort_by_key(|each| each.oid);
        let links = self
            .now
            .partitions
            .iter()
            .map(|each| (each.oid.0, each.linked_by));
        self.details().links = links.collect();
    }

    /// What capture would report of a row that is written now.
    pub fn write(&self, command: &Command, known: Option<&TableState>) -> Outcome<Sighted> {
        let mut args = command.consume_args();
        let mut shape = self.describe(known).shape;
        if let Some(name) = args.take_key("unnumbered") {
            Arc::make_mut(&mut shape).columns[self.index(name)?].number = None;
        }
        Ok(match (args.take_key("label"), args.take_key("leaf")) {
            (Some(label), _) => {
                let column = &shape.columns[self.index("hue")?];
                Sighted::Label(label_hash(column, label.as_bytes()))
            }
            (_, Some(leaf)) => Sighted::Leaf(TableOid(leaf.parse()?)),
            _ if command.name == "truncate" => Sighted::Truncate(shape),
            _ => Sighted::Shape(shape),
        })
    }

    pub fn alter(&mut self, command: &Command, [first, second]: [&str; 2]) -> Outcome<()> {
        let number = self.next_number();
        match &*command.name {
            "add_column" => {
                let missing = match command.consume_args().take_key("default") {
                    None => MissingValue::Null,
                    Some("unknown") => MissingValue::Unknown,
                    Some(text) => MissingValue::Text(text.into()),
                };
                self.add_column(first, type_of("text"), missing);
            }
            "drop_column" | "rename_column" | "retype" => {
                let index = self.index(first)?;
                match &*command.name {
                    "drop_column" => _ = self.shape.columns.remove(index),
                    "rename_column" => self.shape.columns[index].name = second.into(),
                    _ => self.shape.columns[index].ty = type_of(second),
                }
                self.note_columns_changed();
            }
            "set_key" => {
                let key = first.split_terminator('/').map(|name| self.index(name));
                self.shape.key = key.collect::<Outcome<_>>()?;
                self.shape.record_key = self.shape.key.clone();
                self.now.fingerprint.identity += 1;
            }
            "write_column_row" => self.now.fingerprint.writers += 1,
            "new_file" => {
                let is_meant = |leaf: u32| first.is_empty() || leaf.to_string() == first;
                let files = self.now.fingerprint.files.iter_mut();
                files
                    .filter(|each| is_meant(each.0))
                    .for_each(|each| each.1 = number);
            }
            "rename" => {
                self.shape.name = first.parse()?;
                self.now.fingerprint.name = first.parse()?;
            }
            "add_label" => self.add_label(first),
            "rename_label" => self.rename_label(first, second)?,
            "create_partition" | "attach_partition" => self.link(command, first.parse()?)?,
            "detach_partition" => {
                let oid: u32 = first.parse()?;
                self.now.partitions.retain(|each| each.oid.0 != oid);
                self.now.fingerprint.files.retain(|each| each.0 != oid);
                self.note_partitions_changed();
            }
            "new_entry" => self.now.fingerprint.membership += 1,
            "alter_publication" => {
                self.details().publishing += 1;
                self.now.is_complete = first != "inserts_only";
            }
            other => return Err(format!("unknown command {other}").into()),
        }
        Ok(())
    }
}
