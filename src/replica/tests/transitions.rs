//! Changes of shape that are not exact, that come out of order, or that come by the thousand.

use std::sync::Arc;

use super::history::{History, Write, numbers, rows};
use crate::journal::Op;
use crate::replica::maintenance::StoreSnapshot;
use crate::replica::mvcc::{Cause, Start, Table, TableId, VersionId, View};
use crate::row::{Cell, Column, MissingValue, Projection, Relation, TupleWriter, Type, oid};
use crate::types::Xid;

/// Columns of `int8` as `name`, `name#number` or `name#number=missing`. The first is the key.
fn relation(columns: &str) -> Arc<Relation> {
    let column = |text: &str| {
        let mut parts = text.split(['#', '=']);
        let column = Column::new(parts.next().unwrap(), Type::Builtin(oid::INT8));
        Column {
            number: parts.next().map(|number| number.parse().unwrap()),
            missing: match parts.next() {
                None => MissingValue::Unknown,
                Some("null") => MissingValue::Null,
                Some(text) => MissingValue::Text(text.into()),
            },
            ..column
        }
    };
    Arc::new(Relation {
        columns: columns.split(' ').map(column).collect(),
        ..Relation::example()
    })
}

/// The table after these shapes, of which the first has version 0. Also whether the last was exact.
fn after(shapes: &[&str]) -> (Table, bool) {
    let (mut table, mut is_exact) = (Table::new(TableId(1), relation(shapes[0])), true);
    for (id, shape) in (1..).zip(&shapes[1..]) {
        let shape = relation(shape);
        let start = Start {
            first_id: VersionId(id),
            ..Start::first(&shape)
        };
        let reshaped = table.reshaped(&shape, start);
        assert!(!reshaped.changes_keys, "{shapes:?}");
        (table, is_exact) = (reshaped.table, reshaped.is_exact);
    }
    (table, is_exact)
}

fn first_row(table: &Table, onto: &Arc<Relation>, row: &str) -> String {
    let projection = Projection::of_stored(table.shape_of(VersionId(0)), onto);
    projection.row(row, &mut Vec::new()).unwrap().into()
}

#[test]
fn only_what_the_shapes_cannot_tell_is_inexact() {
    for (shapes, earlier, is_exact, row) in [
        (&["k v", "k#1 v#2"][..], 0, true, r#"{"k":1,"v":2}"#),
        (&["k v", "k#1 v#2", "i#1 w#2"], 1, true, r#"{"i":1,"w":2}"#),
        (&["k v", "k#1 w#2"], 1, false, r#"{"k":1,"w":null}"#),
        (&["k v", "k#1 w#3=null"], 1, false, r#"{"k":1,"w":null}"#),
        (&["k v", "i v"], 1, false, r#"{"i":1,"v":2}"#),
        (&["k v", "i v", "i#1 v#2"], 1, true, r#"{"i":1,"v":2}"#),
        (&["k v", "k"], 1, false, r#"{"k":1}"#),
        (&["k v", "k#1", "k#1 v#3=7"], 2, true, r#"{"k":1,"v":7}"#),
        (&["k#1 v#2", "v#1 k#2"], 1, true, r#"{"v":1,"k":2}"#),
        (&["k#1 v#2", "k#1 v#3"], 1, false, r#"{"k":1,"v":null}"#),
        (
            &["k#1 v#2", "k#1 v#3", "k#1 v#3=7"],
            1,
            true,
            r#"{"k":1,"v":7}"#,
        ),
        (
            &["k#1 v#2", "k#1 v#3", "k#1 w#3"],
            2,
            true,
            r#"{"k":1,"w":null}"#,
        ),
        (
            &["k#1 v#2", "k#1 v#3=7", "k#1 v#3"],
            2,
            false,
            r#"{"k":1,"v":null}"#,
        ),
        (&["k#1 v#2=7", "k#1 v#2"], 1, true, r#"{"k":1,"v":2}"#),
        (
            &["k#1 v#2", "k#1 v", "k#1 v#3"],
            1,
            false,
            r#"{"k":1,"v":null}"#,
        ),
        (&["k#1 v#2", "k#1 w#3=x"], 1, true, r#"{"k":1,"w":"x"}"#),
    ] {
        let (table, found) = after(shapes);
        let projected = first_row(&table, &table.relation, r#"{"k":1,"v":2}"#);
        let found = (table.earlier.len(), found, &*projected);
        assert_eq!(found, (earlier, is_exact, row), "{shapes:?}");
    }
}

#[test]
fn a_row_that_format_1_wrote_under_other_columns_is_read_by_name() {
    let (table, _) = after(&["k v w", "k#1 v#2 w#3", "k#1 x#2 w#3"]);
    let row = first_row(&table, &table.relation, r#"{"k":1,"gone":3,"v":2}"#);
    assert_eq!(row, r#"{"k":1,"x":2}"#);
}

#[test]
fn a_comparison_takes_a_missing_value_from_the_catalog_only_if_the_store_has_none() {
    let (table, _) = after(&["k#1", "k#1 a#2 b#3=5"]);
    let described = table.reading_of(&relation("k#1 a#2=1 c#3 d#4=6"));
    let row = first_row(&table, &described, r#"{"k":1}"#);
    assert_eq!(row, r#"{"k":1,"a":null,"c":5,"d":6}"#);
}

#[test]
fn a_retyped_value_has_the_text_of_its_json_or_none() {
    for (old, new, text, expected) in [
        (oid::INT4, oid::INT8, "7", Some("7")),
        (oid::UUID, oid::TEXT, "a-b", Some("a-b")),
        (oid::FLOAT8, oid::INT8, "1e+15", Some("1000000000000000")),
        (oid::JSON, oid::JSONB, "[ ]", Some("[]")),
        (oid::TEXT, oid::INT4, "hello", None),
        (oid::INT4, oid::TEXT, "7", None),
        (oid::INT4, oid::BOOL, "1", None),
    ] {
        let [old, new] = [old, new].map(|ty| {
            let mut relation = (*relation("k#1")).clone();
            relation.columns[0].ty = Type::Builtin(ty);
            Arc::new(relation)
        });
        let projection = Projection::new(&old, &new);
        assert!(!projection.is_exact(0));
        let (stored, mut writer) = (
            TupleWriter::of(&[Cell::Text(text.as_bytes())]),
            <_>::default(),
        );
        let tuple = projection.tuple(stored.tuple(), &mut writer).unwrap();
        let expected = expected.map_or(Cell::Unchanged, |text| Cell::Text(text.as_bytes()));
        assert_eq!(tuple.cells(1).unwrap(), [expected], "{text}");
    }
}

/// The stale mark's cause and the rows, once all is applied.
fn outcome(history: &mut History) -> (Option<Cause>, Vec<String>) {
    history.flush();
    history.apply();
    let index = history.snapshot();
    let stale = index.tables().next().unwrap().stale.clone();
    let rows = rows(&index, &View::At(history.position()));
    (stale.map(|stale| stale.cause), rows)
}

#[test]
fn a_missing_row_is_no_missing_toast_value_but_a_rewritten_one_is() {
    let mut history = History::new((*relation("k#1 v#2")).clone());
    let leaving_v = Write::Update([numbers(&[1]), vec![None]].concat());
    history.write(&leaving_v, None);
    history.write(&leaving_v, None);
    history.commit(Xid(10));
    assert_eq!(outcome(&mut history).0, Some(Cause::Rows));
    history.relation = relation("k#1 w#3=null");
    history.write(&leaving_v, None);
    history.commit(Xid(11));
    assert_eq!(outcome(&mut history).0, Some(Cause::Values));
}

#[test]
fn a_reshape_creates_no_table() {
    let mut history = History::new(Relation::example());
    Arc::make_mut(&mut history.relation).oid.0 += 1;
    history.push(Op::Reshape, None);
    history.commit(Xid(10));
    assert_eq!(outcome(&mut history), (None, Vec::new()));
    assert_eq!(history.snapshot().tables().count(), 1);
}

#[test]
fn a_transaction_from_before_a_label_was_renamed_does_not_undo_that() {
    let with_label = |label: &str, renames: &[(&str, &str)]| {
        let mut relation = (*relation("k#1 v#2")).clone();
        relation.columns[0].ty = Type::Enum(vec![label.into()]);
        let pair = |(former, now): &(&str, &str)| (former.to_string(), now.to_string());
        relation.columns[0].renamed_labels = renames.iter().map(pair).collect();
        Arc::new(relation)
    };
    let row = |v: &str| vec![Some("red".to_string()), Some(v.into())];
    let (old, new) = (
        with_label("red", &[]),
        with_label("rose", &[("red", "rose")]),
    );
    let mut history = History::new((*old).clone());
    history.write(&Write::Insert(row("1")), None);
    history.commit(Xid(10));
    history.write(&Write::Update(row("2")), None);
    history.stage(Xid(11));
    history.relation = new;
    history.push(Op::Reshape, None);
    history.commit(Xid(12));
    history.relation = old;
    history.write(&Write::Update(row("3")), None);
    history.stage(Xid(11));
    history.commit_staged(Xid(11));
    let expected = vec![r#"{"k":"rose","v":3}"#.to_string()];
    assert_eq!(outcome(&mut history), (None, expected));
}

#[test]
fn a_view_of_a_long_history_is_shallow_and_uses_the_index() {
    let mut history = History::new((*relation("k#1 v#2")).clone());
    for nth in 0..150 {
        history.relation = relation(&format!("k{nth}#1 v{nth}#2"));
        history.write(&Write::Insert(numbers(&[nth, nth])), None);
    }
    history.commit(Xid(10));
    assert_eq!(outcome(&mut history).1.len(), 150);
    let index = history.snapshot();
    let equal = index.select("SELECT count(*) || '' FROM t WHERE k149 = v149");
    assert_eq!(equal, ["150"]);
    let db = rusqlite::Connection::open(&history.index.path).unwrap();
    let steps = |condition: &str| {
        let sql = format!("SELECT sum(v149) FROM t WHERE {condition}");
        let mut statement = db.prepare(&sql).unwrap();
        assert_eq!(statement.query_row([], |row| row.get(0)).ok(), Some(7));
        statement.get_status(rusqlite::StatementStatus::VmStep)
    };
    assert!(steps("k149 = 7") * 2 < steps("k149 + 0 = 7"));
}
