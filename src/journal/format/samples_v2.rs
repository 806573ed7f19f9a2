//! A value of each variant that format 2 adds, with and without each optional field.

use std::sync::Arc;

use crate::journal::destination::Fill;
use crate::journal::state::Unfinished;
use crate::journal::{
    Audience, Change, Clearance, Event, Excerpt, Extent, Fills, GoneKeys, Job, JournalState, Op,
    Owed, Resend, Sighted, Sighting, TableState, TopicState, Work,
};
use crate::row::{Details, Fingerprint, Label, Relation, TableOid};
use crate::types::{Lsn, Position, Xid};

type Samples<T> = Vec<(&'static str, T)>;

fn shape() -> Arc<Relation> {
    Arc::new(Relation::none())
}

pub fn changes() -> Samples<Change<'static>> {
    let truncate = |audience| Change {
        audience,
        ..Change::new(Lsn(500), Op::Truncate)
    };
    vec![
        ("reshape", Change::new(Lsn(500), Op::Reshape)),
        ("for-the-feed", truncate(Audience::Feed)),
        ("for-the-store", truncate(Audience::Store)),
    ]
}

fn full_table() -> TableState {
    let details = Details {
        last_column: 1,
        publishing: 2,
        types: vec![(3, 4)],
        keys: u64::MAX,
        links: vec![(6, 7)],
        labels: vec![Label {
            oid: 8,
            writer: 9,
            name: 10,
        }],
    };
    let gone = |to| GoneKeys {
        shape: shape(),
        from: Position(12),
        to,
    };
    let fingerprint = Fingerprint {
        details: Some(details),
        ..Fingerprint::example()
    };
    TableState {
        job: Some(Job {
            leaves: Some([TableOid(6)].into()),
            ..Job::new(Work::Repair, "r")
        }),
        shape: Some(shape()),
        judged_to: Position(11),
        topic: TopicState {
            gone: vec![gone(None), gone(Some(Position(13)))],
            resend: Some(Resend {
                reason: "a".into(),
                after: Some("14".into()),
            }),
            behind: Some("b".into()),
            clearance: Clearance::Withheld,
            dropped_columns: ["c".into()].into(),
            is_empty: true,
        },
        ..TableState::new(TableOid(1), fingerprint)
    }
}

pub fn events() -> Samples<Event> {
    let sighted = |what| Event::Sighted {
        xid: Xid(700),
        table: TableOid(1),
        what,
    };
    let table = |table| Event::Table {
        table: Box::new(table),
        job_done: true,
    };
    let described = TableState {
        shape: Some(shape()),
        ..TableState::new(TableOid(1), Fingerprint::example())
    };
    let fill = |ordered_at, extent| Fill {
        ordered_at: Position(ordered_at),
        owed: Some(Owed {
            extent,
            reason: "o".into(),
        }),
    };
    let with_fills = TableState {
        job: Some(Job {
            is_fill: true,
            audience: Audience::Feed,
            condition: Some("id = 1".into()),
            ..Job::new(Work::Backfill(None), "f")
        }),
        fills: Fills {
            feed: fill(15, Extent::Swept),
            store: fill(16, Extent::Differences),
            excerpts: vec![Excerpt {
                audience: Audience::Feed,
                condition: "id = 1".into(),
            }],
        },
        ..TableState::new(TableOid(1), Fingerprint::example())
    };
    vec![
        ("table-with-fills", table(with_fills)),
        ("sighted-shape", sighted(Sighted::Shape(shape()))),
        ("sighted-leaf", sighted(Sighted::Leaf(TableOid(2)))),
        ("sighted-label", sighted(Sighted::Label(3))),
        ("sighted-old-labels", sighted(Sighted::OldLabels)),
        ("sighted-truncate", sighted(Sighted::Truncate(shape()))),
        ("sighted-topic-emptied", sighted(Sighted::TopicEmptied)),
        ("table-described", table(described)),
        ("table-with-all", table(full_table())),
    ]
}

pub fn states() -> Samples<JournalState> {
    let sighting = Sighting {
        what: Sighted::Label(3),
        xid: Xid(699),
        from: Position(4),
        to: Position(5),
    };
    let open = Unfinished {
        sighted: vec![(TableOid(1), Sighted::OldLabels, Position(6))],
        ..Unfinished::default()
    };
    let state = JournalState {
        tables: [(TableOid(1), full_table())].into(),
        sightings: [(TableOid(1), vec![sighting])].into(),
        unfinished: [(Xid(700), open)].into(),
        ..JournalState::default()
    };
    vec![("state-with-shapes", state)]
}
