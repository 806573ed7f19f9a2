//! A naive model of a table under random DDL: each change rewrites every row.

use std::sync::Arc;

use fastrand::Rng;

use crate::row::{Cell, Column, Layout, MissingValue, Relation, TupleWriter, Type, oid};

/// Few, so that they are used again, and hard to spell in a path.
const NAMES: [&str; 9] = ["a", "b", "c", "d", "q\"", "\\", "x\\\"y", "l\n", "$.é[0]"];
const LABELS: [&str; 9] = ["red", "x\"red", ",", "NULL", "", "a b", "\\", "],[", "{é}"];

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Null,
    Text(String),
    /// Indexes into the enum's labels.
    Label(usize),
    Labels(Vec<Vec<Option<usize>>>),
}

pub type Row = Vec<Value>;

pub struct Model {
    pub relation: Relation,
    pub rows: Vec<Row>,
    last_number: i16,
    last_id: u64,
}

fn labels(ty: &mut Type) -> Option<&mut Vec<String>> {
    match ty {
        Type::Enum(labels) => Some(labels),
        Type::Array { element, .. } => labels(element),
        _ => None,
    }
}

/// As Postgres prints it.
fn text(ty: &Type, value: &Value) -> Option<String> {
    let labels = labels(&mut ty.clone()).cloned().unwrap_or_default();
    let element = |label: &Option<usize>| match label.map(|index| &*labels[index]) {
        None => "NULL".into(),
        Some("red") => "red".into(),
        Some(label) => format!("\"{}\"", label.replace('\\', r"\\").replace('"', "\\\"")),
    };
    let braces = |items: Vec<String>| format!("{{{}}}", items.join(","));
    let line = |line: &Vec<_>| braces(line.iter().map(element).collect());
    Some(match value {
        Value::Null => return None,
        Value::Text(text) => text.clone(),
        Value::Label(index) => labels[*index].clone(),
        Value::Labels(lines) if lines.len() == 1 => format!("[0:1]={}", line(&lines[0])),
        Value::Labels(lines) => braces(lines.iter().map(line).collect()),
    })
}

fn value(ty: &Type, random: &mut Rng) -> Value {
    let mut pick = |texts: &[&str]| Value::Text(texts[random.usize(..texts.len())].into());
    match ty {
        Type::Builtin(oid::NUMERIC) => pick(&["1.50", "12345678901234567890.1234567890", "NaN"]),
        Type::Builtin(oid::JSONB) => {
            pick(&[r#"{"a": [1.10, "red"], "q\"": 1}"#, "true", "\"\\\\\""])
        }
        Type::Builtin(_) => pick(&["red", "it's \"\\\n"]),
        Type::Enum(_) => Value::Label(random.usize(..3)),
        _ => {
            let lines = random.usize(..3);
            let mut label = || random.choice([None, Some(0), Some(1), Some(2)]).flatten();
            Value::Labels((0..lines).map(|_| vec![label(), label()]).collect())
        }
    }
}

impl Model {
    /// With a key, the first column is `id int8`.
    pub fn new(relation: Relation) -> Self {
        let mut model = Self {
            last_number: relation.columns.len() as i16,
            relation,
            rows: Vec::new(),
            last_id: 0,
        };
        for (column, number) in model.relation.columns.iter_mut().zip(1..) {
            column.number = Some(number);
        }
        model
    }

    /// Rows without a key are often equal, or equal but for where their NULLs are.
    pub fn new_row(&mut self, random: &mut Rng) -> Row {
        self.last_id += 1;
        let id = match self.relation.key.is_empty() {
            true => random.u64(..2),
            false => self.last_id,
        };
        let others = self.relation.columns[1..]
            .iter()
            .map(|column| match random.bool() {
                true => Value::Null,
                false => value(&column.ty, random),
            });
        let id = Value::Text(id.to_string());
        [id].into_iter().chain(others).collect()
    }

    /// The row as the stream has it. `is_unchanged` picks the values that it leaves out.
    pub fn tuple(&self, row: &Row, mut is_unchanged: impl FnMut(usize) -> bool) -> TupleWriter {
        let mut writer = TupleWriter::default();
        writer.start(row.len());
        for (place, (column, value)) in self.relation.columns.iter().zip(row).enumerate() {
            writer.push(match &text(&column.ty, value) {
                None => Cell::Null,
                Some(_) if is_unchanged(place) => Cell::Unchanged,
                Some(text) => Cell::Text(text.as_bytes()),
            });
        }
        writer
    }

    /// What verify would make of the source's rows, sorted.
    pub fn json(&self) -> Vec<String> {
        let layout = Layout::new(Arc::new(self.relation.clone()));
        let json = |row: &Row| {
            let writer = self.tuple(row, |_| false);
            let cells = writer.tuple().cells(row.len()).unwrap();
            String::from_utf8(layout.project(0..row.len(), &cells)).unwrap()
        };
        let mut rows: Vec<String> = self.rows.iter().map(json).collect();
        rows.sort_unstable();
        rows
    }

    /// Makes a random change to the catalog alone.
    pub fn alter(&mut self, random: &mut Rng, renames_labels: bool) {
        let columns = &mut self.relation.columns;
        let is_free = |name: &&str| columns.iter().all(|column| column.name != *name);
        let name = random.choice(Vec::from_iter(NAMES.into_iter().filter(is_free)));
        let place = random.usize(..columns.len());
        match (random.u8(..6), name) {
            (0 | 1, Some(name)) => self.add(name, random),
            (2, Some(name)) => columns[place].name = name.into(),
            (3, _) if place > 0 => {
                columns.remove(place);
                self.rows.iter_mut().for_each(|row| _ = row.remove(place));
            }
            _ if renames_labels => rename_label(&mut columns[place], random),
            _ => {}
        }
    }

    fn add(&mut self, name: &str, random: &mut Rng) {
        let hue = Type::Enum(LABELS[..3].iter().map(|label| (*label).into()).collect());
        let ty = match random.u8(..5) {
            0 => Type::Builtin(oid::NUMERIC),
            1 => Type::Builtin(oid::JSONB),
            2 => Type::Builtin(oid::TEXT),
            3 => hue,
            _ => Type::Array {
                element: Box::new(hue),
                delimiter: b',',
            },
        };
        let default = match random.bool() {
            true => Value::Null,
            false => value(&ty, random),
        };
        self.last_number += 1;
        self.relation.columns.push(Column {
            number: Some(self.last_number),
            missing: text(&ty, &default).map_or(MissingValue::Null, MissingValue::Text),
            ..Column::new(name, ty)
        });
        for row in &mut self.rows {
            row.push(default.clone());
        }
    }
}

/// A label may get a name that it has had itself, but none that another has had.
fn rename_label(column: &mut Column, random: &mut Rng) {
    let Some(labels) = labels(&mut column.ty) else {
        column.required = !column.required;
        return;
    };
    let (index, new) = (random.usize(..3), LABELS[random.usize(..LABELS.len())]);
    let renames = &mut column.renamed_labels;
    let old = labels[index].clone();
    if labels.contains(&new.into()) || renames.get(new).is_some_and(|now| *now != old) {
        return;
    }
    labels[index] = new.into();
    renames.remove(new);
    renames.insert(old.clone(), old.clone());
    for now in renames.values_mut().filter(|now| **now == old) {
        *now = new.into();
    }
}
