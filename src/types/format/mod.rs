//! The stored forms of the shared values, and their conversions.

pub mod v1;

use super::{Mark, TableName, XidRange, XidSnapshot};

/// Converts each element of a list, to its stored form or from it.
pub fn convert_all<A, B: From<A>>(all: impl IntoIterator<Item = A>) -> Vec<B> {
    all.into_iter().map(B::from).collect()
}

/// Implements `From` both ways between a working struct and a stored one, field by field with
/// `into`. A field that either has and the list lacks does not compile.
macro_rules! convert_fields {
    ($working:ty, $stored:ty, { $($field:ident),* $(,)? }) => {
        impl From<$working> for $stored {
            fn from(working: $working) -> Self {
                Self { $($field: working.$field.into()),* }
            }
        }

        impl From<$stored> for $working {
            fn from(stored: $stored) -> Self {
                Self { $($field: stored.$field.into()),* }
            }
        }
    };
}
pub(crate) use convert_fields;

convert_fields!(Mark, v1::Mark, { xmin, position, time });
convert_fields!(TableName, v1::TableName, { schema, table });
convert_fields!(XidRange, v1::XidRange, { start, end });
convert_fields!(XidSnapshot, v1::XidSnapshot, { xmin, xmax, running });
