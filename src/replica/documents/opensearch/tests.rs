//! Pins what is stored in the cluster against `format/golden/`. The released code wrote version 1.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::Value;

use super::document;
use super::plan::{Fill, Plan, Refill, ShapedIndex};
use super::state::State;
use crate::journal::{Address, Checkpoint, Cursor, Progress};
use crate::replica::documents::published::{Published, RefillPhase, RefillStatus};
use crate::replica::format::v1::{Digest, META, Meta};
use crate::replica::index::Placement;
use crate::replica::mvcc::{
    Cause, Dropped, Fate, Hidden, HiddenList, Key, Stale, Stamp, Table, TableId, Version, VersionId,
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
        document::write(&mut written, &HashMap::new(), &meta, row, row).unwrap();
        assert_eq!(str::from_utf8(&written), Ok(json));
        let mut document: Value = serde_json::from_str(json).unwrap();
        let read: Meta = serde_json::from_value(document[META].take()).unwrap();
        assert_eq!(read.ending.sequence, 6);
        assert_eq!(read.into_version(TableId(3)), (version, digest));
    }
}

#[test]
fn states_of_formats_1_and_2() {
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
        last_table_id: table.id,
        attachment: Default::default(),
        plans: [(table.id, Plan::first(&table))].into(),
        tables: [(table.id, table)].into(),
    };
    let mut golden = include_str!("../../format/golden/states.jsonl").lines();
    for state in [full.clone(), State::default()] {
        let json = golden.next().unwrap();
        assert_eq!(State::from_json("it", json.as_bytes()), Ok(state));
    }

    let index = |number| ShapedIndex {
        number,
        shape: Arc::new(Relation::example()),
    };
    let fill = Fill {
        index: index(4),
        after: VersionId(5),
        end: VersionId(6),
        done: 7,
        all: 8,
        is_removing: true,
    };
    let plan = Plan {
        serving: index(1),
        refill: Some(Refill {
            reason: "why".into(),
            fill: Some(fill),
        }),
        last_number: 4,
    };
    let mut refilling = full;
    refilling.plans.insert(TableId(9), plan);
    refilling.last_table_id = TableId(9);
    refilling.tables.get_mut(&TableId(3)).unwrap().dropped = Some(Dropped {
        lsn: Lsn(10),
        xid: Xid(11),
    });
    let json = include_str!("../../format/golden/state_2.json").trim_end();
    assert_eq!(str::from_utf8(&refilling.to_json().unwrap()), Ok(json));
    assert_eq!(State::from_json("it", json.as_bytes()), Ok(refilling));
}

#[test]
fn shipped_json_of_formats_1_and_2() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("shipped.json");
    let applied = Progress::new(Checkpoint::default());
    let open = || Published::open(Placement::External, &applied, path.clone()).unwrap();
    std::fs::write(&path, include_str!("../../format/golden/shipped.json")).unwrap();
    let checkpoint = open().progress().durable();
    assert_eq!(checkpoint.position, Position(0x1_0000_000A));
    let status = |phase, reason: Option<&str>| RefillStatus {
        table: "public.t".into(),
        phase,
        reason: reason.map(Into::into),
        done: 1,
        all: 2,
    };
    let refills = vec![
        status(RefillPhase::Waiting, Some("why")),
        status(RefillPhase::Copying, Some("why")),
        status(RefillPhase::Retiring, None),
    ];
    open().advance(checkpoint, refills.clone()).unwrap();
    let json = include_str!("../../format/golden/shipped_2.json").trim_end();
    assert_eq!(std::fs::read_to_string(&path).unwrap(), json);
    assert_eq!(open().refills(), refills);
}
