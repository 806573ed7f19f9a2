//! The one retry loop. The error's kind decides whether to try again, and `Retry` for how long.

use std::time::{Duration, Instant};

use super::shutdown::Shutdown;
use crate::types::{Error, Result};

const PAUSE_MIN: Duration = Duration::from_millis(100);
const PAUSE_MAX: Duration = Duration::from_secs(5);

/// Pauses between attempts: 100 ms, doubling up to 5 s. A scheduler that has other work to do
/// meanwhile uses it alone.
#[derive(Default)]
pub struct Backoff {
    failures: u32,
}

impl Backoff {
    pub fn next_pause(&mut self) -> Duration {
        let pause = PAUSE_MIN.saturating_mul(2_u32.saturating_pow(self.failures));
        self.failures = self.failures.saturating_add(1);
        pause.min(PAUSE_MAX)
    }
}

/// When to give up on errors that may pass.
#[derive(Clone, Copy)]
pub enum RetryLimit {
    /// Only at a shutdown.
    Unlimited,
    /// After this many attempts in all.
    Attempts(u32),
    /// After this many attempts, not counting those that only found a lock in their way.
    AttemptsUnlessBusy(u32),
    /// Once this long has passed.
    Time(Duration),
}

/// Shows a stage as retrying, from a loop's first error to its end.
struct Setback<'a> {
    shutdown: &'a Shutdown,
    is_shown: bool,
}

impl<'a> Setback<'a> {
    fn new(shutdown: &'a Shutdown) -> Self {
        Self {
            shutdown,
            is_shown: false,
        }
    }

    fn show(&mut self, error: &Error) {
        self.is_shown = true;
        self.shutdown.set_setback(Some(error));
    }
}

impl Drop for Setback<'_> {
    fn drop(&mut self) {
        if self.is_shown {
            self.shutdown.set_setback(None);
        }
    }
}

/// Repeats an attempt for as long as its error is retryable and the limit allows.
pub struct Retry {
    limit: RetryLimit,
    backoff: Backoff,
    attempts: u32,
    started: Instant,
}

impl Retry {
    pub fn new(limit: RetryLimit) -> Self {
        Self {
            limit,
            backoff: Backoff::default(),
            attempts: 0,
            started: Instant::now(),
        }
    }

    /// For an attempt that has made progress: the next pause is short again, under a new limit.
    pub fn restart(&mut self, limit: RetryLimit) {
        *self = Self::new(limit);
    }

    /// Blocks until `attempt` succeeds or fails for good. `report` is told of each error that will
    /// be retried, with the pause. A shutdown ends it with a `Cancelled` error.
    pub fn run<T>(
        mut self,
        shutdown: &Shutdown,
        mut attempt: impl FnMut(&mut Self) -> Result<T>,
        mut report: impl FnMut(&Error, Duration),
    ) -> Result<T> {
        let mut setback = Setback::new(shutdown);
        loop {
            let error = match attempt(&mut self) {
                Ok(done) => return Ok(done),
                Err(error) => error,
            };
            let pause = self.pause_after(&error, shutdown)?;
            setback.show(&error);
            report(&error, pause);
            if !shutdown.sleep(pause) {
                return Err(Error::cancelled(error.cause));
            }
        }
    }

    /// `run`, for a task.
    pub async fn run_async<T>(
        mut self,
        shutdown: &Shutdown,
        mut attempt: impl AsyncFnMut(&mut Self) -> Result<T>,
        mut report: impl FnMut(&Error, Duration),
    ) -> Result<T> {
        let mut setback = Setback::new(shutdown);
        loop {
            let error = match attempt(&mut self).await {
                Ok(done) => return Ok(done),
                Err(error) => error,
            };
            let pause = self.pause_after(&error, shutdown)?;
            setback.show(&error);
            report(&error, pause);
            if shutdown
                .unless_requested(tokio::time::sleep(pause))
                .await
                .is_none()
            {
                return Err(Error::cancelled(error.cause));
            }
        }
    }

    /// The pause before the next attempt, or the error to end with.
    fn pause_after(&mut self, error: &Error, shutdown: &Shutdown) -> Result<Duration> {
        if !error.is_retryable() {
            return Err(error.clone());
        }
        if shutdown.is_requested() {
            return Err(Error::cancelled(&error.cause));
        }
        let is_spent = match self.limit {
            RetryLimit::Unlimited => false,
            RetryLimit::AttemptsUnlessBusy(_) if error.is_busy() => false,
            RetryLimit::Attempts(most) | RetryLimit::AttemptsUnlessBusy(most) => {
                self.attempts += 1;
                self.attempts >= most
            }
            RetryLimit::Time(most) => self.started.elapsed() >= most,
        };
        if is_spent {
            Err(error.clone())
        } else {
            Ok(self.backoff.next_pause())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::ErrorKind;

    /// The pauses in milliseconds, and the kind that ends the retries.
    fn pauses(limit: RetryLimit, kinds: &[ErrorKind]) -> (Vec<u128>, Option<ErrorKind>) {
        let mut retry = Retry::new(limit);
        let mut pauses = Vec::new();
        for kind in kinds {
            match retry.pause_after(&Error::new(*kind, "it failed"), &Shutdown::default()) {
                Ok(pause) => pauses.push(pause.as_millis()),
                Err(error) => return (pauses, Some(error.kind)),
            }
        }
        (pauses, None)
    }

    #[test]
    fn the_kind_and_the_limit_decide() {
        use ErrorKind::{Busy, Fenced, Unavailable};
        let doubling = vec![100, 200, 400, 800, 1600, 3200, 5000, 5000];
        assert_eq!(
            pauses(RetryLimit::Unlimited, &[Unavailable; 8]),
            (doubling, None)
        );
        assert_eq!(
            pauses(RetryLimit::Unlimited, &[Busy, Fenced]),
            (vec![100], Some(Fenced))
        );
        assert_eq!(
            pauses(RetryLimit::Attempts(2), &[Busy; 3]),
            (vec![100], Some(Busy))
        );
        assert_eq!(
            pauses(
                RetryLimit::AttemptsUnlessBusy(2),
                &[Busy, Unavailable, Busy, Unavailable]
            ),
            (vec![100, 200, 400], Some(Unavailable))
        );
        assert_eq!(
            pauses(RetryLimit::Time(Duration::ZERO), &[Busy]),
            (vec![], Some(Busy))
        );
    }

    #[test]
    fn a_shutdown_cancels_the_retries() {
        let shutdown = Shutdown::default();
        let away = |_: &mut Retry| Err::<(), _>(Error::unavailable("it is away"));
        let outcome =
            Retry::new(RetryLimit::Unlimited).run(&shutdown, away, |_, _| shutdown.request());
        assert_eq!(outcome, Err(Error::cancelled("it is away")));
    }
}
