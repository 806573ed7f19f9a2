//! Reads documents back: by id, or a page at a time by search.

use std::sync::Arc;

use std::collections::BTreeSet;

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
use crate::types::{Component, Error, ErrorKind, Result};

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
    let names = &cluster.names;
    let rows_in = |index: &dyn Fn(TableId) -> String| {
        let addresses = versions.iter().map(|each| (index(each.table), each.id));
        get(cluster, addresses, &format!("{META}.row"))
    };
    let found = match rows_in(&|table| names.rows_alias(table)) {
        Err(error) if error.kind == ErrorKind::Corrupt(Component::Store) => {
            // Format 1 has no such alias, and it stays so until the next run.
            rows_in(&|table| names.first_index(table))
        }
        found => found,
    };
    let row = |mut stored: Value| match stored.get_mut("row").map(Value::take) {
        Some(Value::String(row)) => Some(row),
        _ => None,
    };
    Ok(found?.into_iter().map(row).collect())
}

/// The `META` object of each of these documents that the index has, with its row.
pub fn stored(cluster: &OpenSearch, index: &str, ids: &BTreeSet<VersionId>) -> Result<Vec<Value>> {
    if ids.is_empty() {
        return Ok(Vec::new());
    }
    let mut found = get(cluster, ids.iter().map(|id| (index.into(), *id)), META)?;
    found.retain(|stored| !stored.is_null());
    Ok(found)
}

/// As much of each document's `META` object as is `included`. Null for a document that is gone.
fn get(
    cluster: &OpenSearch,
    addresses: impl Iterator<Item = (String, VersionId)>,
    included: &str,
) -> Result<Vec<Value>> {
    let address = |(index, id): (String, VersionId)| {
        json!({"_index": index, "_id": id.0.to_string()}).to_string()
    };
    let docs: Vec<String> = addresses.map(address).collect();
    let docs: Vec<&[u8]> = docs.iter().map(String::as_bytes).collect();
    let join = |some: &[&[u8]]| [&br#"{"docs":["#[..], &some.join(&b','), b"]}"].concat();
    let path = format!("_mget?_source_includes={included}");
    let mut found = Vec::with_capacity(docs.len());
    while found.len() < docs.len() {
        let some: Vec<Value> = cluster.client.retry(|| {
            let (count, answer) = cluster
                .client
                .post_some(&path, &docs[found.len()..], join)?;
            let fetched: Fetched = answer.json("the reading of rows")?;
            if fetched.docs.len() != count {
                return Err(Error::unavailable(
                    "the answer to a reading does not match it",
                ));
            }
            fetched.docs.into_iter().map(meta_of).collect()
        })?;
        found.extend(some);
    }
    Ok(found)
}

fn meta_of(mut document: Value) -> Result<Value> {
    let Some(error) = document.get("error") else {
        let meta = document
            .get_mut("_source")
            .and_then(|source| source.get_mut(META));
        return Ok(meta.map(Value::take).unwrap_or_default());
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

/// A name for the table's serving index that stays good through a refill.
fn serving(cluster: &OpenSearch, table: TableId) -> Result<String> {
    let alias = cluster.names.rows_alias(table);
    Ok(match cluster.has(&alias)? {
        true => alias,
        false => cluster.names.first_index(table),
    })
}

/// The first `count` versions of an index that are above `after` and not above `end`, in order.
pub fn ids(
    cluster: &OpenSearch,
    index: &str,
    after: VersionId,
    end: VersionId,
    count: usize,
) -> Result<Vec<VersionId>> {
    let id = format!("{META}.id");
    let body = json!({
        "query": {"range": {&id: {"gt": after.0, "lte": end.0}}},
        "sort": [id],
        "size": count,
        "_source": false,
        "stored_fields": "_none_",
        "track_total_hits": false,
    });
    let page = search(cluster, index, &body)?;
    let hits = page["hits"]["hits"].as_array().into_iter().flatten();
    let ids = hits.filter_map(|hit| hit["sort"][0].as_i64().map(VersionId));
    Ok(ids.filter(|id| *id > after).collect())
}

fn search(cluster: &OpenSearch, index: &str, body: &Value) -> Result<Value> {
    let path = format!("{index}/_search?allow_partial_search_results=false");
    cluster.client.on_all_shards(&path, Some(body))
}

/// Visits the hits of a search in the order of their versions' ids, from the first above `after`.
/// The pages share no snapshot, so the caller must know that its hits stay the same meanwhile.
fn each_hit(
    cluster: &OpenSearch,
    index: &str,
    mut body: Value,
    after: i64,
    mut each: impl FnMut(&mut Value) -> Result<()>,
) -> Result<()> {
    body["sort"] = json!([format!("{META}.id")]);
    body["search_after"] = json!([after]);
    body["track_total_hits"] = false.into();
    loop {
        let mut page = search(cluster, index, &body)?;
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

/// Visits the version of each document that has had a write after this `sequence`, or of all.
pub fn versions(
    cluster: &OpenSearch,
    index: &str,
    sequence: Option<u64>,
    mut each: impl FnMut(Meta) -> Result<()>,
) -> Result<()> {
    let query = match sequence {
        Some(sequence) => json!({"range": {format!("{META}.sequence"): {"gt": sequence}}}),
        None => json!({"match_all": {}}),
    };
    let body = json!({
        "query": query,
        "size": PAGE_BYTES / HIT_BYTES,
        "_source": {"includes": [META], "excludes": [format!("{META}.row")]},
    });
    each_hit(cluster, index, body, 0, |hit| {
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
    each_hit(cluster, &serving(cluster, table.id)?, body, 0, |hit| {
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
    let index = serving(cluster, table)?;
    let body = json!({"size": PAGE_IDS, "_source": false});
    each_hit(cluster, &index, body, -1, |hit| {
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
