//! The race between vacuum and apply, which a scenario file cannot stage.

use std::ops::ControlFlow;

use super::history::{History, Write, numbers, rows, vacuum};
use crate::journal::Op;
use crate::replica::index::IndexHandle;
use crate::replica::maintenance::{Action, Maintenance, Step, StoreSnapshot};
use crate::replica::mvcc::{Scope, TableId, Version, View};
use crate::row::Relation;
use crate::types::{Mark, Position, Result, Timestamp, Xid};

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
        self.0.index.act(found, show)
    }

    fn store_snapshot(&self, scope: Scope) -> Result<impl StoreSnapshot> {
        self.0.index.store_snapshot(scope)
    }

    fn set_horizon(&self, horizon: Mark) -> Result<()> {
        self.0.index.set_horizon(horizon)
    }

    fn forget(&self, tops: &[Xid]) -> Result<()> {
        self.0.index.forget(tops)
    }

    fn remove_tables(&self, tables: &[TableId]) -> Result<()> {
        self.0.index.remove_tables(tables)
    }

    fn freeze(&self, tables: &[TableId], xmin: Xid, vacuumed: Option<Timestamp>) -> Result<()> {
        self.0.index.freeze(tables, xmin, vacuumed)
    }

    fn truncate(&self, may_continue: impl Fn() -> bool) -> Result<u64> {
        self.0.index.truncate(may_continue)
    }

    fn analyze(&self) -> Result<()> {
        self.0.index.analyze()
    }

    fn rewrite(&self, show: impl Fn(u64, u64) -> ControlFlow<()> + Sync) -> Result<u64> {
        self.0.index.rewrite(show)
    }
}

#[test]
fn a_writer_that_replaces_an_aborted_xmax_between_the_scan_and_the_write_wins() {
    let mut history = History::new(Relation::example());
    history.write(&Write::Insert(numbers(&[1, 1])), None);
    history.commit(Xid(10));
    history.write(&Write::Delete(numbers(&[1, 0])), None);
    history.stage(Xid(11));
    history.abort(Xid(11));
    history.mark(Xid(12));
    history.flush();
    history.apply();
    // At the same position as the aborted xmax, so only the xid tells them apart.
    history.write(&Write::Update(numbers(&[1, 2])), None);
    history.commit(Xid(12));
    history.flush();
    let totals = vacuum(&Overtaken(&history), history.position(), false).totals;
    assert_eq!((totals.counts.xmax_cleared, totals.xids_forgotten), (0, 1));
    assert_eq!(
        rows(&history.snapshot(), &View::At(history.position())),
        [r#"{"k":1,"v":2}"#]
    );
}

#[test]
fn an_oid_that_comes_back_is_the_same_table_only_until_the_horizon_has_passed_its_drop() {
    let mut history = History::new(Relation::example());
    let mut xid = 10;
    let mut commit = |history: &mut History, op| {
        history.push(op, None);
        if op == Op::Declare {
            history.write(&Write::Insert(numbers(&[xid, 0])), None);
        }
        history.commit(Xid(xid));
        xid += 1;
        history.mark(Xid(xid));
        history.flush();
        history.apply();
    };
    let ids = |history: &History, scope| {
        let snapshot = history.index.snapshot(scope).unwrap();
        Vec::from_iter(snapshot.tables().map(|table| table.id.0))
    };
    let vacuumed = |history: &History| {
        vacuum(&*history.index, history.position(), false);
        ids(history, Scope::AllTables)
    };
    commit(&mut history, Op::Dropped);
    commit(&mut history, Op::Declare);
    assert_eq!(vacuumed(&history), [1]);

    commit(&mut history, Op::Dropped);
    let horizon = history.snapshot().newest_mark().unwrap();
    history.index.set_horizon(horizon).unwrap();
    commit(&mut history, Op::Declare);
    assert_eq!(ids(&history, Scope::AllTables), [1, 2]);
    assert_eq!(ids(&history, Scope::Table(history.relation.oid)), [2]);
    assert_eq!(vacuumed(&history), [2]);

    commit(&mut history, Op::Dropped);
    assert_eq!(vacuumed(&history), [0; 0]);
    commit(&mut history, Op::Declare);
    assert_eq!(vacuumed(&history), [3]);
}

#[test]
fn a_table_that_format_1_left_without_a_name_is_removed_only_if_it_has_no_rows() {
    let home = tempfile::tempdir().unwrap();
    let path = home.path().join("store");
    let db = rusqlite::Connection::open(&path).unwrap();
    db.execute_batch(include_str!("../../../migrations/sqlite/0001_versions.sql"))
        .unwrap();
    db.execute_batch(
        "PRAGMA user_version = 1; UPDATE pgwake_state SET position = 0x100000010;
         INSERT INTO pgwake_marks VALUES (1, 9, 0x100000011, 0)",
    )
    .unwrap();
    let definitions = Vec::from_iter(include_str!("../format/golden/tables.jsonl").lines());
    let statistics = Vec::from_iter(include_str!("../format/golden/statistics.jsonl").lines());
    // Empty with its name, replaced with rows, and replaced without.
    for (id, is_replaced, has_rows) in [(1, 0, 0), (2, 1, 1), (3, 1, 0)] {
        let values = (id, definitions[is_replaced], statistics[has_rows]);
        db.execute("INSERT INTO pgwake_tables VALUES (?, ?, ?)", values)
            .unwrap();
    }
    let index = IndexHandle::open(&path, false).unwrap();
    vacuum(&index, Position(i64::MAX as u64), false);
    let store = index.writer.lock();
    assert!(store.tables().map(|table| table.id.0).eq([1, 2]));
    assert_eq!(store.unused_table_id(), TableId(4));
}
