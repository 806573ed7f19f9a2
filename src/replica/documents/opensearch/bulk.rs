//! Queued writes as bulk requests. A repeat of an item changes nothing, whenever it arrives.

use std::collections::BTreeMap;
use std::io::Write as _;

use serde::Deserialize;
use serde_json::{Value, json};

use super::client::{Client, TOO_LARGE, TOO_LARGE_REMEDY, is_retryable, reason};
use super::document;
use super::indexes::{Index, Indexes};
use super::names::IndexId;
use super::plan::{Fill, Plans, ShapedIndex};
use super::refusals::is_write_block;
use crate::replica::format::v1::{Ending, Meta, WriteKind};
use crate::replica::index::Queued;
use crate::replica::mvcc::{Projector, Table, TableId, VersionId};
use crate::types::{Component, Error, Result};

/// Changes or removes a document, unless it has had this write or a later one, or its xmin and xmax
/// are not the expected ones.
const SCRIPT: &str = "def v = ctx._source.pgwake; \
    if (v.sequence >= params.sequence || v.xmin != params.xmin \
    || (params.was != null && v.xmax != params.was)) { ctx.op = 'noop' } \
    else if (params.set == null) { ctx.op = 'delete' } else { v.putAll(params.set) }";
const PATH: &str = "_bulk?require_alias=true&filter_path=errors,items.*.status,items.*.error";
/// With a version of its own, a creation loses to the document, and to the memory of a deleted one.
const CREATE_OPTIONS: &str = r#""version":1,"version_type":"external""#;
const UPDATE_OPTIONS: &str = r#""retry_on_conflict":3"#;

/// One write, as its two lines of a bulk request.
pub struct Item {
    pub table: TableId,
    pub id: VersionId,
    pub kind: WriteKind,
    /// It goes to a new index that the version may not have been copied to yet.
    pub is_ahead_of_copy: bool,
    pub lines: Vec<u8>,
}

/// An index that gets a table's writes.
struct Destination<'a> {
    table: &'a Table,
    index: &'a Index,
    shaped: &'a ShapedIndex,
    /// Set if the index is still being filled.
    fill: Option<&'a Fill>,
    /// Made for the first row: most tables have none in most rounds.
    projector: Option<Projector>,
}

impl<'a> Destination<'a> {
    fn new(
        indexes: &'a Indexes,
        table: &'a Table,
        shaped: &'a ShapedIndex,
        fill: Option<&'a Fill>,
    ) -> Result<Self> {
        let id = IndexId {
            table: table.id,
            number: shaped.number,
        };
        let index = indexes.get(id).ok_or_else(|| {
            let cause = format!("the cluster has lost an index of {}", table.name());
            Error::corrupt(Component::Store, cause)
        })?;
        Ok(Self {
            table,
            index,
            shaped,
            fill,
            projector: None,
        })
    }
}

/// Where each table's writes go. Those of any other table go nowhere: its index is deleted whole.
pub struct Destinations<'a>(BTreeMap<TableId, Vec<Destination<'a>>>);

impl<'a> Destinations<'a> {
    /// Every index that `plans` have for these tables.
    pub fn new(indexes: &'a Indexes, tables: &[&'a Table], plans: &'a Plans) -> Result<Self> {
        let mut all = BTreeMap::new();
        for table in tables {
            let Some(plan) = plans.get(&table.id) else {
                continue;
            };
            let mut own = vec![Destination::new(indexes, table, &plan.serving, None)?];
            if let Some(fill) = plan.fill() {
                own.push(Destination::new(indexes, table, &fill.index, Some(fill))?);
            }
            all.insert(table.id, own);
        }
        Ok(Self(all))
    }

    /// Only the index that is being filled.
    pub fn of_fill(indexes: &'a Indexes, table: &'a Table, fill: &'a Fill) -> Result<Self> {
        let only = Destination::new(indexes, table, &fill.index, Some(fill))?;
        Ok(Self([(table.id, vec![only])].into()))
    }

    /// Merges the writes into one item for each version and index, sorted by id. So the order in
    /// which the items and their retries are carried out does not matter.
    pub fn items(&mut self, queued: Vec<Queued>) -> Result<Vec<Item>> {
        let mut merged: BTreeMap<VersionId, Queued> = BTreeMap::new();
        for mut next in queued {
            let id = next.write.version.id;
            if let Some(earlier) = merged.get_mut(&id) {
                next.row = earlier.row.take();
                // The xmax that it expects has not been shipped.
                next.write.expected_xmax = None;
            }
            merged.insert(id, next);
        }
        let mut items = Vec::with_capacity(merged.len());
        for queued in merged.into_values() {
            let own = self.0.get_mut(&queued.write.version.table);
            for destination in own.into_iter().flatten() {
                items.push(item(&queued, destination)?);
            }
        }
        Ok(items)
    }
}

fn item(Queued { write, row }: &Queued, to: &mut Destination<'_>) -> Result<Item> {
    let version = &write.version;
    let row_bytes = row.as_ref().map_or(0, |(row, _)| row.len());
    // A document has its row twice, once of them escaped.
    let mut lines = Vec::with_capacity(400 + row_bytes * 9 / 4);
    let (action, options, end) = match write.kind {
        WriteKind::Create => ("index", CREATE_OPTIONS, "\n"),
        WriteKind::Change | WriteKind::Remove => ("update", UPDATE_OPTIONS, "}\n"),
    };
    let alias = &to.index.write_alias;
    let id = version.id.0;
    writeln!(
        lines,
        r#"{{"{action}":{{"_index":"{alias}","_id":"{id}",{options}}}}}"#
    )?;
    if write.kind != WriteKind::Create {
        let set = (write.kind == WriteKind::Change).then(|| Ending::of(version, write.sequence));
        let params = json!({
            "sequence": write.sequence,
            "xmin": version.xmin.xid,
            "was": write.expected_xmax,
            "set": set,
        });
        let script = json!({"source": SCRIPT, "params": params});
        write!(lines, r#"{{"script":{script}"#)?;
        if row.is_some() {
            lines.extend_from_slice(br#","upsert":"#);
        }
    }
    if let Some((row, digest)) = row {
        let meta = Meta::of(version, write.sequence, *digest);
        let new_projector = || Projector::new(to.table, &to.shaped.shape);
        let projector = to.projector.get_or_insert_with(new_projector);
        let shown = projector.row(version.id, row)?;
        document::write(&mut lines, &to.index.fields, &meta, shown, row)?;
    }
    lines.extend_from_slice(end.as_bytes());
    Ok(Item {
        table: version.table,
        id: version.id,
        kind: write.kind,
        is_ahead_of_copy: to.fill.is_some_and(|fill| fill.awaits(version.id)),
        lines,
    })
}

#[derive(Deserialize)]
struct Results {
    /// Each has one member, named after the item's action.
    items: Vec<BTreeMap<String, ItemResult>>,
}

#[derive(Deserialize)]
struct ItemResult {
    status: u16,
    #[serde(default)]
    error: Value,
}

/// What an item's result calls for.
enum Outcome {
    Done,
    /// The document that it was to change is not there.
    Lost,
    Retry,
    Refused,
}

fn outcome(item: &Item, result: &ItemResult) -> Outcome {
    let is_missing = || result.error["type"] == "document_missing_exception";
    match (result.status, item.kind) {
        (200..300, _) | (409, WriteKind::Create) => Outcome::Done,
        (404, WriteKind::Remove) if is_missing() => Outcome::Done,
        (404, WriteKind::Change) if is_missing() && item.is_ahead_of_copy => Outcome::Done,
        (404, WriteKind::Change) if is_missing() => Outcome::Lost,
        (status, _) if status == 409 || is_retryable(status) => Outcome::Retry,
        _ if is_write_block(&result.error) => Outcome::Retry,
        _ => Outcome::Refused,
    }
}

/// Sends the items until each is done. Returns the tables that turned out to lack a document.
/// `names` is for errors.
pub fn send(
    client: &Client,
    items: &[Item],
    names: &BTreeMap<TableId, String>,
) -> Result<Vec<TableId>> {
    let mut left: Vec<&Item> = items.iter().collect();
    let mut damaged = Vec::new();
    client.retry(|| {
        let results = post(client, &left)?;
        let mut again = Vec::new();
        let mut cause = String::new();
        for (item, result) in left.iter().zip(results) {
            match outcome(item, &result) {
                Outcome::Done => {}
                Outcome::Lost => damaged.push(item.table),
                Outcome::Retry => {
                    again.push(*item);
                    cause = reason(&result.error);
                }
                Outcome::Refused => return Err(refusal(item, &result, names)),
            }
        }
        left = again;
        match left.len() {
            0 => Ok(()),
            count => Err(Error::unavailable(format!(
                "the cluster rejected {count} writes: {cause}"
            ))),
        }
    })?;
    Ok(damaged)
}

/// Sends the items once, in as many requests as their size calls for. Returns each one's result.
fn post(client: &Client, items: &[&Item]) -> Result<Vec<ItemResult>> {
    let lines: Vec<&[u8]> = items.iter().map(|item| &item.lines[..]).collect();
    let mut all = Vec::with_capacity(items.len());
    while let left @ [first, ..] = &lines[all.len()..] {
        let (count, answer) = client.post_some(PATH, left, |some| some.concat())?;
        if answer.status == TOO_LARGE {
            let reason = format!("its document has {} bytes", first.len());
            all.push(ItemResult {
                status: TOO_LARGE,
                error: json!({"type": "too large", "reason": reason}),
            });
            continue;
        }
        let results: Results = answer.json("a bulk request")?;
        let before = all.len();
        all.extend(results.items.into_iter().flat_map(BTreeMap::into_values));
        if all.len() != before + count {
            return Err(Error::unavailable(
                "the answer to a bulk request does not match it",
            ));
        }
    }
    Ok(all)
}

fn refusal(item: &Item, result: &ItemResult, names: &BTreeMap<TableId, String>) -> Error {
    let cause = format!(
        "the cluster refused version {} of {} with status {}: {}",
        item.id.0,
        names.get(&item.table).map_or("", String::as_str),
        result.status,
        reason(&result.error)
    );
    match result.status {
        // The write alias is gone.
        404 => Error::fenced(cause).remedy(
            "let only one pgwake use these indexes; if one was deleted, start pgwake again, \
                 which fills its table",
        ),
        TOO_LARGE => Error::too_large(cause).remedy(TOO_LARGE_REMEDY),
        400 if result.error["type"] != "index_closed_exception" => Error::refused(cause)
            .remedy("fix the cause, such as a field in --index-template, and start pgwake again"),
        _ => Error::precondition(cause).remedy(
            "fix the cause, such as a field in --index-template, and start pgwake again; nothing \
             is lost",
        ),
    }
}
