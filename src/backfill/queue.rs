//! Which table steps next, and why the others wait. It does no I/O, and nothing in it is stored.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::agenda::{Agenda, Duty};
use super::requests::Awaited;
use crate::journal::TableState;
use crate::row::TableOid;
use crate::runtime::Backoff;
use crate::types::{Context, Error};

/// A job is reported as failed after this many retryable errors in a row. It is still retried.
const ATTEMPTS: u32 = 8;
/// Any other error is retried once first, since the table may just have been altered or dropped.
const ATTEMPTS_IF_NOT_RETRYABLE: u32 = 2;
pub const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(30);
/// How often the source is asked whether a job's writers have ended.
const WRITERS_INTERVAL: Duration = Duration::from_millis(200);

/// How far the jobs are that a request waits for.
pub enum JobProgress {
    Running,
    Done,
    /// Every job that is left has failed. This is the first one's error.
    Failed(Error),
}

/// Why a job is not advancing. A step that succeeds clears all of it.
#[derive(Default)]
struct Delay {
    until: Option<Instant>,
    backoff: Backoff,
    attempts: u32,
    /// The last error, once there have been too many.
    failure: Option<Error>,
    /// The lock or the stalled store that it last found in its way.
    blocked_by: Option<String>,
    /// The transactions that were open when the job first came up, and still are.
    writers: Option<Vec<String>>,
    /// `--on-schema-change` keeps it from running.
    is_held: bool,
}

/// Gives the agenda's tables one step each, round robin.
#[derive(Default)]
pub struct JobQueue {
    delays: BTreeMap<TableOid, Delay>,
    last_stepped: Option<TableOid>,
    /// `--backfill-rate` lets no deletes and no resend go on before this.
    throttled_until: Option<Instant>,
}

impl JobQueue {
    /// The tables that can take a step, each with when.
    fn runnable<'a>(
        &'a self,
        agenda: &'a Agenda,
        now: Instant,
    ) -> impl Iterator<Item = (TableOid, Instant)> {
        agenda.iter().filter_map(move |(oid, duty)| {
            let delay = self.delays.get(oid);
            let until = delay.and_then(|delay| delay.until);
            let until = match duty {
                Duty::After(_) => return None,
                Duty::Job if delay.is_some_and(|delay| delay.is_held) => return None,
                Duty::Job | Duty::SideJob => until,
                Duty::Deletes | Duty::Resend => until.max(self.throttled_until),
            };
            Some((*oid, until.unwrap_or(now)))
        })
    }

    /// The table whose turn it is, if any is due.
    pub fn next(&self, agenda: &Agenda) -> Option<TableOid> {
        let now = Instant::now();
        let due = || {
            let due = self.runnable(agenda, now).filter(|(_, at)| *at <= now);
            due.map(|(oid, _)| oid)
        };
        let after_last = due().find(|oid| Some(*oid) > self.last_stepped);
        after_last.or_else(|| due().next())
    }

    pub fn note_turn(&mut self, oid: TableOid) {
        self.last_stepped = Some(oid);
    }

    /// When the next step is due; `None` if no table can take one.
    pub fn next_due(&self, agenda: &Agenda) -> Option<Instant> {
        let runnable = self.runnable(agenda, Instant::now());
        runnable.map(|(_, at)| at).min()
    }

    /// Takes note that a step which began at `started` has sent consumers so many `records`.
    pub fn throttle(&mut self, started: Instant, records: u64, rate: u32) {
        let due = Duration::from_secs_f64(records as f64 / f64::from(rate));
        self.throttled_until = Some(started + due);
    }

    /// A held job counts as done: it waits for the operator, and no command waits for it. A table
    /// that waits for another is as far as that one.
    pub fn progress(&self, agenda: &Agenda, awaited: &Awaited) -> JobProgress {
        let mut first_failure = None;
        for (oid, duty) in agenda {
            if !awaited.includes(*oid, *duty) {
                continue;
            }
            let delay = match duty {
                Duty::After(other) => self.delays.get(other),
                _ => self.delays.get(oid),
            };
            match delay {
                Some(Delay { is_held: true, .. }) => {}
                Some(Delay {
                    failure: Some(failure),
                    ..
                }) => first_failure = first_failure.or(Some(failure)),
                _ => return JobProgress::Running,
            }
        }
        first_failure
            .cloned()
            .map_or(JobProgress::Done, JobProgress::Failed)
    }

    /// Given the transactions that are `open` now, whether those that the job waits for have
    /// ended. If not, the job is put off.
    pub fn writers_have_ended(&mut self, oid: TableOid, open: &[String]) -> bool {
        let delay = self.delays.entry(oid).or_default();
        let writers = delay.writers.get_or_insert_with(|| open.to_vec());
        writers.retain(|xid| open.contains(xid));
        if !writers.is_empty() {
            delay.until = Some(Instant::now() + WRITERS_INTERVAL);
        }
        writers.is_empty()
    }

    /// Keeps a job from running until a request or a change in the catalog clears its delay.
    pub fn hold(&mut self, oid: TableOid) {
        self.delays.entry(oid).or_default().is_held = true;
    }

    pub fn first_held(&self) -> Option<TableOid> {
        let held = self.delays.iter().find(|(_, delay)| delay.is_held);
        held.map(|(oid, _)| *oid)
    }

    /// Puts a job off after an error. A `Busy` one never counts towards its failure.
    pub fn note_error(&mut self, table: &TableState, error: Error) {
        let name = &table.fingerprint.name;
        let work = match table.job {
            Some(_) => "backfill",
            None => "resend",
        };
        let delay = self.delays.entry(table.oid).or_default();
        if error.is_busy() {
            delay.until = Some(Instant::now() + delay.backoff.next_pause());
            // A fill waits for its destination between most of its steps.
            if delay.blocked_by.is_none() && !table.job.as_ref().is_some_and(|job| job.is_fill) {
                info!("the {work} of {name} waits: {}", error.cause);
            }
            delay.blocked_by = Some(error.cause);
            return;
        }
        warn!("the {work} of {name} will be retried: {error}");
        delay.attempts += 1;
        let limit = match error.is_retryable() {
            true => ATTEMPTS,
            false => ATTEMPTS_IF_NOT_RETRYABLE,
        };
        if delay.attempts < limit {
            delay.until = Some(Instant::now() + delay.backoff.next_pause());
            delay.failure = None;
        } else {
            delay.until = Some(Instant::now() + PAUSE_AFTER_FAILURE);
            delay.failure = Err::<(), _>(error)
                .context(|| format!("cannot {work} {name}"))
                .err();
        }
    }

    pub fn clear_delay(&mut self, oid: TableOid) {
        self.delays.remove(&oid);
    }

    pub fn clear_all_delays(&mut self) {
        self.delays.clear();
    }

    /// Has the failed jobs retried at once, with a fresh count of attempts.
    pub fn clear_failures(&mut self) {
        self.delays.retain(|_, delay| delay.failure.is_none());
    }

    /// Why a table's job is not advancing, as `status` shows it.
    pub fn obstacle(&self, oid: TableOid) -> Option<String> {
        let delay = self.delays.get(&oid)?;
        if delay.is_held {
            return Some("it waits for `pgwake backfill`".into());
        }
        let writer = || {
            let xid = delay.writers.as_ref()?.first()?;
            Some(format!("it waits for transaction {xid} to end"))
        };
        let failure = delay.failure.as_ref().map(Error::to_string);
        failure.or(delay.blocked_by.clone()).or_else(writer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::journal::{Job, Work};
    use crate::row::Fingerprint;

    fn table(oid: u32) -> TableState {
        TableState {
            job: Some(Job::new(Work::Repair, "it differs")),
            ..TableState::new(TableOid(oid), Fingerprint::example())
        }
    }

    fn with_jobs(oids: &[u32]) -> Agenda {
        oids.iter().map(|oid| (TableOid(*oid), Duty::Job)).collect()
    }

    #[test]
    fn jobs_alternate_and_a_held_one_is_skipped() {
        let tables = with_jobs(&[1, 2, 3]);
        let mut queue = JobQueue::default();
        queue.hold(TableOid(2));
        let picked = [(); 3].map(|()| {
            let oid = queue.next(&tables).unwrap();
            queue.note_turn(oid);
            oid.0
        });
        assert_eq!(picked, [1, 3, 1]);
    }

    #[test]
    fn the_rate_puts_off_resends_and_no_job() {
        let mut agenda = Agenda::from([(TableOid(1), Duty::Resend)]);
        let mut queue = JobQueue::default();
        let started = Instant::now();
        queue.throttle(started, 36_000, 10);
        let in_an_hour = started + Duration::from_secs(3600);
        assert_eq!(queue.next_due(&agenda), Some(in_an_hour));
        assert_eq!(queue.next(&agenda), None);
        agenda.insert(TableOid(2), Duty::Job);
        assert_eq!(queue.next(&agenda), Some(TableOid(2)));
    }

    #[test]
    fn a_request_fails_only_once_all_its_jobs_have() {
        let tables = with_jobs(&[1, 2]);
        let mut queue = JobQueue::default();
        for _ in 0..ATTEMPTS {
            queue.note_error(&table(1), Error::unavailable("it is away"));
            queue.note_error(&table(2), Error::busy("it is locked"));
        }
        let progress = |awaited| match queue.progress(&tables, &awaited) {
            JobProgress::Running => "running".into(),
            JobProgress::Done => "done".into(),
            JobProgress::Failed(error) => error.cause,
        };
        let failed = progress(Awaited::jobs([TableOid(1)]));
        assert_eq!(failed, "cannot backfill public.t: it is away");
        assert_eq!(progress(Awaited::jobs([TableOid(2)])), "running");
        assert_eq!(progress(Awaited::ALL), "running");
        assert_eq!(progress(Awaited::jobs([])), "done");
    }
}
