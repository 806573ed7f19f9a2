use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::journal::{
    self, Appender, Builder, Change, ChunkKind, Commit, Event, Journal, Op, Reader, Seen, Settled,
};
use crate::replica::filter::Filter;
use crate::replica::index::{Snapshot, StoreHandle};
use crate::replica::maintenance::{Action, Maintenance, Step, StoreSnapshot};
use crate::replica::mvcc::{Scope, TableId, Version, View};
use crate::row::{Cell, Relation, TupleWriter};
use crate::types::{Lsn, Mark, Position, Result, Timestamp, Xid};

/// `None` deletes.
type Write = (u8, Option<u32>);

/// A source with one table, played into a real journal and store.
struct History {
    home: tempfile::TempDir,
    journal: Journal,
    builder: Builder,
    store: StoreHandle,
    relation: Arc<Relation>,
}

impl History {
    fn new() -> Self {
        let home = tempfile::tempdir().unwrap();
        let (journal, builder) = journal::recover(&home.path().join("journal"), u64::MAX).unwrap();
        let mut history = Self {
            store: StoreHandle::open(&home.path().join("store"), false).unwrap(),
            home,
            journal,
            builder,
            relation: Arc::new(Relation::example()),
        };
        history.builder.push_change(
            &history.relation,
            Change {
                subxid: None,
                lsn: Lsn(0),
                op: Op::Declare,
            },
        );
        history.commit(Xid::FROZEN);
        history
    }

    fn position(&self) -> Position {
        self.builder.state().position
    }

    fn write(&mut self, (key, value): Write, exists: bool) {
        let mut tuple = TupleWriter::default();
        tuple.start(2);
        [u32::from(key), value.unwrap_or(0)]
            .iter()
            .for_each(|number| tuple.push(Cell::Text(number.to_string().as_bytes())));
        let op = match (value, exists) {
            (None, _) => Op::Delete(tuple.tuple()),
            (_, true) => Op::Update {
                old: None,
                new: tuple.tuple(),
            },
            (_, false) => Op::Insert(tuple.tuple()),
        };
        self.builder.push_change(
            &self.relation,
            Change {
                subxid: None,
                lsn: Lsn(0),
                op,
            },
        );
    }

    fn commit(&mut self, xid: Xid) {
        let (lsn, time) = (self.position().first_uncovered(), Timestamp(0));
        self.builder.close_chunk(xid, ChunkKind::Ordinary(lsn));
        let last = self.builder.state().last_link(xid);
        self.builder.push_event(Event::Commit(Commit {
            xid,
            lsn,
            end: Position(lsn.0 + 10),
            time,
            sent: time,
            previous: None,
            last,
        }));
    }

    fn abort(&mut self, xid: Xid) {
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

    fn mark(&mut self, xmin: Xid) {
        let mark = Mark {
            xmin,
            position: self.position(),
            time: Timestamp(0),
        };
        self.builder.push_event(Event::Mark {
            mark,
            settled: Settled::default(),
        });
    }

    fn flush(&mut self) {
        let mut appender = Appender::new(self.journal.clone());
        appender
            .write(&self.builder.seal().unwrap())
            .and_then(|()| appender.sync())
            .unwrap();
    }

    fn apply(&self) {
        let mut store = self.store.writer.lock();
        let reader = Reader::new(self.journal.clone(), store.checkpoint().cursor).unwrap();
        crate::replica::apply::catch_up(&mut store, reader, |_| Ok(())).unwrap();
    }

    fn snapshot(&self) -> Snapshot {
        Snapshot::open(&self.home.path().join("store"))
            .unwrap()
            .unwrap()
    }
}

fn rows(store: &Snapshot, view: &View) -> Vec<(u8, u32)> {
    let mut rows = Vec::new();
    let each = |row: &str| {
        let row: BTreeMap<&str, u32> = serde_json::from_str(row)?;
        rows.push((row["k"] as u8, row["v"]));
        Ok(())
    };
    Filter::new(store.tables().next().unwrap(), &[])
        .unwrap()
        .visible_rows(store, view, each)
        .unwrap();
    rows.sort_unstable();
    rows
}

fn vacuum(store: &impl Maintenance, up_to: Position) -> Result<Report> {
    let limits = Limits {
        retain: Duration::ZERO,
        work_bytes: 600,
        truncate: true,
    };
    let holds = vec![Hold {
        holder: Holder::Retain { seconds: 0 },
        position: up_to,
    }];
    Pass {
        store,
        limits,
        holds,
        activities: &Activities::default(),
        check: &|| Ok(()),
    }
    .by_command(&Options {
        table: None,
        limits,
        dry_run: false,
        full: false,
        freeze: false,
    })
}

/// Lets apply run between vacuum's scan and its write.
struct Overtaken<'a>(&'a History);

impl Maintenance for Overtaken<'_> {
    fn act(&self, found: &[(Version, Action)], show: impl Fn(Step)) -> Result<Vec<bool>> {
        assert_eq!(
            found
                .iter()
                .map(|(_, action)| *action)
                .collect::<Vec<Action>>(),
            [Action::ClearXmax]
        );
        self.0.apply();
        self.0.store.act(found, show)
    }

    fn store_snapshot(&self, scope: Scope) -> Result<impl StoreSnapshot> {
        self.0.store.store_snapshot(scope)
    }

    fn set_horizon(&self, horizon: Mark) -> Result<()> {
        self.0.store.set_horizon(horizon)
    }

    fn forget(&self, tops: &[Xid]) -> Result<()> {
        self.0.store.forget(tops)
    }

    fn freeze(&self, tables: &[TableId], xmin: Xid, vacuumed: Option<Timestamp>) -> Result<()> {
        self.0.store.freeze(tables, xmin, vacuumed)
    }

    fn truncate(&self, go_on: impl Fn() -> bool) -> Result<u64> {
        self.0.store.truncate(go_on)
    }

    fn analyze(&self) -> Result<()> {
        self.0.store.analyze()
    }

    fn rewrite(&self, show: impl Fn(u64, u64) -> ControlFlow<()> + Sync) -> Result<u64> {
        self.0.store.rewrite(show)
    }
}

#[test]
fn a_writer_that_replaces_an_aborted_xmax_between_the_scan_and_the_write_wins() {
    let mut history = History::new();
    history.write((1, Some(1)), false);
    history.commit(Xid(10));
    history.write((1, None), true);
    history.builder.close_chunk(Xid(11), ChunkKind::Staged);
    history.abort(Xid(11));
    history.mark(Xid(12));
    history.flush();
    history.apply();
    // At the same position as the aborted xmax, so only the xid tells them apart.
    history.write((1, Some(2)), true);
    history.commit(Xid(12));
    history.flush();
    let totals = vacuum(&Overtaken(&history), history.position())
        .unwrap()
        .totals;
    assert_eq!((totals.counts.xmax_cleared, totals.xids_forgotten), (0, 1));
    assert_eq!(
        rows(&history.snapshot(), &View::At(history.position())),
        [(1, 2)]
    );
}
