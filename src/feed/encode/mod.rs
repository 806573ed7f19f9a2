//! The formats: an `Encoder` for each family, and the one place that chooses among them.
//!
//! | format | encoder | values |
//! | --- | --- | --- |
//! | `json` | `json` | as `to_jsonb` gives them |
//! | `debezium`, `debezium-schema` | `debezium` | as Kafka Connect's JSON converter prints them |
//!
//! Both write their values into the same JSON `envelope`.

mod debezium;
mod encoder;
mod envelope;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod json;

pub use encoder::{DecimalMode, Encoded, Encoder, EncoderOptions, Publisher};
pub use envelope::{OldRow, Stamp, StoredRow, write_bare_key};

use super::event::Identity;
use debezium::{DebeziumEncoder, Schemas};
use json::JsonEncoder;

/// The value of `--format`. Receipts store a variant's name, so a renamed one would pass for a
/// change of keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// Debezium's envelope, with values as `to_jsonb` gives them
    Json,
    /// Debezium's envelope and Debezium's encoding of each value
    Debezium,
    /// The same, wrapped in `schema` and `payload`
    DebeziumSchema,
}

impl Format {
    /// Whether it takes Debezium's defaults: no truncates, context headers, and a tombstone even
    /// where there is no key.
    pub fn follows_debezium(self) -> bool {
        match self {
            Self::Json => false,
            Self::Debezium | Self::DebeziumSchema => true,
        }
    }

    pub fn encoder(self, options: &EncoderOptions<'_>) -> Box<dyn Encoder> {
        match self {
            Self::Json => Box::new(JsonEncoder::new(options)),
            Self::Debezium => Box::new(DebeziumEncoder::new(options, Schemas::Omitted)),
            Self::DebeziumSchema => Box::new(DebeziumEncoder::new(options, Schemas::Inline)),
        }
    }
}

/// Which event a record's value was made from, or `None` if pgwake did not write it. It must read
/// every format, since a topic may hold records from before a change of `--format`.
pub fn identify(value: &[u8]) -> Option<Identity> {
    envelope::identify(value)
}
