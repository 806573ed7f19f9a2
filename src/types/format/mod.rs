//! The stored forms of the shared values, and their conversions.

#[cfg(test)]
pub mod golden;
pub mod v1;

use std::collections::BTreeMap;

use super::{Mark, TableName, XidRange, XidSnapshot};

/// Converts each element of a list, to its stored form or from it.
pub fn convert_all<A, B: From<A>>(all: impl IntoIterator<Item = A>) -> Vec<B> {
    all.into_iter().map(B::from).collect()
}

/// Converts each value of a map, to its stored form or from it.
pub fn convert_values<K: Ord, A, B: From<A>>(map: BTreeMap<K, A>) -> BTreeMap<K, B> {
    map.into_iter()
        .map(|(key, value)| (key, value.into()))
        .collect()
}

/// Implements `From` both ways between a working type and a stored one, with one body for both.
/// In it, `Source` is the type that is converted and `Self` is the result. When the working type
/// comes to differ from the stored one, write its two impls by hand.
macro_rules! convert_both_ways {
    ($working:ty, $stored:ty, |$source:pat_param| $body:expr) => {
        $crate::types::format::convert_both_ways!(@impl $working, $stored, $source, $body);
        $crate::types::format::convert_both_ways!(@impl $stored, $working, $source, $body);
    };
    (@impl $from:ty, $to:ty, $source:pat, $body:expr) => {
        impl<'a> From<$from> for $to {
            #[inline]
            fn from(source: $from) -> Self {
                #[allow(dead_code)]
                type Source<'a> = $from;
                let $source = source;
                $body
            }
        }
    };
}
pub(crate) use convert_both_ways;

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
