//! The journal's stored types, and their conversions to and from the working ones.

pub(super) mod codec;
mod convert;
mod convert_state;
pub mod v1;
pub mod v2;

#[cfg(test)]
mod samples;
#[cfg(test)]
mod samples_v2;
#[cfg(test)]
mod tests;
