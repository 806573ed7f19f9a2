//! The feed's stored types, and their conversions to and from the working ones.

mod convert;
#[cfg(test)]
mod tests;
pub mod v1;

use super::encode::{DecimalMode, Format};

/// The text of `Receipts::key_layout`. A change in its wording would pass for a change of keys.
pub fn key_layout(format: Format, decimal_mode: DecimalMode, partitioner: &str) -> String {
    format!("{format:?} {decimal_mode:?} {partitioner}")
}
