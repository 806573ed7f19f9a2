//! Where the rows are kept.

pub mod opensearch;
