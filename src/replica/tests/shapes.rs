//! Random DDL and DML against a naive model: every reader is right, byte for byte, and no change to
//! the catalog writes a version or makes the table stale.

use std::sync::Arc;

use fastrand::Rng;
use serde_json::Value;

use super::history::{History, vacuum};
use super::model::{Model, Row};
use super::server::Server;
use crate::journal::Op;
use crate::replica::filter::Filter;
use crate::replica::index::{Scan, Snapshot};
use crate::replica::maintenance::StoreSnapshot;
use crate::replica::mvcc::{Projector, Table, View};
use crate::row::{Relation, Tuple, TupleWriter};
use crate::types::{Position, Xid, quote_identifier};

struct Run {
    history: History,
    /// `None` for inline rows.
    server: Option<Arc<Server>>,
    model: Model,
    random: Rng,
    xid: Xid,
    /// How many versions the changes so far must have made.
    versions: i64,
    /// The model's rows at each check since the last vacuum.
    past: Vec<(Position, Vec<String>)>,
}

impl Run {
    fn new(seed: u64) -> Self {
        let mut relation = Relation::example();
        relation.columns.truncate(1);
        relation.full_identity = !seed.is_multiple_of(3);
        if seed % 3 == 2 {
            (relation.key, relation.record_key) = (Vec::new(), Vec::new());
        }
        let model = Model::new(relation);
        let history = History::new(model.relation.clone());
        Self {
            server: (seed % 2 == 1).then(|| Server::of(&history)),
            history,
            model,
            random: Rng::with_seed(seed),
            xid: Xid(10),
            versions: 0,
            past: Vec::new(),
        }
    }

    fn whole(&self, row: &Row) -> TupleWriter {
        self.model.tuple(row, |_| false)
    }

    fn write(&mut self) {
        let mut new = self.model.new_row(&mut self.random);
        let count = self.model.rows.len();
        if count == 0 || self.random.u8(..5) < 2 {
            let tuple = self.whole(&new);
            self.history.push(Op::Insert(tuple.tuple()), None);
            self.versions += 1;
            return self.model.rows.push(new);
        }
        let old = self.model.rows.swap_remove(self.random.usize(..count));
        let before = self.whole(&old);
        if self.random.u8(..3) == 0 {
            return self.history.push(Op::Delete(before.tuple()), None);
        }
        let kept = Vec::from_iter((0..old.len()).map(|place| place == 0 || self.random.bool()));
        for place in (0..old.len()).filter(|place| kept[*place]) {
            new[place] = old[place].clone();
        }
        let after = self.model.tuple(&new, |place| place > 0 && kept[place]);
        let update = Op::Update {
            old: self.model.relation.full_identity.then(|| before.tuple()),
            new: after.tuple(),
        };
        self.history.push(update, None);
        self.versions += 1;
        self.model.rows.push(new);
    }

    /// A shape arrives with a row, or without one from the poll.
    fn transaction(&mut self) {
        self.xid.0 += 1;
        // Only the poll knows of a renamed label, and its transactions are never staged.
        let is_staged = self.random.u8(..4) == 0;
        for _ in 0..self.random.usize(1..5) {
            if self.random.u8(..3) > 0 {
                self.write();
                continue;
            }
            self.model.alter(&mut self.random, !is_staged);
            self.history.relation = Arc::new(self.model.relation.clone());
            match self.random.bool() {
                true => self.history.push(Op::Reshape, None),
                false => self.write(),
            }
        }
        if is_staged {
            self.history.stage(self.xid);
            self.history.commit_staged(self.xid);
        } else {
            self.history.commit(self.xid);
        }
        self.past.push((self.history.position(), self.model.json()));
    }

    fn apply(&mut self) -> Snapshot {
        let Some(server) = &self.server else {
            self.history.flush();
            self.history.apply();
            return self.history.snapshot();
        };
        server.follow(&mut self.history, |_| {}).unwrap();
        server.ship();
        let mut index = self.history.snapshot();
        index.read_rows_from(server.clone());
        index
    }

    fn check(&mut self) {
        let index = self.apply();
        let table = index.tables().next().unwrap();
        assert_eq!(table.stale, None);
        assert_eq!(
            table.statistics.live + table.statistics.ended,
            self.versions
        );
        let rows = |position, conditions: &[String]| {
            let (view, mut rows) = (View::At(position), Vec::new());
            let filter = Filter::in_shape(table, table.shape_at(&view), conditions).unwrap();
            let keep = |row: &str| {
                rows.push(row.to_string());
                Ok(())
            };
            filter.visible_rows(&index, &view, keep).unwrap();
            rows.sort_unstable();
            rows
        };
        for (position, expected) in &self.past {
            assert_eq!(rows(*position, &[]), *expected, "as of {position}");
            if let Some(row) = expected.first() {
                let name = &table.shape_at(&View::At(*position)).columns[0].name;
                let id = &serde_json::from_str::<Value>(row).unwrap()[name];
                assert_eq!(rows(*position, &[format!("{name}={id}")])[0], *row);
            }
        }
        self.check_tuples(&index, table);
        if self.server.is_none() {
            self.check_views(&index);
        }
    }

    fn check_tuples(&self, index: &Snapshot, table: &Table) {
        let mut projector = Projector::new(table, &table.relation);
        let (mut found, mut writer) = (Vec::new(), TupleWriter::default());
        let store = self.history.index.writer.lock();
        for version in store.page(Scan::Live(table.id), None).unwrap() {
            let stored = store.tuple(table, version.id).unwrap().unwrap();
            let projection = projector.projection(version.id);
            let tuple = projection.tuple(Tuple::from_bytes(&stored), &mut writer);
            found.push(tuple.unwrap().bytes().escape_ascii().to_string());
        }
        let bytes = |row| self.whole(row).tuple().bytes().escape_ascii().to_string();
        let mut expected = Vec::from_iter(self.model.rows.iter().map(bytes));
        found.sort_unstable();
        expected.sort_unstable();
        assert_eq!(found, expected, "at {}", index.checkpoint().position);
    }

    fn check_views(&self, index: &Snapshot) {
        let normal = |rows: Vec<String>| {
            let parse = |row: &String| serde_json::from_str::<Value>(row).unwrap().to_string();
            let mut normal = Vec::from_iter(rows.iter().map(parse));
            normal.sort_unstable();
            (normal, rows.concat().matches("67890.1234567890").count())
        };
        assert_eq!(normal(index.rows_of_the_view()), normal(self.model.json()));
        // A column of the view holds what SQLite makes of that member of `pgwake_rows`.
        for column in &self.model.relation.columns {
            let name = quote_identifier(&column.name);
            let member = crate::types::quote_literal(&column.name);
            let plain = |sql: String| {
                let spelled =
                    |text: String| text.replace(r"\u0022", "\\\"").replace(r"\u005C", r"\\");
                let mut values = Vec::from_iter(index.select(&sql).into_iter().map(spelled));
                values.sort_unstable();
                values
            };
            assert_eq!(
                plain(format!("SELECT quote({name}) FROM t")),
                plain(format!(
                    "SELECT quote(m.value) FROM pgwake_rows r, json_each(r.row) m
                     WHERE m.key = {member}"
                )),
            );
        }
    }

    fn vacuum(&mut self) {
        self.history.mark(Xid(self.xid.0 + 1));
        drop(self.apply());
        vacuum(&*self.history.index, self.history.position(), false);
        self.versions = self.model.rows.len() as i64;
        self.past.drain(..self.past.len() - 1);
    }
}

#[test]
fn every_reader_equals_a_model_that_rewrites_its_rows() {
    for seed in 0..12 {
        eprintln!("seed {seed}");
        let mut run = Run::new(seed);
        for step in 1..=96 {
            run.transaction();
            if step % 6 == 0 {
                run.check();
            }
            if step % 24 == 0 {
                run.vacuum();
                run.check();
                let index = run.history.snapshot();
                let table = index.tables().next().unwrap();
                let store = run.history.index.writer.lock();
                let live = store.page(Scan::Live(table.id), None).unwrap();
                for place in 0..table.earlier.len() {
                    let is_used = live.iter().any(|row| table.place_of(row.id) == place);
                    assert!(is_used, "a shape that no version has is kept");
                }
            }
        }
    }
}
