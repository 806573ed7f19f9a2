//! The `debezium` and `debezium-schema` formats: Debezium's encodings of Postgres values, as Kafka
//! Connect's JSON converter prints them.

mod decimal;
mod default;
mod encoder;
mod encoding;
mod geometry;
mod schema;
mod table;
mod temporal;

pub use encoder::{DebeziumEncoder, Schemas};
#[cfg(any(test, fuzzing))]
pub use encoding::Encoding;
