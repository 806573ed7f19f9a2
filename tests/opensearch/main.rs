//! The store in OpenSearch, against a real node.

#[path = "../conformance/mod.rs"]
mod conformance;
#[path = "../support/mod.rs"]
mod support;

mod access;
mod adoption;
mod aliases;
mod dead_letters;
mod faults;
mod limits;
mod refill;
mod replacing;
mod searching;
