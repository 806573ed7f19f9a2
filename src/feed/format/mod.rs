//! The feed's stored types, and their conversions to and from the working ones.

pub mod attachment;
mod convert;
mod convert_attachment;
pub mod handover;
#[cfg(test)]
mod tests;
pub mod v1;

use clap::ValueEnum;

use super::encode::{DecimalMode, Format};

/// The text of `Receipts::key_layout`. A change in its wording would pass for a change of keys.
pub fn key_layout(format: Format, decimal_mode: DecimalMode, partitioner: &str) -> String {
    format!("{format:?} {decimal_mode:?} {partitioner}")
}

/// The text of `Attachment::encoding`. A change in its wording would pass for a change of format.
pub fn encoding(format: Format, decimal_mode: DecimalMode) -> String {
    fn name(value: &impl ValueEnum) -> String {
        let value = value.to_possible_value();
        value.map_or(String::new(), |value| value.get_name().into())
    }
    match format.follows_debezium() {
        true => format!(
            "--format {} --decimal-mode {}",
            name(&format),
            name(&decimal_mode)
        ),
        false => format!("--format {}", name(&format)),
    }
}
