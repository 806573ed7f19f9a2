//! Debezium's encodings of Postgres values, as Kafka Connect's JSON converter prints them.

mod decimal;
mod default;
mod encoding;
mod geometry;
pub mod schema;
mod temporal;

pub use decimal::DecimalMode;
pub use default::{default_value, filler};
pub use encoding::{Encoding, UNAVAILABLE, write_base64};
