//! Records to bytes and back, and the JSON that some of them hold.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{convert, v1, v2};
use crate::journal::change::{Audience, Change, Op};
use crate::journal::event::Event;
use crate::journal::masked::Masked;
use crate::journal::place::Cursor;
use crate::journal::state::JournalState;
use crate::row::{self, Relation};
use crate::types::{Component, Error, Result};

/// Lets postcard append to a buffer that the caller keeps.
struct Append<'a>(&'a mut Vec<u8>);

impl postcard::ser_flavors::Flavor for Append<'_> {
    type Output = ();

    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        self.0.extend_from_slice(bytes);
        Ok(())
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

/// Appends a `v1::Record` or a `v2::Record` to a batch's payload.
pub fn append(payload: &mut Vec<u8>, record: &impl Serialize) {
    postcard::serialize_with_flavor(record, Append(payload))
        .expect("appending to memory cannot fail");
}

/// Appends a change, as format 1 has it if that can.
pub fn append_change(payload: &mut Vec<u8>, relation: Cursor, change: Change<'_>) {
    let relation = relation.into();
    let Change { lsn, audience, .. } = change;
    match convert::stored_change(change) {
        None => append(payload, &v2::Record::Reshape { relation, lsn }),
        Some(change) if audience == Audience::All => {
            append(payload, &v1::Record::Change { relation, change })
        }
        Some(change) => {
            let record = v2::Record::Addressed {
                relation,
                change,
                audience: audience.into(),
            };
            append(payload, &record)
        }
    }
}

/// Appends an event, as format 1 has it if that can.
pub fn append_event(payload: &mut Vec<u8>, event: Event) {
    match event {
        Event::Sighted { xid, table, what } => {
            let what = &to_json(&v2::Sighted::from(what));
            append(payload, &v2::Record::Sighted { xid, table, what });
        }
        Event::Table { table, job_done } if !v2::TableAdditions::of(&table).is_empty() => {
            let record = v2::Record::Table {
                additions: &to_json(&v2::TableAdditions::of(&table)),
                table: (*table).into(),
                job_done,
            };
            append(payload, &record);
        }
        event => {
            let event = convert::stored_event(event).expect("format 1 has every other event");
            append(payload, &v1::Record::Event(event));
        }
    }
}

/// A record of either format, in working types.
pub enum Record<'a> {
    State(&'a str),
    Relation(&'a str),
    Change {
        relation: Cursor,
        change: Change<'a>,
    },
    Event(Event),
    Masked(&'a str),
}

/// Splits one record off the front of `bytes`.
#[inline]
pub fn split(bytes: &[u8]) -> Option<(Record<'_>, &[u8])> {
    let (stored, rest) = postcard::take_from_bytes(bytes).ok()?;
    let change_of = |relation: v1::Cursor, change| Record::Change {
        relation: relation.into(),
        change,
    };
    let record = match stored {
        v2::Record::State(json) => Record::State(json),
        v2::Record::Relation(json) => Record::Relation(json),
        v2::Record::Masked(json) => Record::Masked(json),
        v2::Record::Event(event) => Record::Event(event.into()),
        v2::Record::Change { relation, change } => change_of(relation, change.into()),
        v2::Record::Addressed {
            relation,
            change,
            audience,
        } => {
            let audience = audience.into();
            change_of(
                relation,
                Change {
                    audience,
                    ..change.into()
                },
            )
        }
        v2::Record::Reshape { relation, lsn } => change_of(relation, Change::new(lsn, Op::Reshape)),
        v2::Record::Table {
            table,
            job_done,
            additions,
        } => {
            let mut table = Box::new(table.into());
            from_json::<v2::TableAdditions>(additions)
                .ok()?
                .add_to(&mut table);
            Record::Event(Event::Table { table, job_done })
        }
        v2::Record::Sighted { xid, table, what } => {
            let what = from_json::<v2::Sighted>(what).ok()?.into();
            Record::Event(Event::Sighted { xid, table, what })
        }
    };
    Some((record, rest))
}

fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("stored types hold only strings and numbers")
}

fn from_json<T: DeserializeOwned>(json: &str) -> Result<T> {
    serde_json::from_str(json).map_err(|error| {
        Error::corrupt(
            Component::Journal,
            format!("the journal has malformed JSON: {error}"),
        )
    })
}

pub fn relation_to_json(relation: &Relation) -> String {
    to_json(&row::format::v2::Relation::from(relation))
}

pub fn relation_from_json(json: &str) -> Result<Relation> {
    from_json::<row::format::v2::Relation>(json).map(Into::into)
}

pub fn masked_to_json(masked: &Masked) -> String {
    to_json(&v2::Masked::from(masked.clone()))
}

pub fn masked_from_json(json: &str) -> Result<Masked> {
    from_json::<v2::Masked>(json).map(Into::into)
}

pub fn state_to_json(state: &JournalState) -> String {
    to_json(&v2::JournalState::from(state.clone()))
}

pub fn state_from_json(json: &str) -> Result<JournalState> {
    let base: v1::JournalState = from_json(json)?;
    let additions = from_json(json)?;
    Ok(v2::JournalState { base, additions }.into())
}
