//! Compares the pipeline with the model.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::pipeline::Pipeline;
use super::postgres::Postgres;
use super::table::{Identity, Rows, sorted_values};
use crate::clog::XidState;
use crate::replica::{Filter, Scope, StoreSnapshot, View};
use crate::types::{Lsn, Position};

/// Not as a map, which would hide a key that is there twice.
fn assert_rows(mut found: Vec<String>, expected: &Rows, what: impl std::fmt::Debug) {
    found.sort_unstable();
    let json = |[k, v, big]: [u32; 3]| format!(r#"{{"k":{k},"v":{v},"big":{big}}}"#);
    let mut expected: Vec<String> = sorted_values(expected).into_iter().map(json).collect();
    expected.sort_unstable();
    assert_eq!(found, expected, "{what:?}");
}

/// The present, through the SQL view too, and some positions and snapshots back to the horizon.
pub fn store(pipeline: &Pipeline, postgres: &Postgres, random: &mut Rng) {
    let store = pipeline.store.snapshot(Scope::AllTables).unwrap();
    let (horizon, applied) = (store.horizon(), store.checkpoint().position);
    let Some(table) = store
        .tables()
        .next()
        .filter(|_| horizon.position > Position::default())
    else {
        return;
    };
    let backfills = pipeline.backfills();
    let is_backfilling = |at: Position| backfills.iter().any(|range| range.contains(&at));
    // A backfill of a table that was right keeps it right, unless it begins with a truncate.
    let lacks_rows = |at: Position| !postgres.initial.is_empty() && at < backfills[0].end;
    let is_right = |at: Position| {
        !lacks_rows(at) && (postgres.identity == Identity::Key || !is_backfilling(at))
    };
    if !is_backfilling(applied) {
        assert_eq!(table.stale, None);
    }
    if is_right(applied) {
        assert_rows(
            store.rows_of_the_view(),
            &postgres.rows_at(applied),
            "the SQL view",
        );
    }

    let past = [0; 4].map(|_| Position(random.u64(horizon.position.0..=applied.0)));
    let positions = past
        .into_iter()
        .chain([horizon.position, applied])
        .filter(|at| is_right(*at));
    let positions = positions.map(|at| (View::At(at), postgres.rows_at(at)));
    // Under a snapshot from the time of a backfill, a row may be ahead of the source's.
    let readable = postgres.snapshots.iter().filter(|(snapshot, taken, _)| {
        snapshot.xmin >= horizon.xmin
            && *taken <= applied
            && !is_backfilling(*taken)
            && !lacks_rows(*taken)
    });
    let snapshots = random
        .choose_multiple(readable, 4)
        .into_iter()
        .map(|(snapshot, _, rows)| (View::Snapshot(snapshot.clone()), rows.clone()));
    for (view, expected) in positions.chain(snapshots) {
        let mut found = Vec::new();
        let keep = |row: &str| {
            found.push(row.into());
            Ok(())
        };
        Filter::new(table, &[])
            .unwrap()
            .visible_rows(&store, &view, keep)
            .unwrap();
        assert_rows(found, &expected, view);
    }
}

/// With nothing open and all vacuumed, only the current rows may be left.
pub fn at_rest(pipeline: &mut Pipeline, postgres: &Postgres) {
    let (store, rows) = (
        pipeline.store.snapshot(Scope::AllTables).unwrap(),
        postgres.rows_at(postgres.end()),
    );
    assert_rows(store.rows_of_the_view(), &rows, "at rest");
    let statistics = store.tables().next().unwrap().statistics;
    assert_eq!(
        (statistics.live, statistics.ended, store.hidden().0.len()),
        (rows.len() as i64, 0, 0)
    );

    let mut committed = BTreeMap::new();
    for (lsn, _, writes) in &postgres.history {
        for (ordinal, write) in writes.iter().enumerate() {
            let record = format!(
                "{:?}",
                write.action.op(postgres.identity, &mut Default::default())
            );
            committed.insert((*lsn, ordinal), record);
        }
    }
    // A backfill's batch has the byte before a record of the WAL.
    pipeline
        .topic
        .retain(|(Lsn(lsn), _), _| lsn.is_multiple_of(2));
    assert_eq!(pipeline.topic, committed);
    let expected: Vec<_> = sorted_values(&rows)
        .into_iter()
        .map(|values| values.map(Some))
        .collect();
    assert_eq!(pipeline.consumer.sorted_rows(), expected, "the consumer");
    for (clog, (xid, committed)) in pipeline
        .clog
        .iter()
        .flat_map(|clog| std::iter::repeat(clog).zip(&postgres.outcomes))
    {
        let report = clog.look_up(xid.0).unwrap();
        assert_eq!(
            (report.state, report.abort.is_none()),
            (
                if *committed {
                    XidState::Committed
                } else {
                    XidState::Aborted
                },
                *committed
            ),
            "xid {xid}"
        );
    }
}
