//! The visibility rule as a query clause. Pure.

use std::cmp::Reverse;

use serde_json::{Value, json};

use crate::replica::format::v1::META;
use crate::replica::mvcc::{Fate, HiddenList, View};
use crate::types::{Xid, XidRange};

/// The cluster refuses more than 65,536 terms to a clause, and more than 1,024 clauses.
const TERMS_MAX: usize = 60_000;
const RANGES_MAX: usize = 100;
const RANGE_XIDS_MIN: u64 = 8;

/// Clauses of which one matches each of the xids. The longest runs are ranges, and the rest terms.
fn any_of(field: &str, mut xids: Vec<Xid>) -> Vec<Value> {
    xids.sort_unstable();
    xids.dedup();
    let mut runs = Vec::new();
    xids.into_iter()
        .for_each(|xid| XidRange::push(&mut runs, xid));
    runs.sort_by_key(|run| Reverse(run.end.0 - run.start.0));
    let (long, short) = runs.split_at(
        runs.iter()
            .take(RANGES_MAX)
            .take_while(|run| run.end.0 - run.start.0 >= RANGE_XIDS_MIN)
            .count(),
    );
    let terms: Vec<Xid> = short.iter().flat_map(|run| run.iter()).collect();
    let ranges = long
        .iter()
        .map(|run| json!({"range": {field: {"gte": run.start, "lt": run.end}}}));
    ranges
        .chain(
            terms
                .chunks(TERMS_MAX)
                .map(|some| json!({"terms": {field: some}})),
        )
        .collect()
}

/// Matches the versions whose `stamp`, `xmin` or `xmax`, counts.
fn counts(stamp: &str, hidden: &HiddenList, view: &View) -> Value {
    let [xid, top, at] = ["", "_top", "_at"].map(|suffix| format!("{META}.{stamp}{suffix}"));
    let (bound, mut tops) = match view {
        View::At(position) => (json!({"range": {at: {"lt": position.0}}}), Vec::new()),
        View::Snapshot(snapshot) => (
            json!({"range": {&top: {"lt": snapshot.xmax}}}),
            snapshot.running.clone(),
        ),
    };
    let mut subxids = Vec::new();
    for (xid, entry) in &hidden.0 {
        match (view, entry.fate) {
            (View::At(position), fate) if fate.counts_at(*position) => {
                subxids.extend(&entry.aborted_subxids)
            }
            (View::Snapshot(_), Fate::Committed(_)) => subxids.extend(&entry.aborted_subxids),
            _ => tops.push(*xid),
        }
    }
    let excluded = [any_of(&top, tops), any_of(&xid, subxids)].concat();
    json!({"bool": {"filter": [bound], "must_not": excluded}})
}

/// The clause that matches the versions which `view` sees.
pub fn filter(hidden: &HiddenList, view: &View) -> Value {
    let [created, ended] = ["xmin", "xmax"].map(|stamp| counts(stamp, hidden, view));
    json!({"bool": {"filter": [created], "must_not": [ended]}})
}
