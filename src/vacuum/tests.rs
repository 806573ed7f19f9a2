use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::*;
use crate::base::{Lsn, Mark, Position, Result, Stop, Timestamp, Xid};
use crate::journal::{
    self, Builder, Change, ChunkKind, Commit, Event, Journal, Op, Reader, Retention, Seen, Settled, Trimmer,
    Writer,
};
use crate::row::{Cell, Column, Relation, TableOid, TupleWriter, Type, oid};
use crate::store::{Action, Filter, Maintenance, Picture, Shared, Snapshot, Step, TableId, Version, View};

/// `None` deletes.
type Write = (u8, Option<u32>);
type Rows = BTreeMap<u8, u32>;

/// A source with one table, played into a real journal and store.
struct History {
    home: tempfile::TempDir,
    journal: Journal,
    builder: Builder,
    store: Shared,
    relation: Arc<Relation>,
}

impl History {
    fn new() -> Self {
        let home = tempfile::tempdir().unwrap();
        let (journal, builder) = journal::recover(&home.path().join("journal"), u64::MAX).unwrap();
        let column = |name: &str| Column {
            name: name.into(),
            ty: Type::Builtin(oid::INT8),
            typmod: -1,
            required: false,
            default: None,
        };
        let relation = Relation {
            oid: TableOid(1),
            name: "t".parse().unwrap(),
            columns: vec![column("k"), column("v")],
            key: vec![0],
            record_key: vec![0],
            full_identity: false,
        };
        let mut history = Self {
            store: Shared::open(&home.path().join("store"), false).unwrap(),
            home,
            journal,
            builder,
            relation: Arc::new(relation),
        };
        history.builder.push_change(&history.relation, Change { subxid: None, lsn: Lsn(0), op: Op::Declare });
        history.commit(Xid::FROZEN);
        history
    }

    fn position(&self) -> Position {
        self.builder.ledger().position
    }

    fn write(&mut self, subxid: Option<Xid>, (key, value): Write, exists: bool) {
        let mut tuple = TupleWriter::default();
        tuple.start(2);
        [u32::from(key), value.unwrap_or(0)]
            .iter()
            .for_each(|number| tuple.push(Cell::Text(number.to_string().as_bytes())));
        let op = match (value, exists) {
            (None, _) => Op::Delete(tuple.tuple()),
            (_, true) => Op::Update { old: None, new: tuple.tuple() },
            (_, false) => Op::Insert(tuple.tuple()),
        };
        self.builder.push_change(&self.relation, Change { subxid, lsn: Lsn(0), op });
    }

    fn commit(&mut self, xid: Xid) {
        let (lsn, time) = (self.position().first_uncovered(), Timestamp(0));
        self.builder.close_chunk(xid, ChunkKind::Ordinary(lsn));
        let last = self.builder.ledger().last_link(xid);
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
        let mark = Mark { xmin, position: self.position(), time: Timestamp(0) };
        self.builder.push_event(Event::Mark { mark, settled: Settled::default() });
    }

    fn flush(&mut self) {
        let keep_all = Retention { age_max: Duration::MAX, bytes_max: u64::MAX };
        let (writer, work) =
            Writer::new(Trimmer::new(self.journal.clone(), keep_all, vec![], Stop::default()), None);
        tokio::runtime::Builder::new_current_thread()
            .build()
            .unwrap()
            .block_on(writer.append(&mut self.builder))
            .unwrap();
        drop(writer);
        work().unwrap();
    }

    fn apply(&self) {
        let mut store = self.store.writer.lock();
        let reader = Reader::new(self.journal.clone(), store.checkpoint().cursor).unwrap();
        crate::apply::catch_up(&mut store, reader, |_| Ok(())).unwrap();
    }

    fn snapshot(&self) -> Snapshot {
        Snapshot::open(&self.home.path().join("store")).unwrap().unwrap()
    }
}

fn rows(store: &Snapshot, view: &View) -> Vec<(u8, u32)> {
    let mut rows = Vec::new();
    let each = |row: &str| {
        let row: BTreeMap<&str, u32> = serde_json::from_str(row)?;
        rows.push((row["k"] as u8, row["v"]));
        Ok(())
    };
    Filter::new(store.tables().next().unwrap(), &[]).unwrap().visible_rows(store, view, each).unwrap();
    rows.sort_unstable();
    rows
}

/// It is cancelled after `steps` writes, as a kill would end it.
fn vacuum(store: &impl Maintenance, up_to: Position, steps: usize) -> Result<Report> {
    let (limits, left) =
        (Limits { retain: Duration::ZERO, work_bytes: 600, truncate: true }, Mutex::new(steps));
    let check = || {
        let mut left = left.lock();
        *left = left.checked_sub(1).ok_or_else(|| crate::base::Fault::retry("cancelled"))?;
        Ok(())
    };
    let holds = vec![Hold { holder: Holder::Retain { seconds: 0 }, position: up_to }];
    Pass { store, limits, holds, activities: &Activities::default(), check: &check }.by_command(&Options {
        table: None,
        limits,
        dry_run: false,
        full: false,
        freeze: false,
    })
}

/// The naive model: whole tables, and each open transaction's writes.
#[derive(Default)]
struct Model {
    committed: Rows,
    open: BTreeMap<Xid, Vec<Write>>,
    next: u64,
}

fn with_writes(rows: &Rows, writes: &[Write]) -> Rows {
    let mut rows = rows.clone();
    writes.iter().for_each(|&(key, value)| {
        _ = match value {
            Some(value) => rows.insert(key, value),
            None => rows.remove(&key),
        }
    });
    rows
}

impl Model {
    fn xid(&mut self) -> Xid {
        self.next += 1;
        Xid(self.next - 1)
    }

    fn xmin(&self) -> Xid {
        self.open.keys().next().copied().unwrap_or(Xid(self.next))
    }

    /// A few writes to rows that no other transaction has locked.
    fn write(&mut self, top: Xid, subxid: Option<Xid>, history: &mut History, random: &mut fastrand::Rng) {
        for key in [random.u8(..10), random.u8(..10), random.u8(..10)] {
            if self
                .open
                .iter()
                .all(|(xid, writes)| *xid == top || writes.iter().all(|(locked, _)| *locked != key))
            {
                let writes = self.open.entry(top).or_default();
                let exists = with_writes(&self.committed, writes).contains_key(&key);
                writes.push((key, (!exists || random.u8(..4) > 0).then(|| random.u32(..))));
                history.write(subxid, writes[writes.len() - 1], exists);
            }
        }
    }

    fn step(&mut self, history: &mut History, random: &mut fastrand::Rng) {
        let choice = random.u8(..10);
        let top = random
            .choice(self.open.keys().copied().collect::<Vec<Xid>>())
            .filter(|_| choice > 2)
            .unwrap_or_else(|| self.xid());
        let before = self.open.entry(top).or_default().len();
        match choice {
            0 | 1 | 8 | 9 => {
                if choice < 2 {
                    self.write(top, None, history, random);
                }
                self.committed = with_writes(&self.committed, &self.open.remove(&top).unwrap());
                history.commit(top);
            }
            7 => {
                self.open.remove(&top);
                history.abort(top);
            }
            _ => {
                let subxid = (choice > 3).then(|| self.xid());
                self.write(top, subxid, history, random);
                history.builder.close_chunk(top, ChunkKind::Staged);
                if let Some(subxid) = subxid.filter(|_| random.bool()) {
                    self.open.entry(top).or_default().truncate(before);
                    let previous = history.builder.ledger().last_link(top);
                    history.builder.push_event(Event::SubAbort {
                        xid: top,
                        subxid,
                        previous,
                        by: None,
                        time: Timestamp(0),
                        late: false,
                    });
                }
            }
        }
    }
}

#[test]
fn vacuum_at_any_point_of_any_history_changes_no_answer_at_or_after_the_horizon() {
    let mut removed = Report::default();
    for seed in 0..40 {
        let (mut random, mut history, mut model) =
            (fastrand::Rng::with_seed(seed), History::new(), Model { next: 10, ..Model::default() });
        let mut answers: Vec<(View, Rows)> = Vec::new();
        for _ in 0..70 {
            model.step(&mut history, &mut random);
            let running: Vec<String> = model.open.keys().map(Xid::to_string).collect();
            let snapshot = format!("{}:{}:{}", model.xmin(), model.next, running.join(",")).parse().unwrap();
            answers.extend(
                [View::At(history.position()), View::Snapshot(snapshot)]
                    .map(|view| (view, model.committed.clone())),
            );
            if random.bool() {
                history.mark(model.xmin());
            }
            if random.u8(..4) > 0 {
                continue;
            }
            history.flush();
            history.apply();
            if let Ok(report) =
                vacuum(&history.store, Position(random.u64(..history.position().0 + 50)), random.usize(..8))
            {
                report.tables.into_iter().for_each(|table| removed.add(table));
            }
            let (store, horizon) = (history.snapshot(), history.snapshot().horizon());
            answers.retain(|(view, _)| match view {
                View::At(position) => *position >= horizon.position,
                View::Snapshot(snapshot) => snapshot.xmin >= horizon.xmin,
            });
            for (view, expected) in &answers {
                assert_eq!(rows(&store, view), Vec::from_iter(expected.clone()), "seed {seed}, {view:?}");
            }
        }
        // With nothing open, nothing but the current rows may be left.
        model.open.keys().for_each(|xid| history.abort(*xid));
        history.mark(Xid(model.next));
        history.flush();
        history.apply();
        vacuum(&history.store, history.position(), usize::MAX).unwrap();
        let store = history.snapshot();
        let table = store.tables().next().unwrap();
        assert_eq!(
            (table.statistics.live, table.statistics.ended, store.hidden().0.len(), &table.stale),
            (model.committed.len() as i64, 0, 0, &None),
            "seed {seed}"
        );
    }
    let Counts { aborted_inserts, dead_versions, xmax_cleared } = removed.totals.counts;
    assert!(aborted_inserts.min(dead_versions).min(xmax_cleared) > 20, "{:?}", removed.totals);
}

/// Lets apply run between vacuum's scan and its write.
struct Overtaken<'a>(&'a History);

impl Maintenance for Overtaken<'_> {
    fn act(&self, found: &[(Version, Action)], show: impl Fn(Step)) -> Result<Vec<bool>> {
        assert_eq!(found.iter().map(|(_, action)| *action).collect::<Vec<Action>>(), [Action::ClearXmax]);
        self.0.apply();
        self.0.store.act(found, show)
    }

    fn picture(&self) -> Result<impl Picture> {
        self.0.store.picture()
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
    history.write(None, (1, Some(1)), false);
    history.commit(Xid(10));
    history.write(None, (1, None), true);
    history.builder.close_chunk(Xid(11), ChunkKind::Staged);
    history.abort(Xid(11));
    history.mark(Xid(12));
    history.flush();
    history.apply();
    // At the same position as the aborted xmax, so only the xid tells them apart.
    history.write(None, (1, Some(2)), true);
    history.commit(Xid(12));
    history.flush();
    let totals = vacuum(&Overtaken(&history), history.position(), usize::MAX).unwrap().totals;
    assert_eq!((totals.counts.xmax_cleared, totals.xids_forgotten), (0, 1));
    assert_eq!(rows(&history.snapshot(), &View::At(history.position())), [(1, 2)]);
}
