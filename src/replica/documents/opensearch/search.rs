//! Reads documents back: by id, or a page at a time by search.

use std::sync::Arc;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::client::reason;
use super::cluster::OpenSearch;
use super::visibility::filter;
use crate::replica::format::v1::{META, Meta};
use crate::replica::mvcc::{
    HiddenList, Projector, Statistics, Table, TableId, Version, VersionId, View,
};
use crate::row::Relation;
use crate::types::{Component, Error, Result};

/// The size of one page of a search, going by the average row.
const PAGE_BYTES: i64 = 2 << 20;
/// What a hit counts for, beside its row.
const HIT_BYTES: i64 = 500;
/// The hits to one page, when only their ids are read.
const PAGE_IDS: usize = 5000;

#[derive(Deserialize)]
struct Fetched {
    docs: Vec<Value>,
}

/// The versions' rows. It gets them by id, which unlike a search needs no refresh.
pub fn rows(cluster: &OpenSearch, versions: &[&Version]) -> Result<Vec<Option<String>>> {
    let OpenSearch { client, names, .. } = cluster;
    let address = |version: &&Version| {
        let id = version.id.0.to_string();
        json!({"_index": names.index(version.table), "_id": id})
    };
    let docs: Vec<Value> = versions.iter().map(address).collect();
    let body = json!({"docs": docs}).to_string();
    let path = format!("_mget?_source_includes={META}.row");
    client.retry(|| {
        let answer = client.call("POST", &path, body.as_bytes())?;
        let fetched: Fetched = answer.json("the reading of rows")?;
        fetched.docs.iter().map(row_of).collect()
    })
}

fn row_of(document: &Value) -> Result<Option<String>> {
    let Some(error) = document.get("error") else {
        return Ok(document["_source"][META]["row"].as_str().map(String::from));
    };
    let reason = reason(error);
    Err(if error["type"] == "index_not_found_exception" {
        Error::corrupt(
            Component::Store,
            format!("the cluster has lost an index: {reason}"),
        )
        .remedy("check --store and --index-prefix")
    } else {
        Error::unavailable(format!("cannot read a document: {reason}"))
    })
}

/// Visits the hits of a search in the order of their versions' ids, from the first above `after`.
/// The pages share no snapshot, so the caller must know that its hits stay the same meanwhile.
fn each_hit(
    cluster: &OpenSearch,
    table: TableId,
    mut body: Value,
    after: i64,
    mut each: impl FnMut(&mut Value) -> Result<()>,
) -> Result<()> {
    let index = cluster.names.index(table);
    let path = format!("{index}/_search?allow_partial_search_results=false");
    body["sort"] = json!([format!("{META}.id")]);
    body["search_after"] = json!([after]);
    body["track_total_hits"] = false.into();
    loop {
        let mut page = cluster.client.on_all_shards(&path, Some(&body))?;
        let hits = page["hits"]["hits"].as_array_mut();
        let Some(hits) = hits.filter(|hits| !hits.is_empty()) else {
            return Ok(());
        };
        for hit in hits {
            body["search_after"] = hit["sort"].take();
            each(hit)?;
        }
    }
}

/// Visits the version of each of the table's documents.
pub fn versions(
    cluster: &OpenSearch,
    table: TableId,
    mut each: impl FnMut(Meta) -> Result<()>,
) -> Result<()> {
    let body = json!({
        "query": {"match_all": {}},
        "size": PAGE_BYTES / HIT_BYTES,
        "_source": {"includes": [META], "excludes": [format!("{META}.row")]},
    });
    each_hit(cluster, table, body, 0, |hit| {
        each(serde_json::from_value(hit["_source"][META].take())?)
    })
}

/// Visits the rows that `view` sees. The caller has pinned the horizon.
pub fn visible_rows(
    cluster: &OpenSearch,
    table: &Table,
    shape: &Arc<Relation>,
    hidden: &HiddenList,
    view: &View,
    mut each: impl FnMut(&str) -> Result<()>,
) -> Result<()> {
    let Statistics {
        bytes, live, ended, ..
    } = table.statistics;
    let row_bytes = bytes / (live + ended).max(1);
    let body = json!({
        "query": filter(hidden, view),
        "size": (PAGE_BYTES / (row_bytes + HIT_BYTES)).max(1),
        "_source": {"includes": [META], "excludes": []},
    });
    let mut projector = Projector::new(table, shape);
    each_hit(cluster, table.id, body, 0, |hit| {
        let meta = &hit["_source"][META];
        let id = VersionId(meta["id"].as_i64().unwrap_or(i64::MAX));
        each(projector.row(id, meta["row"].as_str().unwrap_or("{}"))?)
    })
}

/// Deletes the documents that pgwake did not write. A new one is never taken for such: the version
/// index has it before the cluster does, and `is_ours` is asked after it was seen.
pub fn remove_strays(
    cluster: &OpenSearch,
    table: TableId,
    is_ours: impl Fn(VersionId) -> Result<bool>,
) -> Result<()> {
    let index = cluster.names.index(table);
    let body = json!({"size": PAGE_IDS, "_source": false});
    each_hit(cluster, table, body, -1, |hit| {
        let id = hit["_id"].as_str().unwrap_or_default();
        if !id.parse().map_or(Ok(false), |id| is_ours(VersionId(id)))? {
            let id = utf8_percent_encode(id, NON_ALPHANUMERIC);
            cluster
                .client
                .call("DELETE", &format!("{index}/_doc/{id}"), &[])?;
        }
        Ok(())
    })?;
    cluster.client.refresh(&index)
}
