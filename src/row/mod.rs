//! Rows: their description, their bytes, and their JSON. Pure code.
//!
//! Values travel as Postgres's own text, from the first copy and the stream alike,
//! and one encoder turns that text into what `to_jsonb` would give.

mod document;
mod fingerprint;
pub mod format;
pub mod json;
mod json_column;
mod json_syntax;
pub mod labels;
pub mod literal;
mod number;
mod projection;
mod relation;
mod text;
mod tuple;

pub use document::{Layout, members};
pub use fingerprint::{Details, Fingerprint, Label};
pub use labels::labels_of;
pub use projection::{Origin, Projection};
pub use relation::{Column, MissingValue, Relation, TableOid, Type, oid};
pub use text::{always_survives, survives, text_of};
pub use tuple::{Cell, Tuple, TupleWriter, fill_unchanged};
