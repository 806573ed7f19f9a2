//! Keeps the store level with the journal, many events to one store transaction.

use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::events::Applier;
use crate::base::{Result, Stop};
use crate::journal::{Journal, Progress, Reader};
use crate::store::Store;

/// With a backlog, the store commits this often.
const TURN: Duration = Duration::from_millis(500);
/// Without one, it rests this long between commits, each of which costs an fsync.
const PAUSE: Duration = Duration::from_millis(10);

pub fn follow(store: &Mutex<Store>, journal: &Journal, progress: &Progress, stop: &Stop) -> Result<()> {
    let mut applier = Applier::new(&store.lock());
    let mut reader = Reader::new(journal.clone(), applier.checkpoint.cursor)?;
    while !stop.is_requested() {
        if !reader.has_more() {
            reader.wait();
            continue;
        }
        let mut store = store.lock();
        store.transaction(|store| turn(&mut applier, store, &mut reader))?;
        MutexGuard::unlock_fair(store);
        progress.set(applier.checkpoint, applier.checkpoint);
        if Instant::now() < applier.deadline {
            stop.sleep(PAUSE);
        }
    }
    Ok(())
}

fn turn(applier: &mut Applier, store: &mut Store, reader: &mut Reader) -> Result<()> {
    applier.deadline = Instant::now() + TURN;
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
