//! Where a version index has its documents.

use std::fmt;

/// The settings that name an external store. They hold no secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    /// The value of `--store`.
    pub urls: String,
    pub prefix: String,
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "--store {} --index-prefix {}", self.urls, self.prefix)
    }
}
