//! Keeps the store level with the journal, many events to one store transaction.

use std::time::{Duration, Instant};

use parking_lot::FairMutex;

use super::events::Applier;
use crate::journal::{Checkpoint, Journal, Progress, Reader};
use crate::replica::Store;
use crate::runtime::Shutdown;
use crate::types::{Position, Result};

/// With a backlog, the store commits this often.
const TURN: Duration = Duration::from_millis(500);
/// A cluster gets no work from a turn until that has ended.
const INDEX_TURN: Duration = Duration::from_millis(200);
/// Without one, it rests this long between commits, each of which costs an fsync.
const PAUSE: Duration = Duration::from_millis(10);

pub fn follow(
    store: &FairMutex<Store>,
    journal: &Journal,
    progress: &Progress,
    until: Option<Position>,
    shutdown: &Shutdown,
) -> Result<()> {
    let mut applier = Applier::new(&store.lock());
    let Some(reader) = Reader::once_reached(journal, applier.checkpoint.cursor, shutdown)? else {
        return Ok(());
    };
    let mut reader = reader.until(until);
    while !shutdown.is_requested() {
        if reader.is_finished() {
            progress.finish();
            break;
        }
        if !reader.has_more() {
            shutdown.wait_at_most(Duration::from_millis(200), reader.more());
            continue;
        }
        if store.lock().is_backed_up()? {
            shutdown.sleep(PAUSE);
            continue;
        }
        match store
            .lock()
            .transaction(|store| turn(&mut applier, store, &mut reader, length(store)))
        {
            // It was waiting for a cluster that is away.
            Err(error) if error.is_retryable() && shutdown.is_requested() => break,
            turned => turned?,
        }
        progress.set(applier.checkpoint, applier.checkpoint);
        if Instant::now() < applier.deadline {
            shutdown.sleep(PAUSE);
        }
    }
    Ok(())
}

/// Applies what `reader` has, with no pipeline around it. `show` is told how far it has come.
pub fn catch_up(
    store: &mut Store,
    mut reader: Reader,
    mut show: impl FnMut(Checkpoint) -> Result<()>,
) -> Result<()> {
    let mut applier = Applier::new(store);
    while reader.has_more() {
        store.transaction(|store| turn(&mut applier, store, &mut reader, length(store)))?;
        show(applier.checkpoint)?;
    }
    Ok(())
}

/// The shortest turn, by an applier that remembers nothing, as after a crash.
#[cfg(test)]
pub fn step(store: &mut Store, reader: &mut Reader) -> Result<()> {
    turn(&mut Applier::new(store), store, reader, Duration::ZERO)
}

fn length(store: &Store) -> Duration {
    if store.is_index() { INDEX_TURN } else { TURN }
}

fn turn(
    applier: &mut Applier,
    store: &mut Store,
    reader: &mut Reader,
    length: Duration,
) -> Result<()> {
    applier.deadline = Instant::now() + length;
    while let Some((at, event)) = reader.next_after(&mut applier.checkpoint)? {
        if applier.apply(store, reader, at, &event)?.is_break() {
            reader.seek(at);
            break;
        }
        applier.checkpoint.pass(&event, reader.cursor());
        if Instant::now() >= applier.deadline {
            break;
        }
    }
    store.set_checkpoint(applier.checkpoint)
}
