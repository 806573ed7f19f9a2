//! Shutdown, and the waits that it cuts short.
//!
//! Whatever a stage waits for is a future, such as the journal's growth or another stage's
//! progress. A task awaits it; a thread passes it to `Shutdown::wait`. Either way the waiter is
//! woken by the event or by a shutdown, and nothing polls.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::types::{Error, Result};

/// A request to stop. The run has one, which is never taken back, and each stage has one under it.
///
/// It is also all that a stage has of its supervisor, so `Retry` leaves here what it is retrying.
#[derive(Clone, Default)]
pub struct Shutdown(Arc<Signal>);

#[derive(Default)]
struct Signal {
    is_requested: AtomicBool,
    waiters: Notify,
    parent: Option<Shutdown>,
    children: Mutex<Vec<Weak<Signal>>>,
    setback: Mutex<Option<Error>>,
}

impl Signal {
    fn wake(&self) {
        self.waiters.notify_waiters();
        let children = self.children.lock().clone();
        (children.iter().filter_map(Weak::upgrade)).for_each(|child| child.wake());
    }
}

impl Shutdown {
    /// One that is requested with this one, and also by itself.
    pub fn child(&self) -> Self {
        let child = Arc::new(Signal {
            parent: Some(self.clone()),
            ..Signal::default()
        });
        let mut children = self.0.children.lock();
        children.retain(|child| child.strong_count() > 0);
        children.push(Arc::downgrade(&child));
        Self(child)
    }

    pub fn request(&self) {
        self.0.is_requested.store(true, Ordering::SeqCst);
        self.0.wake();
    }

    pub fn is_requested(&self) -> bool {
        self.0.is_requested.load(Ordering::SeqCst)
            || self.0.parent.as_ref().is_some_and(Self::is_requested)
    }

    /// Takes a stage's own request back, between two attempts. Its parent's stays.
    pub(super) fn renew(&self) {
        self.set_setback(None);
        self.0.is_requested.store(false, Ordering::SeqCst);
    }

    /// The error that the stage is retrying.
    pub(super) fn setback(&self) -> Option<Error> {
        self.0.setback.lock().clone()
    }

    /// `Retry` does this. An attempt that goes on for long passes `None` once it is under way.
    pub fn set_setback(&self, error: Option<&Error>) {
        *self.0.setback.lock() = error.cloned();
    }

    pub async fn requested(&self) {
        let notified = self.0.waiters.notified();
        if !self.is_requested() {
            notified.await;
        }
    }

    /// Awaits `work`. `None` if a shutdown comes first.
    pub async fn unless_requested<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.requested() => None,
            done = work => Some(done),
        }
    }

    /// Runs `work`, which ends only with an error, on a runtime of its own until a shutdown.
    pub fn run_until(&self, work: impl Future<Output = Error>) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let failure = runtime.block_on(self.unless_requested(work));
        runtime.shutdown_background();
        failure.map_or(Ok(()), Err)
    }

    /// Runs `work`, and requests a shutdown if it fails or panics: a pipeline with a dead stage
    /// must not look alive.
    pub fn request_on_failure(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        let outcome = outcome.unwrap_or_else(|_| Err(Error::internal("it panicked")));
        outcome.inspect_err(|_| self.request())
    }

    /// Blocks this thread until `event` happens. `None` if a shutdown comes first.
    /// The future gets no runtime, so it may use channels but no timers or sockets.
    pub fn wait<T>(&self, event: impl Future<Output = T>) -> Option<T> {
        block_on(self.unless_requested(event), None).flatten()
    }

    /// Like `wait`, and also `None` once `timeout` has passed.
    pub fn wait_at_most<T>(&self, timeout: Duration, event: impl Future<Output = T>) -> Option<T> {
        block_on(
            self.unless_requested(event),
            Instant::now().checked_add(timeout),
        )
        .flatten()
    }

    /// Sleeps, and says whether to carry on afterwards.
    pub fn sleep(&self, duration: Duration) -> bool {
        self.wait_at_most(duration, std::future::pending::<()>());
        !self.is_requested()
    }
}

struct Unparker(Thread);

impl Wake for Unparker {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Parks this thread until `future` is ready. `None` at the deadline.
fn block_on<T>(future: impl Future<Output = T>, deadline: Option<Instant>) -> Option<T> {
    // On a runtime's thread, a future that had used up its budget would wait for that runtime.
    let mut future = pin!(tokio::task::coop::unconstrained(future));
    let waker = Waker::from(Arc::new(Unparker(thread::current())));
    loop {
        if let Poll::Ready(value) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Some(value);
        }
        match deadline {
            Some(deadline) => {
                thread::park_timeout(deadline.checked_duration_since(Instant::now())?)
            }
            None => thread::park(),
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;

    use super::*;

    #[test]
    fn a_waiting_thread_is_woken_by_its_event() {
        let (sender, receiver) = oneshot::channel();
        let waiter = thread::spawn(|| Shutdown::default().wait(receiver));
        sender.send(7).unwrap();
        assert_eq!(waiter.join().unwrap(), Some(Ok(7)));
    }

    #[test]
    fn a_shutdown_ends_an_endless_sleep() {
        let shutdown = Shutdown::default();
        thread::scope(|scope| {
            let sleeper = scope.spawn(|| shutdown.sleep(Duration::MAX));
            shutdown.request();
            assert!(!sleeper.join().unwrap());
        });
        assert!(Shutdown::default().sleep(Duration::from_millis(1)));
    }
}
