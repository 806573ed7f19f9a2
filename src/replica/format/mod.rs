//! The replica's stored types, and their conversions to and from the working ones.

mod convert;
#[cfg(test)]
mod tests;
pub mod v1;
pub mod v2;
