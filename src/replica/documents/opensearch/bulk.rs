//! Queued writes as bulk requests. Each can be repeated, in any order with its own repeats, and change nothing.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io::Write;

use serde::Deserialize;
use serde_json::{Value, json};

use super::client::{Client, is_passing, reason};
use super::document::{self, Ending, Meta};
use super::indexes::Indexes;
use crate::replica::index::{Kind, Queued};
use crate::replica::mvcc::{TableId, VersionId};
use crate::types::{Error, Result};

/// Acts only on a document that has not had this write or a later one, and whose xmin and xmax are as they were found.
const SCRIPT: &str = "def v = ctx._source.pgwake; \
    if (v.sequence >= params.sequence || v.xmin != params.xmin || (params.was != null && v.xmax != params.was)) { ctx.op = 'noop' } \
    else if (params.set == null) { ctx.op = 'delete' } else { v.putAll(params.set) }";
const PATH: &str = "_bulk?require_alias=true&filter_path=errors,items.*.status,items.*.error";

pub struct Item {
    pub table: TableId,
    pub id: VersionId,
    pub kind: Kind,
    pub lines: Vec<u8>,
}

/// One item for each version, in the order of their ids, so that the order of items, and of their retries, does not matter.
pub fn items(queued: Vec<Queued>, indexes: &Indexes) -> Result<Vec<Item>> {
    let mut merged: BTreeMap<VersionId, Queued> = BTreeMap::new();
    for write in queued {
        match merged.entry(write.version.id) {
            Entry::Vacant(entry) => drop(entry.insert(write)),
            // The xmax that it was to check has not been shipped.
            Entry::Occupied(mut entry) => {
                let row = entry.get_mut().row.take();
                entry.insert(Queued {
                    row,
                    was: None,
                    ..write
                });
            }
        }
    }
    merged
        .into_values()
        .map(|write| item(&write, indexes))
        .collect()
}

fn item(write: &Queued, indexes: &Indexes) -> Result<Item> {
    let Queued {
        sequence,
        kind,
        ref version,
        was,
        ref row,
    } = *write;
    let index = indexes
        .0
        .get(&version.table)
        .ok_or_else(|| Error::halt(format!("the store has lost its table {}", version.table.0)))?;
    let (write_alias, id, mut lines) = (
        &index.write_alias,
        version.id.0,
        Vec::with_capacity(400 + row.as_ref().map_or(0, |(row, _)| row.len() * 9 / 4)),
    );
    if kind == Kind::Create {
        // With a version of its own, it loses to the document, and to the cluster's memory of a deleted one.
        writeln!(
            lines,
            r#"{{"index":{{"_index":"{write_alias}","_id":"{id}","version":1,"version_type":"external"}}}}"#
        )?;
    } else {
        let set = (kind == Kind::Change).then(|| Ending::of(version, sequence));
        let script = json!({"source": SCRIPT, "params": {"sequence": sequence, "xmin": version.xmin.xid, "was": was, "set": set}});
        writeln!(
            lines,
            r#"{{"update":{{"_index":"{write_alias}","_id":"{id}","retry_on_conflict":3}}}}"#
        )?;
        write!(
            lines,
            r#"{{"script":{script}{}"#,
            if row.is_some() { r#","upsert":"# } else { "" }
        )?;
    }
    if let Some((row, digest)) = row {
        document::write(
            &mut lines,
            &index.fields,
            &Meta::of(version, sequence, *digest),
            row,
        )?;
    }
    lines.extend_from_slice(if kind == Kind::Create { b"\n" } else { b"}\n" });
    Ok(Item {
        table: version.table,
        id: version.id,
        kind,
        lines,
    })
}

#[derive(Deserialize)]
struct Results {
    items: Vec<BTreeMap<String, Outcome>>,
}

#[derive(Deserialize)]
struct Outcome {
    status: u16,
    #[serde(default)]
    error: Value,
}

/// Sends the items until each is done. Returns the tables that turned out to lack a document. `name` is for errors.
pub fn send(
    client: &Client,
    items: &[Item],
    name: &(dyn Fn(TableId) -> String + Sync),
) -> Result<Vec<TableId>> {
    let (mut left, mut damaged): (Vec<&Item>, _) = (items.iter().collect(), Vec::new());
    client.retry(|| {
        let body: Vec<u8> = left.iter().map(|item| &item.lines[..]).collect::<Vec<&[u8]>>().concat();
        let results: Results = client.call("POST", PATH, &body)?.json("a bulk request")?;
        if results.items.len() != left.len() { return Err(Error::unavailable("the answer to a bulk request does not match it")); }
        let (mut again, mut cause) = (Vec::new(), String::new());
        for (item, Outcome { status, error }) in left.iter().zip(results.items.into_iter().flat_map(BTreeMap::into_values)) {
            match (status, item.kind) {
                (200..300, _) | (409, Kind::Create) => {}
                (404, Kind::Remove) if error["type"] == "document_missing_exception" => {}
                (404, Kind::Change) if error["type"] == "document_missing_exception" => damaged.push(item.table),
                _ if status == 409 || is_passing(status) => { again.push(*item); cause = reason(&error); }
                _ => {
                    let remedy = if status == 404 { "let only one pgwake use these indexes, and delete none of them" } else { "mend the cause, such as a field in --index-template, and start pgwake again; nothing is lost" };
                    return Err(Error::halt(format!("the cluster refused version {} of {} with status {status}: {}", item.id.0, name(item.table), reason(&error))).remedy(remedy));
                }
            }
        }
        left = again;
        if left.is_empty() { Ok(()) } else { Err(Error::unavailable(format!("the cluster put off {} writes: {cause}", left.len()))) }
    })?;
    Ok(damaged)
}
