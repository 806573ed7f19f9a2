//! The clog's stored types, and their conversions to and from the working ones.

pub mod convert;
pub mod v1;

#[cfg(test)]
mod samples;
#[cfg(test)]
mod tests;
