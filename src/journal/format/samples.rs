//! A value of each variant, with and without each optional field. The fields of a sample differ
//! from each other, so that two of one type cannot change places unnoticed.

use crate::journal::frame::{Header, Preface};
use crate::journal::state::{Unfinished, UnfinishedCopy};
use crate::journal::{
    Address, Change, Checkpoint, Chunk, ChunkKind, Commit, Coverage, Cursor, Event, Job,
    JournalState, Masked, Membership, Op, Pages, Seen, Server, Settled, TableState, Work,
};
use crate::row::{Fingerprint, TableOid, Tuple};
use crate::types::{Lsn, Mark, Position, Timestamp, Xid, XidRange, XidSnapshot};

type Samples<T> = Vec<(&'static str, T)>;

const MARK: Mark = Mark {
    xmin: Xid(700),
    position: Position(0x1_0000_0010),
    time: Timestamp(31),
};
const SERVER: Server = Server {
    timeline: 3,
    started: Timestamp(32),
};
pub const PAYLOAD: &[u8] = b"payload";

pub fn cursor(batch: u64) -> Cursor {
    Cursor {
        batch: Address(batch),
        offset: 300,
    }
}

fn range(start: u64) -> XidRange {
    XidRange {
        start: Xid(start),
        end: Xid(start + 2),
    }
}

fn snapshot() -> XidSnapshot {
    "740:745:741,743".parse().unwrap()
}

pub fn changes() -> Samples<Change<'static>> {
    let old = Tuple::from_bytes(b"\0\x01n");
    let new = Tuple::from_bytes(b"\0\x01t\0\0\0\x01a");
    let change = |op| Change::new(Lsn(500), op);
    let message = Op::Message {
        transactional: true,
        prefix: "p",
        content: b"\xFF",
    };
    vec![
        ("declare", change(Op::Declare)),
        ("read", change(Op::Read(new))),
        ("insert", change(Op::Insert(new))),
        (
            "insert-in-savepoint",
            Change {
                subxid: Some(Xid(701)),
                ..change(Op::Insert(new))
            },
        ),
        ("update", change(Op::Update { old: None, new })),
        (
            "update-with-old",
            change(Op::Update {
                old: Some(old),
                new,
            }),
        ),
        ("delete", change(Op::Delete(old))),
        ("truncate", change(Op::Truncate)),
        ("message", change(message)),
        (
            "origin",
            change(Op::Origin {
                name: "o",
                lsn: Lsn(9),
            }),
        ),
        (
            "reconcile",
            change(Op::Reconcile {
                row: new,
                rows: 2,
                had: 3,
            }),
        ),
        ("delete-older-than", change(Op::DeleteOlderThan(Lsn(9)))),
        ("dropped", change(Op::Dropped)),
    ]
}

pub fn transaction_events() -> Samples<Event> {
    let xid = Xid(1 << 32 | 700);
    let time = Timestamp(33);
    let end = Position(600);
    let chunk = |kind, previous| {
        Event::Chunk(Chunk {
            xid,
            kind,
            start: cursor(1),
            previous,
        })
    };
    let sub_abort = |previous, by, late| Event::SubAbort {
        xid,
        subxid: Xid(701),
        previous,
        by,
        time,
        late,
    };
    let commit = |previous, last| {
        Event::Commit(Commit {
            xid,
            lsn: Lsn(590),
            end,
            time,
            sent: Timestamp(34),
            previous,
            last,
        })
    };
    let abort = |seen, gid, by, exact| Event::Abort {
        xid,
        seen,
        gid,
        end,
        by,
        exact,
        time,
    };
    let by = Some(Position(595));
    vec![
        ("chunk-ordinary", chunk(ChunkKind::Ordinary(Lsn(590)), None)),
        ("chunk-staged", chunk(ChunkKind::Staged, Some(cursor(2)))),
        ("sub-abort", sub_abort(None, None, false)),
        ("sub-abort-late", sub_abort(Some(cursor(2)), by, true)),
        (
            "prepare",
            Event::Prepare {
                xid,
                gid: "g".into(),
                lsn: Lsn(590),
                end,
                time,
            },
        ),
        ("commit-empty", commit(None, None)),
        ("commit", commit(Some(Position(580)), Some(cursor(2)))),
        ("abort-stream", abort(Seen::Stream, None, None, false)),
        (
            "abort-prepared",
            abort(Seen::Prepared, Some("g".into()), by, true),
        ),
        (
            "abort-subtransaction",
            abort(Seen::Subtransaction, None, by, false),
        ),
        ("abort-status", abort(Seen::Status, None, by, false)),
        ("void", Event::Void),
        ("gap", Event::Gap),
    ]
}

/// One of each membership, and of each kind of work.
fn tables() -> [TableState; 4] {
    let fingerprint = Fingerprint {
        name: "shop.orders".parse().unwrap(),
        membership: 11,
        columns: 12,
        writers: 13,
        identity: 14,
        labels: (15, u64::MAX),
        files: vec![(17, 18)],
        details: None,
    };
    let table = |oid, membership, job| TableState {
        membership,
        job,
        ..TableState::new(TableOid(oid), fingerprint.clone())
    };
    let pages = Pages {
        done: 21,
        all: 22,
        xmin: Xid(23),
        began: Lsn(24),
    };
    let repair = Job {
        awaits_writers: true,
        ..Job::new(Work::Repair, "r")
    };
    let backfill = Job {
        is_schema_change: true,
        ..Job::new(Work::Backfill(None), "b")
    };
    let begun = Job::new(Work::Backfill(Some(pages)), "c");
    [
        table(1, Membership::Published, Some(repair)),
        table(2, Membership::Left, Some(backfill)),
        table(3, Membership::Withdrawn, Some(begun)),
        table(4, Membership::Dropped, None),
    ]
}

pub fn other_events() -> Samples<Event> {
    let mark = MARK;
    let settled = Settled {
        asked: vec![range(10)],
        aborted: vec![range(20)],
        running: vec![range(30)],
        forgotten: vec![range(40)],
        next: Xid(50),
        complete_to: Some((Position(60), Timestamp(61))),
    };
    let table = |table, job_done| Event::Table {
        table: Box::new(table),
        job_done,
    };
    let [published, left, withdrawn, dropped] = tables();
    vec![
        ("progress", Event::Progress(Position(600))),
        (
            "mark-empty",
            Event::Mark {
                mark,
                settled: Settled::default(),
            },
        ),
        ("mark", Event::Mark { mark, settled }),
        (
            "began",
            Event::Began {
                mark,
                snapshot: None,
            },
        ),
        (
            "began-with-copy",
            Event::Began {
                mark,
                snapshot: Some(snapshot()),
            },
        ),
        (
            "copying",
            Event::Copying {
                mark,
                snapshot: snapshot(),
            },
        ),
        ("table-published", table(published, true)),
        ("table-left", table(left, false)),
        ("table-withdrawn", table(withdrawn, false)),
        ("table-dropped", table(dropped, false)),
        ("server", Event::Server(SERVER)),
    ]
}

pub fn masked() -> Masked {
    let coverage = Coverage {
        tables: [(TableOid(1), [2, 3].into())].into(),
        names: ["email".into()].into(),
        shapes: [vec!["id".into(), "email".into()]].into(),
        unrelated: [["email".into(), "other".into()].into()].into(),
        positions: [(TableOid(4), [5].into())].into(),
    };
    Masked {
        coverage: vec![coverage],
        to_repair: [TableOid(6)].into(),
        ..Masked::default()
    }
}

pub fn states() -> Samples<JournalState> {
    let prepared = Unfinished {
        since: Some(Address(3)),
        last: Some(cursor(4)),
        prepared: Some("g".into()),
        is_ordinary: true,
        sighted: Vec::new(),
    };
    let copy = |last| {
        Some(UnfinishedCopy {
            mark: MARK,
            snapshot: snapshot(),
            last,
        })
    };
    let full = JournalState {
        position: Position(600),
        commit_time: Timestamp(33),
        commit_end: Some(Position(580)),
        unfinished: [(Xid(700), prepared), (Xid(702), Unfinished::default())].into(),
        mark: MARK,
        running: vec![range(30)],
        unasked: Xid(50),
        tables: tables().map(|table| (table.oid, table)).into(),
        first_copy: copy(Some(cursor(5))),
        server: Some(SERVER),
        last_commit: Lsn(570),
        witness: Some((Lsn(560), Timestamp(35))),
        masked: Masked::default(),
        sightings: Default::default(),
    };
    let with_masks = JournalState {
        masked: masked(),
        first_copy: copy(None),
        tables: Default::default(),
        ..full.clone()
    };
    vec![
        ("state-empty", JournalState::default()),
        ("state", full),
        ("state-with-masks", with_masks),
    ]
}

pub fn headers() -> Samples<Header> {
    let header = |version, continues, opens_segment| Header {
        version,
        address: Address(1),
        payload_bytes: PAYLOAD.len(),
        continues,
        opens_segment,
        preface: Preface {
            position: Position(2),
            commit_time: Timestamp(-3),
            open_since: Address(4),
        },
        reached: Position(5),
        synced: Address(6),
    };
    vec![
        ("header-continues", header(1, true, false)),
        ("header-opens-segment", header(2, false, true)),
    ]
}

pub fn checkpoints() -> Samples<Checkpoint> {
    let checkpoint = Checkpoint {
        cursor: cursor(7),
        changes_done: 9,
        position: MARK.position,
    };
    vec![("checkpoint", checkpoint)]
}

pub fn needs() -> Samples<Option<Address>> {
    vec![("need", Some(Address(7))), ("need-released", None)]
}
