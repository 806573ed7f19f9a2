//! Stale marks, and which of them may take the place of which.

use crate::journal::TableState;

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

/// The mark after a change that did not fit, or `None` if `mark` already stands for it. The first
/// reason stands, unless a later one calls for more.
pub fn after_mismatch(mark: Option<&Stale>, cause: Cause, reason: &str) -> Option<Stale> {
    let cause = match (mark.map(|mark| mark.cause), cause) {
        (Some(Cause::Values), _) | (Some(Cause::Rows), Cause::Rows) => return None,
        (Some(Cause::Unknown), _) => Cause::Values,
        _ => cause,
    };
    Some(Stale::new(cause, reason))
}

/// The mark after the journal has given the table's `state`.
///
/// A job takes the place of a mark only if it will find all that the mark stands for. When it is
/// done it clears only its own: one that apply has set since is for something that it did not see.
pub fn after_state(mark: Option<&Stale>, state: &TableState, job_done: bool) -> Option<Stale> {
    let reads_leaves = state.job.as_ref().is_some_and(|job| job.leaves.is_some());
    let outlives = |mark: &Stale| matches!(mark.cause, Cause::Values | Cause::Unknown);
    match (state.stale(), job_done) {
        (Some(job), true) if mark.is_some_and(|mark| mark.reason == job) => None,
        (Some(_), false) if reads_leaves && mark.is_some_and(outlives) => mark.cloned(),
        (Some(reason), false) => Some(Stale::new(Cause::Journal, reason)),
        // The first copy has read the table.
        (None, true) if state.job.is_none() => None,
        (Some(_), true) | (None, _) => mark.cloned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::journal::{Job, Work};
    use crate::row::{Fingerprint, TableOid};

    fn state(job: Option<Job>) -> TableState {
        TableState {
            job,
            ..TableState::new(TableOid(1), Fingerprint::example())
        }
    }

    /// What is left of the mark for these mismatches, once `job` has run.
    fn left(mismatches: &[Cause], job: &Job) -> Option<Cause> {
        let mut mark = None;
        for cause in mismatches {
            mark = after_mismatch(mark.as_ref(), *cause, "mismatch").or(mark);
        }
        assert_eq!(after_state(mark.as_ref(), &state(None), false), mark);
        let state = state(Some(job.clone()));
        let mark = after_state(mark.as_ref(), &state, false);
        assert!(mark.is_some());
        after_state(mark.as_ref(), &state, true).map(|mark| mark.cause)
    }

    #[test]
    fn a_job_on_some_leaves_stands_only_for_missing_rows_and_taken_keys() {
        use Cause::{Rows, Unknown, Values};
        let whole = Job::new(Work::Repair, "job");
        let some = Job {
            leaves: Some([TableOid(2)].into()),
            ..whole.clone()
        };
        for (mismatches, expected) in [
            (&[][..], None),
            (&[Rows, Rows], None),
            (&[Rows, Values], Some(Values)),
            (&[Values, Rows], Some(Values)),
            (&[Unknown], Some(Unknown)),
            (&[Unknown, Rows], Some(Values)),
        ] {
            assert_eq!(left(mismatches, &some), expected, "{mismatches:?}");
            assert_eq!(left(mismatches, &whole), None, "{mismatches:?}");
        }
    }

    #[test]
    fn a_mismatch_during_a_job_outlives_it() {
        let state = state(Some(Job::new(Work::Repair, "job")));
        let mark = after_state(None, &state, false);
        let mark = after_mismatch(mark.as_ref(), Cause::Rows, "mismatch");
        assert!(mark.is_some());
        assert_eq!(after_state(mark.as_ref(), &state, true), mark);
    }
}
