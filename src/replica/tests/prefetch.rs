//! Apply over an external store: it gets shipped rows back in bulk, and never under the lock.

use std::sync::Arc;
use std::time::Duration;

use super::history::{History, Write, numbers, rows};
use super::server::Server;
use crate::journal::Progress;
use crate::replica::index::{VersionIndex, assert_not_writing};
use crate::replica::maintenance::StoreSnapshot;
use crate::replica::mvcc::{VersionId, View};
use crate::row::{Column, Relation, Type, oid};
use crate::types::{Component, ErrorKind, Result, Xid};

/// A table `t (k, v, body)` whose rows are all shipped.
struct External {
    history: History,
    server: Arc<Server>,
    body_bytes: usize,
}

impl External {
    /// Row `k`, from 1 to `count`, has `v = k` and a body of its own.
    fn new(count: u64, body_bytes: usize) -> Self {
        let mut relation = Relation::example();
        relation.columns.push(Column {
            name: "body".into(),
            ty: Type::Builtin(oid::TEXT),
            ..relation.columns[1].clone()
        });
        let history = History::new(relation);
        let server = Server::of(&history);
        let mut external = Self {
            history,
            server,
            body_bytes,
        };
        (1..=count).for_each(|k| external.insert(k));
        external.history.commit(Xid(10));
        external.follow().unwrap();
        external.server.ship();
        external
    }

    fn body(&self, k: u64) -> String {
        format!("{k}{}", "x".repeat(self.body_bytes))
    }

    fn insert(&mut self, k: u64) {
        let values = [numbers(&[k, k]), vec![Some(self.body(k))]].concat();
        self.history.write(&Write::Insert(values), None);
    }

    /// It leaves the body out.
    fn update(&mut self, k: u64, v: u64, subxid: Option<Xid>) {
        let values = [numbers(&[k, v]), vec![None]].concat();
        self.history.write(&Write::Update(values), subxid);
    }

    fn follow(&mut self) -> Result<()> {
        self.server.follow(&mut self.history, |_| {})
    }

    /// The visible rows are these `(k, v)`, each with its own body, and so many have `ended`.
    fn assert_holds(&self, expected: impl IntoIterator<Item = (u64, u64)>, ended: i64) {
        let mut index = self.history.snapshot();
        index.read_rows_from(self.server.clone());
        let table = index.tables().next().unwrap();
        assert_eq!(table.stale, None);
        assert_eq!(table.statistics.ended, ended);
        let row = |(k, v)| format!(r#"{{"k":{k},"v":{v},"body":"{}"}}"#, self.body(k));
        let mut expected: Vec<String> = expected.into_iter().map(row).collect();
        expected.sort_unstable();
        let found = rows(&index, &View::At(self.history.position()));
        assert!(found == expected, "other rows: {:.300}", found.join(" "));
    }
}

/// The rows are more than the cache holds, so the one transaction is stopped twice.
#[test]
fn toast_values_are_fetched_in_bulk_and_no_change_is_lost_or_repeated() {
    let mut external = External::new(300, 64_000);
    for k in 1..=300 {
        external.insert(1000 + k);
        external.update(k, 0, None);
    }
    external.history.commit(Xid(11));
    external.follow().unwrap();
    // 16 MiB in requests of 4 MiB, and then the rest.
    assert_eq!(*external.server.requests.lock(), [66, 66, 66, 64, 38]);
    let updated = (1..=300).map(|k| (k, 0));
    external.assert_holds(updated.chain((1001..=1300).map(|k| (k, k))), 300);
}

#[test]
fn one_request_serves_many_transactions_and_rows_that_an_abort_has_revived() {
    let mut external = External::new(50, 10);
    (1..=50).for_each(|k| external.update(k, 7, None));
    external.history.stage(Xid(11));
    external.history.abort(Xid(11));
    external.follow().unwrap();
    for k in 1..=50 {
        external.update(k, 0, None);
        external.history.commit(Xid(100 + k));
    }
    external.follow().unwrap();
    assert_eq!(*external.server.requests.lock(), [50, 50]);
    external.assert_holds((1..=50).map(|k| (k, 0)), 50);
}

#[test]
fn a_transaction_that_is_redone_at_its_commit_fetches_too() {
    let mut external = External::new(3, 10);
    external.insert(4);
    external.update(1, 0, None);
    external.update(2, 7, Some(Xid(12)));
    external.update(3, 0, None);
    external.history.stage(Xid(11));
    external.follow().unwrap();
    external.history.abort_savepoint(Xid(11), Xid(12), true);
    external.history.commit_staged(Xid(11));
    external.follow().unwrap();
    assert_eq!(*external.server.requests.lock(), [3, 2]);
    external.assert_holds([(1, 0), (2, 2), (3, 0), (4, 4)], 2);
}

#[test]
fn a_change_of_key_reads_the_shipped_rows_before_its_transaction() {
    let mut external = External::new(3, 10);
    external.update(1, 9, None);
    external.history.commit(Xid(11));
    external.history.relation = Arc::new(Relation {
        key: vec![0, 1],
        ..(*external.history.relation).clone()
    });
    external.update(2, 2, None);
    external
        .history
        .write(&Write::Delete(numbers(&[3, 3, 0])), None);
    external.history.commit(Xid(12));
    external.follow().unwrap();
    external.assert_holds([(1, 9), (2, 2)], 3);
}

#[test]
fn a_row_that_the_server_has_lost_is_an_error_and_not_fetched_for_ever() {
    let mut external = External::new(1, 10);
    external.server.rows.lock().clear();
    external.update(1, 0, None);
    external.history.commit(Xid(11));
    let error = external.follow().unwrap_err();
    assert_eq!(error.kind, ErrorKind::Corrupt(Component::Store));
    assert_eq!(*external.server.requests.lock(), [1]);
}

#[test]
fn apply_waits_for_a_full_outbox_to_be_cleared() {
    let mut external = External::new(1, 10);
    external.insert(2);
    external.history.commit(Xid(11));
    external.follow().unwrap();
    let server = external.server.clone();
    let fill = |store: &mut VersionIndex| {
        store.continue_after(1 << 30, VersionId(2));
        Ok(())
    };
    server.index.write(fill).unwrap();
    external.insert(3);
    external.history.commit(Xid(12));
    let before = server.index.checkpoint();
    let mut while_full = None;
    let clear = |progress: &Progress| {
        std::thread::sleep(Duration::from_millis(200));
        while_full = Some(progress.reached());
        server.ship();
    };
    server.follow(&mut external.history, clear).unwrap();
    assert_eq!(while_full, Some(before));
    external.assert_holds([(1, 1), (2, 2), (3, 3)], 0);
}

#[test]
#[should_panic(expected = "under the index's writer lock")]
fn a_request_inside_a_transaction_is_a_bug() {
    let history = History::new(Relation::example());
    _ = history.index.write(|_| {
        assert_not_writing();
        Ok(())
    });
}
