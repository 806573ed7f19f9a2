//! What must be read from the source to make up for some letters. Pure.
//!
//! A letter's own change is never sent: it might overwrite a newer one. Its row is read as it now
//! is. A row that has gone needs nothing, since a skip withholds no delete of a key.

use std::collections::BTreeMap;

use super::letter::{KeyValue, Letter, Operation};
use crate::journal::{Destination, JournalState, Membership};
use crate::row::{Column, Relation, TableOid, Type};
use crate::types::{Stage, TableName, quote_identifier, quote_literal};

/// A condition is journaled with each step of its backfill.
const CONDITION_BYTES_MAX: usize = 32 << 10;

/// Letters, and the reading that makes up for them.
#[derive(Debug)]
pub struct Reread {
    pub letters: Vec<Letter>,
    /// `None` for every destination.
    pub to: Option<Destination>,
    pub rows: Rows,
}

/// Which rows are read.
#[derive(Debug, PartialEq, Eq)]
pub enum Rows {
    /// Those that meet this SQL condition.
    Where(TableName, String),
    /// All, because the letters' rows cannot be named.
    All(TableName),
    /// None can be, for this reason.
    Unavailable(&'static str),
}

pub fn plan(letters: Vec<Letter>, journal: &JournalState) -> Vec<Reread> {
    let mut groups: BTreeMap<(TableOid, Option<Destination>), Vec<Letter>> = BTreeMap::new();
    for letter in letters {
        let to = match letter.stage {
            Stage::Feed => Some(Destination::Feed),
            Stage::Apply => Some(Destination::Store),
            _ => None,
        };
        groups.entry((letter.table, to)).or_default().push(letter);
    }
    let mut rereads = Vec::new();
    for ((oid, to), letters) in groups {
        let mut add = |letters, rows| rereads.push(Reread { letters, to, rows });
        let table = journal.tables.get(&oid);
        let Some(table) = table.filter(|table| table.membership == Membership::Published) else {
            let reason = match letters[0].description.operation {
                Operation::Message => "the source keeps no logical message",
                _ => "its table is no longer followed",
            };
            add(letters, Rows::Unavailable(reason));
            continue;
        };
        let name = &table.fingerprint.name;
        let is_masked = |number: i16| {
            let mut masks = journal.masked.coverage.iter();
            masks.any(|mask| {
                mask.tables
                    .get(&oid)
                    .is_some_and(|all| all.contains(&number))
            })
        };
        let name_row = |letter: &Letter| {
            let values = &letter.description.key_values;
            let is_clear = !values.iter().any(|value| is_masked(value.number));
            condition(table.shape.as_deref().filter(|_| is_clear)?, values)
        };
        let Some(conditions) = letters.iter().map(name_row).collect::<Option<Vec<_>>>() else {
            add(letters, Rows::All(name.clone()));
            continue;
        };
        let (mut part, mut any) = (Vec::new(), String::new());
        for (letter, condition) in letters.into_iter().zip(conditions) {
            if !any.is_empty() && any.len() + condition.len() > CONDITION_BYTES_MAX {
                let rows = Rows::Where(name.clone(), std::mem::take(&mut any));
                add(std::mem::take(&mut part), rows);
            }
            any += if any.is_empty() { "" } else { " OR " };
            any += &condition;
            part.push(letter);
        }
        add(part, Rows::Where(name.clone(), any));
    }
    rereads
}

/// The condition for one key. `None` unless the table still has that key, with the same labels.
fn condition(shape: &Relation, values: &[KeyValue]) -> Option<String> {
    if values.is_empty() || values.len() != shape.key.len() {
        return None;
    }
    let equality = |(column, value): (&Column, &KeyValue)| {
        if column.number != Some(value.number) || !column.renamed_labels.is_empty() {
            return None;
        }
        // Another type's operator may be outside the search path, or take no untyped literal.
        let cast = match column.ty {
            Type::Builtin(_) => "",
            _ => "::text",
        };
        let (name, text) = (quote_identifier(&column.name), quote_literal(&value.text));
        Some(format!("{name}{cast} = {text}"))
    };
    let equalities: Option<Vec<String>> = shape.key_columns().zip(values).map(equality).collect();
    Some(format!("({})", equalities?.join(" AND ")))
}
