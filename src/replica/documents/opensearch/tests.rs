//! Pins what is stored in the cluster against `format/golden/`, which the released code wrote.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::Value;

use super::document;
use super::state::State;
use crate::journal::{Address, Checkpoint, Cursor};
use crate::replica::format::v1::{Digest, META, Meta};
use crate::replica::mvcc::{
    Cause, Fate, Hidden, HiddenList, Key, Stale, Stamp, Table, TableId, Version, VersionId,
};
use crate::row::Relation;
use crate::types::{Lsn, Mark, Position, Timestamp, Xid};

#[test]
fn documents_of_format_1() {
    let stamp = |xid, top: Option<u64>, at| Stamp {
        xid: Xid(xid),
        staged_by: top.map(Xid),
        at: Lsn(at),
    };
    let version = |key, xmin, xmax| Version {
        id: VersionId(5),
        table: TableId(3),
        key,
        xmin,
        xmax,
    };
    let staged_xmax = stamp(14, Some(13), 200);
    let versions = [
        version(Key::Integer(-1), stamp(10, None, 100), None),
        version(
            Key::Text("a".into()),
            stamp(12, Some(11), 100),
            Some(staged_xmax),
        ),
        version(
            Key::Integer(1),
            stamp(10, None, 100),
            Some(stamp(13, None, 200)),
        ),
    ];
    let row = r#"{"k":1}"#;
    let digest = Digest::of(row.as_bytes());
    let mut golden = include_str!("../../format/golden/documents.jsonl").lines();
    for version in versions {
        let json = golden.next().unwrap();
        let mut written = Vec::new();
        let meta = Meta::of(&version, 6, digest);
        document::write(&mut written, &HashMap::new(), &meta, row).unwrap();
        assert_eq!(str::from_utf8(&written), Ok(json));
        let mut document: Value = serde_json::from_str(json).unwrap();
        let read: Meta = serde_json::from_value(document[META].take()).unwrap();
        assert_eq!(read.ending.sequence, 6);
        assert_eq!(read.into_version(TableId(3)), (version, digest));
    }
}

#[test]
fn states_of_format_1() {
    let hidden = |top, fate, subxids: &[u64]| {
        let hidden = Hidden {
            fate,
            redo: fate == Fate::InProgress,
            aborted_subxids: subxids.iter().copied().map(Xid).collect(),
        };
        (Xid(top), hidden)
    };
    let table = Table {
        stale: Some(Stale::new(Cause::Unknown, "why")),
        replaced: true,
        ..Table::new(TableId(3), Arc::new(Relation::example()))
    };
    let full = State {
        pipeline_id: "p".into(),
        generation: 1,
        checkpoint: Checkpoint {
            cursor: Cursor {
                batch: Address(7),
                offset: 8,
            },
            changes_done: 9,
            position: Position(0x1_0000_000A),
        },
        sequence: 2,
        last_id: VersionId(3),
        horizon: Mark {
            xmin: Xid(4),
            position: Position(5),
            time: Timestamp(6),
        },
        first_snapshot: Some("10:12:11".parse().unwrap()),
        hidden: HiddenList(
            [
                hidden(20, Fate::InProgress, &[]),
                hidden(21, Fate::Prepared, &[]),
                hidden(22, Fate::Aborted, &[]),
                hidden(23, Fate::Committed(Lsn(255)), &[24, 25]),
            ]
            .into(),
        ),
        tables: [(table.id, table)].into(),
    };
    let mut golden = include_str!("../../format/golden/states.jsonl").lines();
    for state in [full, State::default()] {
        let json = golden.next().unwrap();
        assert_eq!(str::from_utf8(&state.to_json().unwrap()), Ok(json));
        assert_eq!(State::from_json("it", json.as_bytes()), Ok(state));
    }
}
