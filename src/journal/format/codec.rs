//! Records to bytes and back, and the JSON that some of them hold.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{v1, v2};
use crate::journal::masked::Masked;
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

/// Splits one record off the front of `bytes`.
pub fn split(bytes: &[u8]) -> Option<(v2::Record<'_>, &[u8])> {
    postcard::take_from_bytes(bytes).ok()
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
    to_json(&row::format::v1::Relation::from(relation))
}

pub fn relation_from_json(json: &str) -> Result<Relation> {
    from_json::<row::format::v1::Relation>(json).map(Into::into)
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
    let masks = from_json(json)?;
    Ok(v2::JournalState { base, masks }.into())
}
