//! A value of each variant, with and without each optional field.

use crate::clog::abort::{Abort, AbortRecord, Chain, RowCounts};
use crate::clog::head::{Head, Open};
use crate::clog::page::{Page, PageNumber, XidState};
use crate::journal::{Address, Checkpoint, Cursor, Seen};
use crate::types::{Lsn, Mark, Position, Timestamp, Xid, XidRange};

type Samples<T> = Vec<(&'static str, T)>;

const CHAIN: Chain = Chain {
    start: cursor(1),
    last: cursor(2),
};

const fn cursor(batch: u64) -> Cursor {
    Cursor {
        batch: Address(batch),
        offset: 300,
    }
}

pub fn pages() -> Samples<Page> {
    let mut page = Page::default();
    page.set(Xid(1025), XidState::Committed);
    page.set(Xid(1026), XidState::Aborted);
    page.set(Xid(2047), XidState::Prepared);
    page.commits.push((Xid(1025), Lsn(500), Timestamp(33)));
    vec![("page", page)]
}

pub fn aborts() -> Samples<Vec<AbortRecord>> {
    let bare = |seen| AbortRecord {
        abort: Abort {
            xid: Xid(701),
            seen,
            position: Position(600),
            time: Timestamp(33),
            earliest_position: None,
            earliest_time: None,
            parent: None,
            gid: None,
            tables: Vec::new(),
        },
        chain: None,
        named_at: None,
    };
    let counts = RowCounts {
        table: "s.t".into(),
        inserts: 1,
        updates: 2,
        deletes: 3,
        truncates: 4,
    };
    let full = AbortRecord {
        abort: Abort {
            earliest_position: Some(Position(590)),
            earliest_time: Some(Timestamp(32)),
            parent: Some(Xid(700)),
            gid: Some("g".into()),
            tables: vec![counts],
            ..bare(Seen::Stream).abort
        },
        chain: Some(CHAIN),
        named_at: Some(cursor(3)),
    };
    let each = [
        Seen::Stream,
        Seen::Prepared,
        Seen::Subtransaction,
        Seen::Status,
    ];
    vec![
        ("aborts-bare", each.map(bare).into()),
        ("aborts-full", vec![full]),
    ]
}

pub fn heads() -> Samples<Head> {
    let range = |start| XidRange {
        start: Xid(start),
        end: Xid(start + 2),
    };
    let open = Open {
        chain: Some(CHAIN),
        uncounted: true,
    };
    let head = Head {
        checkpoint: Checkpoint {
            cursor: cursor(7),
            changes_done: 9,
            position: Position(600),
        },
        asked: Some(range(10)),
        forgotten: vec![range(20)],
        began_late: true,
        open: [(Xid(700), open), (Xid(702), Open::default())].into(),
        mark: Some(Mark {
            xmin: Xid(690),
            position: Position(590),
            time: Timestamp(31),
        }),
        complete_to: Some((Position(580), Timestamp(30))),
        cut: PageNumber(4),
        expired: Xid(5),
    };
    vec![("head-empty", Head::default()), ("head", head)]
}
