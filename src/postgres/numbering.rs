//! Gives the columns of a Relation message their numbers.
//!
//! The stream has only names, as they were then, and the catalog has the numbers as they are now.
//! A column that could have had more than one gets none, and its table is compared with the source.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::align::Aligner;
use super::columns::{self, CatalogTable};
use super::message::RelationMessage;
use super::sql::Sql;
use super::xacts;
use crate::row::Relation;
use crate::types::{Result, Xid};

/// The stream has a commit just before it is visible, or long before with a synchronous standby.
const VISIBLE_WAIT_MAX: Duration = Duration::from_millis(500);
const VISIBLE_PAUSE: Duration = Duration::from_millis(5);

/// Where in the stream a Relation message stands.
pub struct StreamPlace<'a> {
    /// Its transaction.
    pub xid: Xid,
    /// Whether the stream has said that this commits.
    pub commits: bool,
    /// Whether a transaction had ended before the message.
    pub had_ended: &'a dyn Fn(Xid) -> bool,
    /// The table as the last poll saw it.
    pub known: Option<&'a Relation>,
}

/// One column of the message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Numbered {
    pub number: Option<i16>,
    /// What the catalog calls it now. `None` once it is dropped.
    pub present_name: Option<String>,
}

/// Numbers the message's columns. `None` if the catalog does not show the table.
pub async fn number(
    sql: &Sql,
    message: &RelationMessage,
    place: &StreamPlace<'_>,
) -> Result<Option<Vec<Numbered>>> {
    let names: Vec<&str> = message.columns.iter().map(|column| &*column.name).collect();
    let align = |table: &CatalogTable, lengths: Option<&[i16]>| {
        let aligner = Aligner {
            table,
            had_ended: place.had_ended,
            sends_generated: sql.version >= 18_00_00,
        };
        let candidates = lengths
            .and_then(|lengths| aligner.align_by_length(&names, lengths))
            .or_else(|| aligner.align(&names))
            .unwrap_or_else(|| vec![BTreeSet::new(); names.len()]);
        choose(table, &names, &candidates, place.known)
    };
    let is_complete = |all: &Vec<Numbered>| all.iter().all(|column| column.number.is_some());
    let first = read(sql, message).await?.map(|table| align(&table, None));
    if first.as_ref().is_some_and(is_complete) {
        return Ok(first);
    }
    let has_ended = has_ended(sql, place).await?;
    let Some(mut table) = read(sql, message).await? else {
        return Ok(None);
    };
    // DDL that has not committed cannot have come before the message, unless it is its own
    // transaction's. A subtransaction has a higher xid than its parent.
    let is_own = |xid: &Xid| !has_ended && *xid >= place.xid;
    table.altered_by = table.altered_by.filter(is_own);
    for column in &mut table.columns {
        column.altered_by = column.altered_by.filter(is_own);
    }
    Ok(Some(align(&table, Some(&lengths(sql, message).await?))))
}

async fn read(sql: &Sql, message: &RelationMessage) -> Result<Option<CatalogTable>> {
    let tables = columns::read(sql, &[message.oid], &[], &[]).await?;
    Ok(tables.into_iter().find(|table| table.oid == message.oid))
}

/// Whether the catalog shows the end of the message's transaction, after a short wait if it is due.
async fn has_ended(sql: &Sql, place: &StreamPlace<'_>) -> Result<bool> {
    let started = Instant::now();
    while !xacts::snapshot(sql).await?.sees(place.xid) {
        if !place.commits || started.elapsed() > VISIBLE_WAIT_MAX {
            return Ok(false);
        }
        tokio::time::sleep(VISIBLE_PAUSE).await;
    }
    Ok(true)
}

/// The `typlen` of each column's type, or 0 for a type that is gone.
async fn lengths(sql: &Sql, message: &RelationMessage) -> Result<Vec<i16>> {
    let types: Vec<u32> = message.columns.iter().map(|each| each.type_oid).collect();
    let query = "SELECT ARRAY(SELECT coalesce(typlen, 0::int2)
                 FROM unnest($1::oid[]) WITH ORDINALITY u(oid, nth)
                 LEFT JOIN pg_type USING (oid) ORDER BY nth)";
    sql.value(query, &[&types]).await
}

/// Picks each column's number, where there is one answer that matters. Among columns that have all
/// been dropped since, it does not: no row keeps their values.
fn choose(
    table: &CatalogTable,
    names: &[&str],
    candidates: &[BTreeSet<i16>],
    known: Option<&Relation>,
) -> Vec<Numbered> {
    let column = |number: i16| table.columns.iter().find(|each| each.number == number);
    let is_dropped = |number: &i16| column(*number).is_some_and(|column| column.is_dropped);
    let known_number = |name: &str| {
        let mut columns = known?.columns.iter();
        columns.find(|column| column.name == name)?.number
    };
    let mut last = 0;
    let pick = |(name, candidates): (&&str, &BTreeSet<i16>)| {
        let open: Vec<i16> = candidates.range(last + 1..).copied().collect();
        let number = if candidates.len() == 1 || candidates.iter().all(is_dropped) {
            known_number(name)
                .filter(|number| open.contains(number))
                .or(open.first().copied())
        } else {
            None
        };
        last = number.unwrap_or(last);
        let present_name = match number.and_then(column) {
            Some(column) if column.is_dropped => None,
            Some(column) => Some(column.name.clone()),
            None => Some(name.to_string()),
        };
        Numbered {
            number,
            present_name,
        }
    };
    names.iter().zip(candidates).map(pick).collect()
}
