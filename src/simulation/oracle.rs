//! Compares the pipeline with the model.

use fastrand::Rng;

use super::consumer::{Consumer, Received, Values};
use super::pipeline::Pipeline;
use super::postgres::Postgres;
use super::table::{Action, Identity, Row, Rows, Write, sorted_values};
use crate::clog::XidState;
use crate::replica::{Filter, Scope, StoreSnapshot, View};
use crate::types::{Lsn, Position};

/// Compares them as lists, not as maps, which would hide a key that is there twice.
fn assert_rows(mut found: Vec<String>, expected: &Rows, what: impl std::fmt::Debug) {
    found.sort_unstable();
    let json = |[k, v, big]: [u32; 3]| format!(r#"{{"k":{k},"v":{v},"big":{big}}}"#);
    let mut expected: Vec<String> = sorted_values(expected).into_iter().map(json).collect();
    expected.sort_unstable();
    assert_eq!(found, expected, "{what:?}");
}

/// Checks the store's present rows, through the SQL view too, and its rows at some positions and
/// snapshots back to the horizon.
pub fn check_store(pipeline: &Pipeline, postgres: &Postgres, random: &mut Rng) {
    let store = pipeline.store.snapshot(Scope::AllTables).unwrap();
    let horizon = store.horizon();
    let applied = store.checkpoint().position;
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

/// Checks every stage at the end. With nothing open and all vacuumed, the store may have only the
/// current rows.
pub fn check_at_rest(pipeline: &Pipeline, postgres: &Postgres) {
    let store = pipeline.store.snapshot(Scope::AllTables).unwrap();
    let rows = postgres.rows_at(postgres.end());
    assert_rows(store.rows_of_the_view(), &rows, "at rest");
    let statistics = store.tables().next().unwrap().statistics;
    assert_eq!(
        (statistics.live, statistics.ended, store.hidden().0.len()),
        (rows.len() as i64, 0, 0)
    );
    check_feed(pipeline, postgres, &rows);
    let Some(clog) = &pipeline.clog else { return };
    for (xid, committed) in &postgres.outcomes {
        let report = clog.look_up(xid.0).unwrap();
        let state = if *committed {
            XidState::Committed
        } else {
            XidState::Aborted
        };
        assert_eq!(
            (report.state, report.abort.is_none()),
            (state, *committed),
            "xid {xid}"
        );
    }
}

/// The feed has sent each committed write, in order, and a consumer of it all has the table's rows.
fn check_feed(pipeline: &Pipeline, postgres: &Postgres, rows: &Rows) {
    let mut consumer = Consumer::new(postgres.identity);
    let mut streamed: Vec<(Lsn, Received)> = Vec::new();
    for record in pipeline.feed.distinct_records() {
        let received = Received::parse(record.value.as_deref());
        consumer.take(received);
        // The others are a backfill's, whose batches have the byte before a record of the WAL.
        if record.commit.0.is_multiple_of(2) {
            streamed.push((record.commit, received));
        }
    }
    let committed = postgres.history.iter().flat_map(|(lsn, _, writes)| {
        let records = expected_records(writes, postgres.identity);
        records.into_iter().map(|record| (*lsn, record))
    });
    assert_eq!(streamed, committed.collect::<Vec<_>>());
    let expected = sorted_values(rows)
        .into_iter()
        .map(|values| values.map(Some));
    assert_eq!(
        consumer.sorted_rows(),
        expected.collect::<Vec<_>>(),
        "the consumer"
    );
}

fn expected_records(writes: &[Write], identity: Identity) -> Vec<Received> {
    if writes.is_empty() {
        return Vec::new();
    }
    let mut records = vec![Received::Begin];
    let mut ordinal = 0;
    for (op, before, after) in writes
        .iter()
        .flat_map(|write| events(write.action, identity))
    {
        records.push(Received::Row {
            ordinal,
            op,
            before,
            after,
        });
        if op == 'd' && identity == Identity::Key {
            records.push(Received::Tombstone);
        }
        ordinal += 1;
    }
    records.push(Received::End { events: ordinal });
    records
}

/// The `op`, `before` and `after` of each event that `action` gives.
fn events(action: Action, identity: Identity) -> Vec<(char, Option<Values>, Option<Values>)> {
    let whole = |row: Row| Some(row.values.map(Some));
    let key = |row: Row| Some([Some(row.values[0]), None, None]);
    match (action, identity) {
        (Action::Truncate, _) => vec![('t', None, None)],
        (Action::Insert(new), _) => vec![('c', None, whole(new))],
        (Action::Delete(old), Identity::Full) => vec![('d', whole(old), None)],
        (Action::Delete(old), Identity::Key) => vec![('d', key(old), None)],
        (Action::Update(old, new), Identity::Full) => vec![('u', whole(old), whole(new))],
        (Action::Update(old, new), Identity::Key) => {
            let [k, v, big] = new.values;
            let after = Some([Some(k), Some(v), (big != old.values[2]).then_some(big)]);
            if k == old.values[0] {
                vec![('u', None, after)]
            } else {
                vec![('d', key(old), None), ('c', None, after)]
            }
        }
    }
}
