//! Keeps the clog level with the journal.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::outcomes::Clog;
use super::page::PageNumber;
use crate::journal::{Checkpoint, Cursor, Event, Journal, Progress, Reader};
use crate::runtime::Shutdown;
use crate::types::{Error, Result, Timestamp, Xid, XidRange};

/// sled appends every write to its log, so pages are written seldom.
const WRITE_INTERVAL: Duration = Duration::from_secs(2);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(600);
/// Nobody needs an outcome sooner, and a wake-up for each commit would cost more than the work.
const PAUSE: Duration = Duration::from_millis(20);
/// Events to one hold of the lock, so that look-ups get their turn.
const STEP_EVENTS: usize = 10_000;

/// Says whether it reached the journal's end.
fn step(clog: &mut Clog, reader: &mut Reader) -> Result<bool> {
    for _ in 0..STEP_EVENTS {
        let Some((_, event)) = reader.next_after(clog.checkpoint_mut())? else {
            return Ok(true);
        };
        clog.record(&event, reader)?;
        clog.checkpoint_mut().pass(&event, reader.cursor());
    }
    Ok(false)
}

/// For commands, when no pipeline is running.
pub fn catch_up(clog: &mut Clog, journal: &Journal) -> Result<Checkpoint> {
    let mut reader = Reader::new(journal.clone(), clog.checkpoint().cursor)?;
    while !step(clog, &mut reader)? {}
    clog.write().map(|()| clog.checkpoint())
}

pub fn follow(
    clog: &Mutex<Clog>,
    journal: &Journal,
    progress: &Progress,
    audit_age_max: Duration,
    shutdown: &Shutdown,
) -> Result<()> {
    // A copy of a journal in Kafka starts wherever that does.
    while journal.size_bytes() == 0 && journal.is_copy() && shutdown.sleep(PAUSE) {}
    clog.lock().start_at(Cursor {
        batch: journal.start(),
        offset: 0,
    });
    let mut reader = Reader::new(journal.clone(), clog.lock().checkpoint().cursor)?;
    let (mut written, mut expired) = (Instant::now(), None::<Instant>);
    while !shutdown.is_requested() {
        let mut clog = clog.lock();
        let level = step(&mut clog, &mut reader)?;
        if written.elapsed() >= WRITE_INTERVAL {
            clog.write()?;
            written = Instant::now();
        }
        if expired
            .is_none_or(|at| at.elapsed() >= EXPIRY_INTERVAL.min(audit_age_max.max(WRITE_INTERVAL)))
        {
            clog.expire(Timestamp::now().minus(audit_age_max))?;
            expired = Some(Instant::now());
        }
        progress.set(clog.checkpoint(), clog.durable_checkpoint());
        drop(clog);
        if level && shutdown.sleep(PAUSE) {
            shutdown.wait_at_most(Duration::from_millis(200), reader.more());
        }
    }
    clog.lock().write()
}

/// Gives `each` the aborts that the event at this cursor was the first to name, once the clog has read it.
pub fn told_at(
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
    while !pages.is_empty() && progress.reached().cursor <= at {
        if !shutdown.sleep(Duration::from_millis(2)) {
            return Err(Error::unavailable("pgwake is stopping"));
        }
    }
    for page in pages {
        let told: Vec<_> = clog
            .lock()
            .disk
            .aborts
            .get(page)?
            .iter()
            .filter(|record| record.told == Some(at))
            .cloned()
            .collect();
        told.iter()
            .try_for_each(|record| each(record.abort.xid, &serde_json::to_vec(&record.abort)?))?;
    }
    Ok(())
}
