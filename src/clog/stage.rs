//! Keeps the clog in sync with the journal.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::outcomes::Clog;
use super::page::PageNumber;
use crate::journal::{Address, Checkpoint, Cursor, Event, Journal, Progress, Reader};
use crate::runtime::Shutdown;
use crate::types::{Error, Result, Timestamp, Xid, XidRange};

/// How long changes may wait in memory. sled appends every write to its log, so it is long.
const WRITE_INTERVAL: Duration = Duration::from_secs(2);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(600);
/// How long events gather once the clog has caught up. Nobody needs an outcome sooner, and a
/// wake-up for each commit would cost more than the work.
const BATCHING_DELAY: Duration = Duration::from_millis(20);
/// The most events to record under one hold of the lock, so that look-ups are not starved.
const STEP_EVENTS: usize = 10_000;

/// Where a step has left the clog.
#[derive(PartialEq, Eq)]
enum Backlog {
    Remains,
    Drained,
}

fn step(clog: &mut Clog, reader: &mut Reader) -> Result<Backlog> {
    for _ in 0..STEP_EVENTS {
        let Some((_, event)) = reader.next_after(clog.checkpoint_mut())? else {
            return Ok(Backlog::Drained);
        };
        clog.record(&event, reader)?;
        clog.checkpoint_mut().pass(&event, reader.cursor());
    }
    Ok(Backlog::Remains)
}

/// Records all that the journal has. For commands, when no pipeline is running.
pub fn catch_up(clog: &mut Clog, journal: &Journal) -> Result<Checkpoint> {
    let mut reader = Reader::new(journal.clone(), clog.checkpoint().cursor)?;
    while step(clog, &mut reader)? == Backlog::Remains {}
    clog.write().map(|()| clog.checkpoint())
}

/// Runs the stage until a shutdown. It sleeps until the journal grows, or a write or an expiry is
/// due.
pub fn follow(
    clog: &Mutex<Clog>,
    journal: &Journal,
    progress: &Progress,
    audit_age_max: Duration,
    shutdown: &Shutdown,
) -> Result<()> {
    // A copy of a journal in Kafka starts wherever that does, which its first batch shows.
    if journal.is_copy() {
        shutdown.wait(journal.when(|tail| tail.end > Address::default()));
    }
    clog.lock().start_at(Cursor::start_of(journal.start()));
    let mut reader = Reader::new(journal.clone(), clog.lock().checkpoint().cursor)?;
    let expiry_interval = audit_age_max.clamp(WRITE_INTERVAL, EXPIRY_INTERVAL);
    let mut write_due = Instant::now() + WRITE_INTERVAL;
    let mut expiry_due = Instant::now();
    while !shutdown.is_requested() {
        let mut clog = clog.lock();
        let backlog = step(&mut clog, &mut reader)?;
        if Instant::now() >= write_due {
            clog.write()?;
            write_due = Instant::now() + WRITE_INTERVAL;
        }
        if Instant::now() >= expiry_due {
            clog.expire(Timestamp::now().minus(audit_age_max))?;
            expiry_due = Instant::now() + expiry_interval;
        }
        progress.set(clog.checkpoint(), clog.durable_checkpoint());
        let next_due = if clog.is_dirty() {
            write_due.min(expiry_due)
        } else {
            expiry_due
        };
        drop(clog);
        if backlog == Backlog::Drained && shutdown.sleep(BATCHING_DELAY) {
            let timeout = next_due.saturating_duration_since(Instant::now());
            shutdown.wait_at_most(timeout, reader.more());
        }
    }
    clog.lock().write()
}

/// Gives `each` the JSON of every abort that the event at `at` was the first to name. If it names
/// any, this waits until the clog has read it.
pub fn aborts_named_at(
    clog: &Mutex<Clog>,
    progress: &Progress,
    at: Cursor,
    event: &Event,
    shutdown: &Shutdown,
    each: &mut dyn FnMut(Xid, &[u8]) -> Result<()>,
) -> Result<()> {
    let named = match *event {
        Event::Abort { xid, .. } | Event::SubAbort { subxid: xid, .. } => {
            vec![XidRange {
                start: xid,
                end: xid.next(),
            }]
        }
        Event::Mark { ref settled, .. } => settled.aborted.clone(),
        _ => Vec::new(),
    };
    let mut pages: Vec<u64> = named
        .iter()
        .flat_map(|range| PageNumber::of(range.start).0..=PageNumber::of(Xid(range.end.0 - 1)).0)
        .collect();
    pages.dedup();
    // Checked first, so that the feed can still finish what the clog has read after a shutdown.
    if !pages.is_empty() && progress.reached().cursor <= at {
        shutdown
            .wait(progress.when(|clog| clog.reached.cursor > at))
            .ok_or_else(|| Error::cancelled("pgwake is stopping"))?;
    }
    for page in pages {
        let records: Vec<_> = clog
            .lock()
            .disk
            .aborts
            .get(page)?
            .iter()
            .filter(|record| record.named_at == Some(at))
            .cloned()
            .collect();
        records
            .iter()
            .try_for_each(|record| each(record.abort.xid, &serde_json::to_vec(&record.abort)?))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;
    use crate::journal::{self, Appender, Seen};
    use crate::types::Position;

    /// Far less than `EXPIRY_INTERVAL`, which would wake the stage anyway.
    const TIMEOUT: Duration = Duration::from_secs(20);

    #[test]
    fn an_abort_wakes_the_stage_and_the_feed_and_becomes_durable_while_idle() {
        let home = tempfile::tempdir().unwrap();
        let (journal, mut builder) =
            journal::recover(&home.path().join("journal"), u64::MAX).unwrap();
        let clog = Mutex::new(Clog::open(&home.path().join("clog"), Cursor::default()).unwrap());
        let progress = Progress::new(Checkpoint::default());
        let shutdown = Shutdown::default();
        let event = Event::Abort {
            xid: Xid(10),
            seen: Seen::Stream,
            gid: None,
            end: Position(100),
            by: Some(Position(100)),
            exact: true,
            time: Timestamp::now(),
        };
        builder.push_event(Event::Void);
        let at = builder.cursor();
        builder.push_event(event.clone());
        let (sender, named) = mpsc::channel();
        let mut send = |xid, _: &[u8]| sender.send(xid).map_err(|_| Error::internal("gone"));

        let (named, durable) = std::thread::scope(|scope| {
            scope.spawn(|| follow(&clog, &journal, &progress, EXPIRY_INTERVAL, &shutdown).unwrap());
            scope.spawn(|| aborts_named_at(&clog, &progress, at, &event, &shutdown, &mut send));
            // So that both are asleep when the journal grows.
            std::thread::sleep(Duration::from_millis(200));
            let mut appender = Appender::new(journal.clone());
            appender.write(&builder.seal().unwrap()).unwrap();
            appender.sync().unwrap();
            let named = named.recv_timeout(TIMEOUT);
            let durable =
                shutdown.wait_at_most(TIMEOUT, progress.when(|now| now.durable.cursor > at));
            shutdown.request();
            (named, durable)
        });
        assert_eq!(named, Ok(Xid(10)));
        assert_eq!(durable.map(|now| now.durable.position), Some(Position(100)));
    }
}
