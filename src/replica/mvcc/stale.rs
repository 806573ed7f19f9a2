//! Stale marks, and which of them may take the place of which.

/// Why the replica of a table may differ from the source.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stale {
    pub reason: String,
    pub cause: Cause,
}

/// What set a stale mark, which decides what kind of job can stand for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The journal: the table has a job, or is not published.
    Journal,
    /// A change met no row, or a key that was taken. Attaching, detaching or truncating a partition
    /// causes that, so a repair of those leaves stands for it.
    Rows,
    /// Any row may be wrong, so only a job that reads the whole table stands for it.
    Values,
    /// Format 1 set it, for any of those.
    Unknown,
}

impl Stale {
    pub fn new(cause: Cause, reason: &str) -> Self {
        Self {
            reason: reason.into(),
            cause,
        }
    }
}
