//! A store is carried over to a journal with other numbers, however often that is interrupted.

use std::cell::Cell;
use std::sync::Arc;

use super::history::{History, Write, numbers, rows};
use super::server::Server;
use crate::journal::{Op, Reader};
use crate::replica::apply;
use crate::replica::index::{FileOnly, RowSource, Scan};
use crate::replica::maintenance::StoreSnapshot;
use crate::replica::mvcc::{REBASED, View};
use crate::replica::rebase::Rebase;
use crate::row::{Column, MissingValue, Relation, TableOid};
use crate::types::{Error, Mark, Xid};

fn relation(oid: u32, columns: &[(&str, i16)]) -> Relation {
    let example = Relation::example();
    let column = |(name, number): &(&str, i16)| Column {
        name: (*name).into(),
        number: Some(*number),
        ..example.columns[0].clone()
    };
    let key = columns.iter().position(|(name, _)| *name == "k");
    Relation {
        oid: TableOid(oid),
        columns: columns.iter().map(column).collect(),
        key: Vec::from_iter(key),
        record_key: Vec::from_iter(key),
        ..example
    }
}

/// Rows 1 and 2 are from before `w` had its default. Row 3 is ended by work that is still open.
fn old_history(is_external: bool) -> (History, Option<Arc<Server>>) {
    let mut history = History::new(relation(1, &[("k", 1), ("v", 3)]));
    let server = is_external.then(|| Server::of(&history));
    for key in 1..=3 {
        history.write(&Write::Insert(numbers(&[key, 0])), None);
    }
    history.commit(Xid(10));
    let mut wider = relation(1, &[("k", 1), ("v", 3), ("w", 4)]);
    wider.columns[2].missing = MissingValue::Text("7".into());
    history.relation = Arc::new(wider);
    history.write(&Write::Update(numbers(&[3, 1, 8])), None);
    history.commit(Xid(11));
    history.write(&Write::Insert(numbers(&[4, 0, 0])), None);
    history.stage(Xid(12));
    history.abort(Xid(12));
    history.write(&Write::Update(numbers(&[3, 2, 9])), None);
    history.stage(Xid(13));
    history.mark(Xid(12));
    history.flush();
    history.apply();
    (history, server)
}

#[test]
fn only_the_visible_rows_are_kept_under_their_columns_names() {
    for (is_external, steps) in (0..8).map(|case| (case % 2 == 1, case / 2)) {
        let (history, server) = old_history(is_external);
        let source: Arc<dyn RowSource> = match &server {
            Some(server) => server.clone(),
            None => Arc::new(FileOnly),
        };
        let shape = relation(9, &[("w", 1), ("k", 2), ("v", 3)]);
        let left = Cell::new(steps);
        let rebase = Rebase {
            index: &history.index,
            rows: source.clone(),
            publish: &|| {
                server.iter().for_each(|server| server.ship());
                Ok(())
            },
            check: &|| match left.replace(left.get() - 1) {
                0 => Err(Error::cancelled("killed")),
                _ => Ok(()),
            },
            shapes: &[Arc::new(shape.clone())],
        };
        (rebase.publish)().unwrap();
        assert!(rebase.freeze().is_err());
        for _ in 0..2 {
            rebase.freeze().unwrap();
            let renumbered = history.index.write(|store| rebase.renumber(store, 1, None));
            renumbered.unwrap();
        }
        let read = || {
            let mut store = history.snapshot();
            store.read_rows_from(source.clone());
            let view = View::At(store.checkpoint().position);
            (rows(&store, &view), store)
        };
        let mut expected = [(7, 1, 0), (7, 2, 0), (8, 3, 1)]
            .map(|(w, k, v)| format!(r#"{{"w":{w},"k":{k},"v":{v}}}"#));
        let (found, store) = read();
        assert_eq!(found, expected);
        assert_eq!(store.checkpoint().position, REBASED);
        assert_eq!(
            (store.hidden().0.len(), store.newest_mark()),
            (0, Ok(Mark::default()))
        );
        assert!(store.tables_without_old_rows().unwrap().is_empty());
        let table = store.tables().next().unwrap();
        let mut xmins = Vec::new();
        let all = store.visit(
            Scan::History(table.id, None),
            |_| true,
            |version, _| {
                xmins.push((version.xmin.xid, version.xmin.at.0, version.xmax));
                Ok(())
            },
        );
        assert_eq!((all, xmins), (Ok(()), vec![(Xid::FROZEN, 0, None); 3]));
        if !is_external {
            let mut shown = store.rows_of_the_view();
            shown.sort();
            assert_eq!(shown, expected);
        }

        // The new journal uses an xid again that had aborted in the old one.
        let mut new = History::new(shape);
        new.push(Op::Declare, None);
        new.commit(Xid(5));
        new.write(&Write::Update(numbers(&[7, 2, 5])), None);
        new.stage(Xid(12));
        new.commit_staged(Xid(12));
        new.flush();
        let reader = Reader::new(new.journal.clone(), store.checkpoint().cursor).unwrap();
        apply::catch_up(&mut history.index.writer.lock(), reader, |_| Ok(())).unwrap();
        expected[1] = r#"{"w":7,"k":2,"v":5}"#.into();
        let (found, store) = read();
        assert_eq!(found, expected);
        assert!(store.tables().map(|table| &table.stale).eq([&None]));
    }
}
