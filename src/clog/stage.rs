//! Keeps the clog level with the journal.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::outcomes::Clog;
use crate::base::{Result, Stop};
use crate::journal::{Checkpoint, Journal, Progress, Reader};

/// sled appends every write to its log, so pages are written seldom.
const WRITE_INTERVAL: Duration = Duration::from_secs(2);
/// Nobody needs an outcome sooner, and a wake-up for each commit would cost more than the work.
const PAUSE: Duration = Duration::from_millis(20);
/// Events to one hold of the lock, so that look-ups get their turn.
const STEP_EVENTS: usize = 10_000;

/// Says whether it reached the journal's end.
fn step(clog: &mut Clog, reader: &mut Reader) -> Result<bool> {
    for _ in 0..STEP_EVENTS {
        let Some((_, event)) = reader.next_after(clog.checkpoint_mut())? else { return Ok(true) };
        clog.record(&event)?;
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
    _audit_age_max: Duration,
    stop: &Stop,
) -> Result<()> {
    let mut reader = Reader::new(journal.clone(), clog.lock().checkpoint().cursor)?;
    let mut written = Instant::now();
    while !stop.is_requested() {
        let mut clog = clog.lock();
        let level = step(&mut clog, &mut reader)?;
        if written.elapsed() >= WRITE_INTERVAL {
            clog.write()?;
            written = Instant::now();
        }
        progress.set(clog.checkpoint(), clog.durable_checkpoint());
        drop(clog);
        if level && stop.sleep(PAUSE) {
            reader.wait();
        }
    }
    clog.lock().write()
}
