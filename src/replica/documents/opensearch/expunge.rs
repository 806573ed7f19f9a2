//! Removes deleted documents from the cluster's disks.
//!
//! A merge keeps a deleted document for as long as a retention lease covers its deletion, and the
//! cluster moves those leases only every 30 seconds. So this waits for them first.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::cluster::OpenSearch;
use crate::replica::documents::store::Expunction;
use crate::types::Result;

const FILTER: &str = "indices.*.shards.*.seq_no,indices.*.shards.*.retention_leases";

/// As `DocumentStore::expunge`.
pub fn step(cluster: &OpenSearch, progress: &mut Expunction) -> Result<bool> {
    let (client, indexes) = (&cluster.client, format!("{}*", cluster.names.stem()));
    let post = |step: &str| client.on_all_shards(&format!("{indexes}/{step}"), None);
    // No lease passes the last commit of Lucene's.
    post("_flush")?;
    let path = format!("{indexes}/_stats/docs?level=shards&filter_path={FILTER}");
    let stats = client.json("GET", &path, None)?;
    let last_writes = progress.last_writes.get_or_insert_with(|| {
        let mut last = BTreeMap::new();
        for (shard, copy) in copies(&stats) {
            let number = copy["seq_no"]["max_seq_no"].as_i64().unwrap_or(-1);
            let known = last.entry(shard).or_insert(number);
            *known = number.max(*known);
        }
        last
    });
    let is_held = |(shard, copy): (String, &Value)| {
        let leases = copy["retention_leases"]["leases"]
            .as_array()
            .into_iter()
            .flatten();
        let held_from = leases
            .filter_map(|lease| lease["retaining_seq_no"].as_i64())
            .min();
        (held_from.zip(last_writes.get(&shard))).is_some_and(|(from, last)| from <= *last)
    };
    if copies(&stats).any(is_held) {
        return Ok(false);
    }
    // By default, a segment keeps its deleted documents while they are under a tenth of it.
    let setting = json!({"index.merge.policy.expunge_deletes_allowed": 0});
    client.json("PUT", &format!("{indexes}/_settings"), Some(&setting))?;
    for step in [
        "_refresh",
        "_flush?force=true",
        "_forcemerge?only_expunge_deletes=true",
        "_refresh",
        "_flush?force=true",
    ] {
        post(step)?;
    }
    Ok(true)
}

/// Each copy of each shard, with the shard's name.
fn copies(stats: &Value) -> impl Iterator<Item = (String, &Value)> {
    let indexes = stats["indices"].as_object().into_iter().flatten();
    indexes.flat_map(|(index, stats)| {
        let shards = stats["shards"].as_object().into_iter().flatten();
        shards.flat_map(move |(shard, copies)| {
            let copies = copies.as_array().into_iter().flatten();
            copies.map(move |copy| (format!("{index}/{shard}"), copy))
        })
    })
}
