//! The journal's stored types, and their conversions to and from the working ones.

mod convert;
pub mod v1;
