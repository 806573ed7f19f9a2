//! Pins the formats. For version 1, the files in `golden/` and the numbers here are what the
//! released code wrote.

use std::sync::Arc;

use super::{v1, v2};
use crate::journal::{Address, Checkpoint, Cursor, Extent, FillNeed};
use crate::replica::mvcc::{
    Attachment, Cause, Epoch, Gap, Key, Location, Past, Stale, Start, Statistics, Table, TableId,
    VersionId,
};
use crate::row::{Relation, TableOid, Type, oid};
use crate::runtime::files;
use crate::types::{Lsn, Position, Timestamp, Xid};

fn golden<const N: usize>(file: &str) -> [&str; N] {
    file.lines().collect::<Vec<_>>().try_into().unwrap()
}

#[test]
fn table_definitions() {
    let plain = Table::new(TableId(3), Arc::new(Relation::example()));
    let stale = Table {
        stale: Some(Stale::new(Cause::Unknown, "why")),
        replaced: true,
        ..plain.clone()
    };
    for (table, json) in [plain, stale]
        .iter()
        .zip(golden::<2>(include_str!("golden/tables.jsonl")))
    {
        let stored: v1::TableDefinition = serde_json::from_str(json).unwrap();
        assert_eq!(serde_json::to_string(&stored).unwrap(), json);
        let read: v2::TableDefinition = serde_json::from_str(json).unwrap();
        assert_eq!(read, stored.into());
        assert_eq!(read.into_table(table.id, table.statistics).unwrap(), *table);
    }
}

#[test]
fn table_definitions_with_shapes() {
    let mut relation = Relation::example();
    let mut table = Table::new(TableId(3), Arc::new(relation.clone()));
    for (nth, name) in [(1, "w"), (2, "x")] {
        relation.columns[1].name = name.into();
        let start = Start {
            first_id: VersionId(nth as i64),
            lsn: Lsn(nth << 4),
            xid: Xid(nth + 10),
            checksum: 7,
        };
        table = table.reshaped(&Arc::new(relation.clone()), start).table;
    }
    let marked = |cause| Table {
        stale: Some(Stale::new(cause, "why")),
        ..Table::new(TableId(3), Arc::new(Relation::none()))
    };
    let [journal, rows, values] = [Cause::Journal, Cause::Rows, Cause::Values].map(marked);
    let lines = golden::<4>(include_str!("golden/tables-2.jsonl"));
    let read = |json: &str| {
        let stored: v2::TableDefinition = serde_json::from_str(json).unwrap();
        stored.into_table(TableId(3), Statistics::default())
    };
    for (table, json) in [table, journal, rows, values].iter().zip(lines) {
        let stored = v2::TableDefinition::from(table);
        assert_eq!(serde_json::to_string(&stored).unwrap(), json);
        assert_eq!(read(json).unwrap(), *table);
    }
    assert!(read(&lines[0].replace("[0,2]", "[0,3]")).is_err());
}

#[test]
fn statistics() {
    let counted = Statistics {
        live: 1,
        ended: 2,
        bytes: 3,
        inserted: 4,
        changed: 5,
        frozen: Xid(6),
        vacuumed: Some(Timestamp(7)),
    };
    let lines = golden::<2>(include_str!("golden/statistics.jsonl"));
    for (statistics, json) in [Statistics::default(), counted].into_iter().zip(lines) {
        let stored = v1::Statistics::from(statistics);
        assert_eq!(serde_json::to_string(&stored).unwrap(), json);
        let read: v1::Statistics = serde_json::from_str(json).unwrap();
        assert_eq!(Statistics::from(read), statistics);
    }
}

#[test]
fn shipped_json() {
    let checkpoint = Checkpoint {
        cursor: Cursor {
            batch: Address(7),
            offset: 8,
        },
        changes_done: 9,
        position: Position(0x1_0000_000A),
    };
    let [json] = golden(include_str!("golden/shipped.json"));
    let written = files::to_versioned_json(v1::VERSION, &v1::Shipped::from(checkpoint));
    assert_eq!(written.unwrap(), json.as_bytes());
    let read: v1::Shipped = files::from_versioned_json("it", v1::VERSION, json.as_bytes()).unwrap();
    assert_eq!(Checkpoint::from(read), checkpoint);
}

/// As `migrations/sqlite/0001_versions.sql` gives them.
#[test]
fn columns_of_the_hidden_list_and_the_outbox() {
    for (fate, state, commit_lsn) in [
        (v1::Fate::InProgress, "in_progress", None),
        (v1::Fate::Prepared, "prepared", None),
        (v1::Fate::Aborted, "aborted", None),
        (v1::Fate::Committed(Lsn(7)), "committed", Some(7)),
    ] {
        assert_eq!(fate.to_columns(), (state, commit_lsn));
        assert_eq!(v1::Fate::from_columns(state, commit_lsn), fate);
    }
    use v1::WriteKind::{Change, Create, Remove};
    for (kind, code) in [(Create, 0), (Change, 1), (Remove, 2)] {
        assert_eq!(kind as u8, code);
        assert_eq!(v1::WriteKind::from_column(code), kind);
    }
}

#[test]
fn keys() {
    let key = |ty, columns: &[usize], row| {
        let mut relation = Relation::example();
        relation.columns[0].ty = Type::Builtin(ty);
        relation.key = columns.into();
        Key::of_row(&relation, row).unwrap()
    };
    let text = |text: &str| Key::Text(text.into());
    assert_eq!(key(oid::INT8, &[0], r#"{"k":-7,"v":2}"#), Key::Integer(-7));
    assert_eq!(key(oid::TEXT, &[0], r#"{"k":"a\"b","v":2}"#), text("a\"b"));
    assert_eq!(key(oid::NUMERIC, &[0], r#"{"k":1.50,"v":2}"#), text("1.50"));
    assert_eq!(
        key(oid::TEXT, &[0, 1], r#"{"k":"a","v":2}"#),
        text("\"a\",2")
    );
    assert_eq!(
        key(oid::INT8, &[], r#"{"k":1,"v":2}"#),
        Key::Integer(-5359830924751521497)
    );
    assert_eq!(
        key(oid::INT8, &[], r#"{"k":1,"v":null}"#),
        Key::Integer(-1632436798867729137)
    );
}

#[test]
fn shapes() {
    let array = Type::Array {
        element: Box::new(Type::Builtin(oid::TEXT)),
        delimiter: b',',
    };
    for (ty, shape) in [
        (Type::Builtin(oid::INT8), 3304134435),
        (array, 2762783425),
        (
            Type::Composite(vec![("a".into(), Type::Hstore)]),
            1625795039,
        ),
        (Type::Enum(vec!["x".into()]), 3406152690),
        (Type::Hstore, 2919607494),
        (Type::Other("o".into()), 3933165570),
        (Type::Unresolved("u".into()), 3372399195),
    ] {
        let mut columns = Relation::example().columns;
        columns[0].ty = ty;
        assert_eq!(v1::shape(&columns), shape, "{:?}", columns[0].ty);
    }
}

#[test]
fn attachments_and_locations() {
    let attachment = |past| Attachment {
        id: 1,
        epoch: Epoch {
            history: 2,
            turn: 3,
        },
        need: Some(FillNeed {
            since: Position(4),
            tables: [TableOid(5), TableOid(6)].into(),
            extent: Extent::Differences,
            reason: "why".into(),
        }),
        gaps: [(TableOid(5), Gap::Unfilled), (TableOid(6), Gap::Outdated)].into(),
        past,
        has_old_rows: true,
    };
    let since = Past::Since {
        lsn: Lsn(7),
        xid: Xid(8),
    };
    let all = [
        Attachment::default(),
        attachment(Past::None),
        attachment(since),
    ];
    let [lines @ .., location, epoch] = golden::<5>(include_str!("golden/attachments.jsonl"));
    for (attachment, json) in all.into_iter().zip(lines) {
        let stored = v2::Attachment::from(attachment.clone());
        assert_eq!(serde_json::to_string(&stored).unwrap(), json);
        let read: v2::Attachment = serde_json::from_str(json).unwrap();
        assert_eq!(Attachment::from(read), attachment);
    }
    let stored = v2::Location::from(Location {
        urls: "http://u@h:9200".into(),
        prefix: "p".into(),
    });
    assert_eq!(serde_json::to_string(&stored).unwrap(), location);
    let stored = v2::Epoch::from(attachment(since).epoch);
    let written = files::to_versioned_json(v2::STORES_VERSION, &stored);
    assert_eq!(written.unwrap(), epoch.as_bytes());
}
