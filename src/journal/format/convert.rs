//! Conversions between the working types and the stored ones.

use super::v1;
use crate::journal::progress::Checkpoint;
use crate::journal::record::{Address, Cursor};
use crate::types::format::convert_fields;

impl From<Address> for v1::Address {
    fn from(address: Address) -> Self {
        Self(address.0)
    }
}

impl From<v1::Address> for Address {
    fn from(address: v1::Address) -> Self {
        Self(address.0)
    }
}

convert_fields!(Cursor, v1::Cursor, { batch, offset });
convert_fields!(Checkpoint, v1::Checkpoint, { cursor, changes_done, position });
