//! Fetches what a write found missing, between two store transactions and with no lock held.
//!
//! One request for each row would be slow, so it reads ahead in the journal and fetches the rows
//! of the coming updates as well. That is only a guess: a row that it leaves out costs one more
//! round, and never a wrong value.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use crate::journal::{Audience, Change, Checkpoint, Event, Journal, Op, Reader, read_committed};
use crate::replica::index::{IndexHandle, Missing, RowSource, Snapshot, Wanted};
use crate::replica::maintenance::StoreSnapshot;
use crate::replica::mvcc::{Key, Scope, TableId};
use crate::row::{Cell, Relation, TableOid, fill_unchanged};
use crate::types::Result;

/// How far it reads ahead for rows that are rare.
const READ_AHEAD_CHANGES_MAX: u64 = 50_000;
/// The limit of the keys in memory, beside their number.
const KEYS_BYTES_MAX: usize = 4 << 20;

/// Gives the writer what is `missing`. It blocks for as long as the server is away.
pub fn prefetch(
    store: &IndexHandle,
    rows: &Arc<dyn RowSource>,
    journal: &Journal,
    missing: Missing,
) -> Result<()> {
    let mut snapshot = store.snapshot(Scope::AllTables)?;
    snapshot.read_rows_from(rows.clone());
    let mut prefetched = store.writer.lock().take_prefetched();
    match missing {
        Missing::Row(version) => {
            let mut wanted = Wanted::new(&snapshot, version)?;
            add_carried_over(journal, &snapshot, &mut wanted)?;
            prefetched.load_rows(wanted)?;
        }
        Missing::Keys(table) => prefetched.load_keys(&snapshot, &table, store.directory())?,
        Missing::Digests(id, key) => {
            let table = store.writer.lock().table(id)?.clone();
            let mut keys = BTreeSet::from([key]);
            add_compared(journal, &snapshot, &table.relation, &mut keys)?;
            prefetched.load_digests(&snapshot, &table, &keys, store.directory())?;
        }
    }
    store.writer.lock().set_prefetched(prefetched);
    Ok(())
}

/// Adds the versions from which the coming changes carry values over.
fn add_carried_over(journal: &Journal, snapshot: &Snapshot, wanted: &mut Wanted<'_>) -> Result<()> {
    let tables: HashMap<TableOid, TableId> = snapshot
        .tables()
        .map(|table| (table.relation.oid, table.id))
        .collect();
    let mut seen = HashSet::new();
    read_ahead(journal, snapshot, |relation, op| {
        if let Some(key) = carried_over_from(relation, op)?
            && let Some(&table) = tables.get(&relation.oid)
            && seen.insert((table, key.clone()))
        {
            wanted.add_current(table, &key)?;
        }
        Ok(wanted.is_full())
    })
}

/// Adds the keys under which the coming changes of one table compare whole rows.
fn add_compared(
    journal: &Journal,
    snapshot: &Snapshot,
    table: &Relation,
    keys: &mut BTreeSet<Key>,
) -> Result<()> {
    let mut bytes = 0;
    read_ahead(journal, snapshot, |relation, op| {
        if let Op::Update { old: Some(row), .. } | Op::Delete(row) | Op::Reconcile { row, .. } = op
            && relation.oid == table.oid
        {
            let key = Key::of_cells(relation, &row.cells(relation.columns.len())?);
            bytes += key.heap_bytes();
            keys.insert(key);
        }
        Ok(bytes >= KEYS_BYTES_MAX)
    })
}

/// Gives `each` the changes after the snapshot's checkpoint, until it says that it has enough.
fn read_ahead(
    journal: &Journal,
    snapshot: &Snapshot,
    mut each: impl FnMut(&Relation, Op<'_>) -> Result<bool>,
) -> Result<()> {
    let Checkpoint {
        cursor,
        changes_done,
        ..
    } = snapshot.checkpoint();
    let mut count = 0;
    let mut look = |relation: &Arc<Relation>, change: Change<'_>| {
        count += 1;
        let is_coming = count > changes_done && change.audience != Audience::Feed;
        let is_done = (is_coming && each(relation, change.op)?)
            || count >= changes_done + READ_AHEAD_CHANGES_MAX;
        Ok(match is_done {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        })
    };
    let is_redone = |xid| snapshot.hidden().get(xid).is_some_and(|hidden| hidden.redo);
    let mut reader = Reader::new(journal.clone(), cursor)?;
    for _ in 0..READ_AHEAD_CHANGES_MAX {
        let flow = match reader.next_event()? {
            Some((at, Event::Chunk(chunk))) => reader.read_chunk(chunk.start, at, &mut look)?,
            Some((_, Event::Commit(commit))) if is_redone(commit.xid) => {
                read_committed(&mut reader, &commit, &mut look)?
            }
            Some(_) => ControlFlow::Continue(()),
            None => ControlFlow::Break(()),
        };
        if flow.is_break() {
            break;
        }
    }
    Ok(())
}

/// The key of the old row, if `op` is an update that leaves out a value.
fn carried_over_from(relation: &Relation, op: Op<'_>) -> Result<Option<Key>> {
    let Op::Update { old, new } = op else {
        return Ok(None);
    };
    let mut new = new.cells(relation.columns.len())?;
    let old = old.map(|old| old.cells(new.len())).transpose()?;
    if let Some(old) = &old {
        fill_unchanged(&mut new, old);
    }
    let key = || Key::of_cells(relation, old.as_deref().unwrap_or(&new));
    Ok(new.contains(&Cell::Unchanged).then(key))
}
