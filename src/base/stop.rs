//! Stopping and pausing, for threads and tasks alike.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

use super::{Fault, Result};

/// A request to stop, shared by every stage. It is never taken back.
#[derive(Clone, Default)]
pub struct Stop(Arc<Signal>);

#[derive(Default)]
struct Signal {
    requested: AtomicBool,
    sleeping: Mutex<()>,
    threads: Condvar,
    tasks: Notify,
}

impl Stop {
    pub fn request(&self) {
        let _sleeping = self.0.sleeping.lock();
        self.0.requested.store(true, Ordering::SeqCst);
        self.0.threads.notify_all();
        self.0.tasks.notify_waiters();
    }

    pub fn is_requested(&self) -> bool {
        self.0.requested.load(Ordering::SeqCst)
    }

    pub async fn requested(&self) {
        let notified = self.0.tasks.notified();
        if !self.is_requested() {
            notified.await;
        }
    }

    /// Runs `work`, which ends only with a fault, on this thread until a stop is requested.
    pub fn run_until(&self, work: impl Future<Output = Fault>) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let outcome = runtime.block_on(async {
            tokio::select! {
                () = self.requested() => Ok(()),
                fault = work => Err(fault),
            }
        });
        runtime.shutdown_background();
        outcome
    }

    /// Sleeps, and says whether to carry on afterwards.
    pub fn sleep(&self, duration: Duration) -> bool {
        let deadline = Instant::now() + duration.min(Duration::from_secs(u32::MAX.into()));
        let mut sleeping = self.0.sleeping.lock();
        self.0.threads.wait_while_until(&mut sleeping, |()| !self.is_requested(), deadline);
        !self.is_requested()
    }
}

/// Pauses between retries: 100 ms, doubling up to 5 s.
#[derive(Default)]
pub struct Backoff {
    failures: u32,
}

impl Backoff {
    pub fn next_pause(&mut self) -> Duration {
        let millis = (100 << self.failures.min(6)).min(5000);
        self.failures = self.failures.saturating_add(1);
        Duration::from_millis(millis)
    }
}
