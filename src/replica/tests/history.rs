//! A source with one table, played into a real journal and index.

use std::sync::Arc;
use std::time::Duration;

use crate::journal::{
    self, Appender, Builder, Change, ChunkKind, Commit, Event, Journal, Op, Reader, Seen, Settled,
};
use crate::replica::apply;
use crate::replica::filter::Filter;
use crate::replica::index::{IndexHandle, Snapshot};
use crate::replica::maintenance::{Maintenance, StoreSnapshot};
use crate::replica::mvcc::{Scope, View};
use crate::replica::vacuum::{Activities, Hold, Holder, Limits, Options, Pass, Report};
use crate::row::{Cell, Relation, TupleWriter};
use crate::types::{Lsn, Mark, Position, Timestamp, Xid};

/// How much of the WAL each commit and prepare takes.
const RECORD_BYTES: u64 = 0x10;

/// A change to one row. A value is a column's text, or `None` for an unchanged TOAST value.
pub enum Write {
    Insert(Vec<Option<String>>),
    Update(Vec<Option<String>>),
    Delete(Vec<Option<String>>),
}

/// The journal that capture would have written, and the index that it is applied to.
pub struct History {
    _home: tempfile::TempDir,
    pub journal: Journal,
    builder: Builder,
    pub index: Arc<IndexHandle>,
    pub relation: Arc<Relation>,
}

/// A row of numbers.
pub fn numbers(values: &[u64]) -> Vec<Option<String>> {
    values.iter().map(|value| Some(value.to_string())).collect()
}

impl History {
    /// The journal then has the first copy of an empty table.
    pub fn new(relation: Relation) -> Self {
        let home = tempfile::tempdir().unwrap();
        let (journal, builder) = journal::recover(&home.path().join("journal"), u64::MAX).unwrap();
        let mut history = Self {
            index: Arc::new(IndexHandle::open(&home.path().join("store"), true).unwrap()),
            _home: home,
            journal,
            builder,
            relation: Arc::new(relation),
        };
        history.push(Op::Declare, None);
        history.commit(Xid::FROZEN);
        history
    }

    pub fn position(&self) -> Position {
        self.builder.state().position
    }

    pub fn push(&mut self, op: Op<'_>, subxid: Option<Xid>) {
        let lsn = Lsn(0);
        self.builder.push_change(
            &self.relation,
            Change {
                subxid,
                ..Change::new(lsn, op)
            },
        );
    }

    /// Adds a change to the chunk that `stage` or `commit` will close.
    pub fn write(&mut self, write: &Write, subxid: Option<Xid>) {
        let (Write::Insert(values) | Write::Update(values) | Write::Delete(values)) = write;
        let cells: Vec<Cell<'_>> = values
            .iter()
            .map(|value| {
                value
                    .as_ref()
                    .map_or(Cell::Unchanged, |text| Cell::Text(text.as_bytes()))
            })
            .collect();
        let writer = TupleWriter::of(&cells);
        let op = match write {
            Write::Insert(_) => Op::Insert(writer.tuple()),
            Write::Update(_) => Op::Update {
                old: None,
                new: writer.tuple(),
            },
            Write::Delete(_) => Op::Delete(writer.tuple()),
        };
        self.push(op, subxid);
    }

    /// The changes so far are streamed, before their transaction ends.
    pub fn stage(&mut self, xid: Xid) {
        self.builder.close_chunk(xid, ChunkKind::Staged);
    }

    /// Commits a transaction that arrives whole.
    pub fn commit(&mut self, xid: Xid) {
        let lsn = self.position().first_uncovered();
        self.builder.close_chunk(xid, ChunkKind::Ordinary(lsn));
        self.commit_staged(xid);
    }

    pub fn commit_staged(&mut self, xid: Xid) {
        let lsn = self.position().first_uncovered();
        let last = self.builder.state().last_link(xid);
        self.builder.push_event(Event::Commit(Commit {
            xid,
            lsn,
            end: Position(lsn.0 + RECORD_BYTES),
            time: Timestamp(0),
            sent: Timestamp(0),
            previous: None,
            last,
        }));
    }

    pub fn prepare(&mut self, xid: Xid) {
        let lsn = self.position().first_uncovered();
        self.builder.push_event(Event::Prepare {
            xid,
            gid: xid.to_string(),
            lsn,
            end: Position(lsn.0 + RECORD_BYTES),
            time: Timestamp(0),
        });
    }

    pub fn abort(&mut self, xid: Xid) {
        self.builder.push_event(Event::Abort {
            xid,
            seen: Seen::Stream,
            gid: None,
            end: self.position(),
            by: None,
            exact: false,
            time: Timestamp(0),
        });
    }

    /// Rolls a savepoint back. If that is reported `late`, the transaction is redone at its commit.
    pub fn abort_savepoint(&mut self, xid: Xid, subxid: Xid, late: bool) {
        self.builder.push_event(Event::SubAbort {
            xid,
            subxid,
            previous: self.builder.state().last_link(xid),
            by: None,
            time: Timestamp(0),
            late,
        });
    }

    pub fn reconnect(&mut self) {
        self.builder.push_event(Event::Void);
    }

    pub fn mark(&mut self, xmin: Xid) {
        let mark = Mark {
            xmin,
            position: self.position(),
            time: Timestamp(0),
        };
        let settled = Settled::default();
        self.builder.push_event(Event::Mark { mark, settled });
    }

    /// Makes all so far durable in the journal.
    pub fn flush(&mut self) {
        if let Some(batch) = self.builder.seal() {
            let mut appender = Appender::new(self.journal.clone());
            appender.write(&batch).unwrap();
            appender.sync().unwrap();
        }
    }

    /// Applies what is durable.
    pub fn apply(&self) {
        let mut store = self.index.writer.lock();
        let reader = Reader::new(self.journal.clone(), store.checkpoint().cursor).unwrap();
        apply::catch_up(&mut store, reader, |_| Ok(())).unwrap();
    }

    pub fn snapshot(&self) -> Snapshot {
        self.index.snapshot(Scope::AllTables).unwrap()
    }
}

/// The table's rows under `view`, sorted.
pub fn rows(index: &Snapshot, view: &View) -> Vec<String> {
    let mut rows = Vec::new();
    let keep = |row: &str| {
        rows.push(row.to_string());
        Ok(())
    };
    let filter = Filter::new(index.tables().next().unwrap(), &[]).unwrap();
    filter.visible_rows(index, view, keep).unwrap();
    rows.sort_unstable();
    rows
}

/// A vacuum by command, whose list holds only a few candidates. A reader is pinned at `reader`.
pub fn vacuum(store: &impl Maintenance, reader: Position, dry_run: bool) -> Report {
    let limits = Limits {
        retain: Duration::ZERO,
        work_bytes: 600,
        truncate: true,
    };
    let holder = Holder::Reader {
        command: "query".into(),
        pid: 1,
    };
    let pass = Pass {
        store,
        limits,
        holds: vec![Hold {
            holder,
            position: reader,
        }],
        activities: &Activities::default(),
        check: &|| Ok(()),
    };
    let options = Options {
        table: None,
        limits,
        dry_run,
        full: false,
        freeze: false,
    };
    pass.by_command(&options).unwrap()
}
