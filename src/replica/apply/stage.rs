//! Keeps the store in sync with the journal, many events to one store transaction.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::events::Applier;
use super::prefetch::prefetch;
use crate::journal::{Checkpoint, Destination, Journal, Progress, Reader};
use crate::replica::index::{IndexHandle, Placement, RowSource, VersionIndex};
use crate::runtime::Shutdown;
use crate::types::{Position, Result};

/// With a backlog, the store commits this often.
const BATCH_TIME: Duration = Duration::from_millis(500);
/// Shorter where rows are shipped: their server gets no work from a batch until it has committed.
const SHIPPED_BATCH_TIME: Duration = Duration::from_millis(200);
/// Without a backlog, changes gather for this long between commits, each of which costs an fsync.
const GROUP_COMMIT_DELAY: Duration = Duration::from_millis(10);

/// Applies the journal as it grows, up to `until` or a shutdown. `rows` has the shipped rows.
pub fn follow(
    store: &IndexHandle,
    rows: &Arc<dyn RowSource>,
    journal: &Journal,
    progress: &Progress,
    until: Option<Position>,
    shutdown: &Shutdown,
) -> Result<()> {
    let mut applier = Applier::new(&store.writer.lock());
    // A lost index may just have been restored.
    progress.set(applier.checkpoint, applier.checkpoint);
    let Some(reader) = Reader::once_reached(journal, applier.checkpoint.cursor, shutdown)? else {
        return Ok(());
    };
    let mut reader = reader.until(until);
    while shutdown.wait(store.outbox_has_room()).is_some() {
        if reader.is_finished() {
            progress.finish();
            break;
        }
        if !reader.has_more() {
            shutdown.wait(reader.more());
            continue;
        }
        store.write(|store| {
            let since = |store: &VersionIndex| store.attachment().need.as_ref().map(|it| it.since);
            let posted = since(store);
            apply_batch(&mut applier, store, &mut reader, batch_time(store))?;
            if let Some(need) =
                (store.attachment().need.as_ref()).filter(|_| since(store) != posted)
            {
                journal.fills().post(Destination::Store, need);
            }
            if !reader.has_more() {
                store.take_prefetched();
            }
            Ok(())
        })?;
        progress.set(applier.checkpoint, applier.checkpoint);
        if let Some(missing) = applier.missing.take() {
            prefetch(store, rows, journal, missing)?;
        } else if Instant::now() < applier.deadline {
            shutdown.sleep(GROUP_COMMIT_DELAY);
        }
    }
    Ok(())
}

/// Applies what `reader` has to a store that holds its own rows, with no pipeline around it.
/// `show` gets each checkpoint.
pub fn catch_up(
    store: &mut VersionIndex,
    mut reader: Reader,
    mut show: impl FnMut(Checkpoint) -> Result<()>,
) -> Result<()> {
    let mut applier = Applier::new(store);
    while reader.has_more() {
        store.transaction(|store| apply_batch(&mut applier, store, &mut reader, BATCH_TIME))?;
        assert!(applier.missing.is_none(), "only `follow` can fetch rows");
        show(applier.checkpoint)?;
    }
    Ok(())
}

/// The shortest batch, by an applier that remembers nothing, as after a crash.
#[cfg(test)]
pub fn step(store: &mut VersionIndex, reader: &mut Reader) -> Result<()> {
    apply_batch(&mut Applier::new(store), store, reader, Duration::ZERO)
}

fn batch_time(store: &VersionIndex) -> Duration {
    match store.placement() {
        Placement::Inline => BATCH_TIME,
        Placement::External => SHIPPED_BATCH_TIME,
    }
}

/// Applies events until `batch_time` has passed, the journal ends, or a change needs a shipped row.
fn apply_batch(
    applier: &mut Applier,
    store: &mut VersionIndex,
    reader: &mut Reader,
    batch_time: Duration,
) -> Result<()> {
    applier.deadline = Instant::now() + batch_time;
    applier.tables.forget_expired(store);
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
