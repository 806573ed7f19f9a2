//! Asks the source about transactions. Nothing here uses an xid, except `nudge`.

use std::collections::BTreeSet;

use super::sql::Sql;
use crate::types::{Position, Result, Xid, XidRange, XidSnapshot};

/// Marks our own logical messages, which are passed on to nobody.
pub const NUDGE_PREFIX: &str = "pgwake.nudge";
/// Xids to one query, which keeps each short and its answer small.
const XIDS_PER_QUERY: u64 = 100_000;

/// What `pg_xact_status` says of an xid that has not committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Uncommitted {
    Running,
    Aborted,
    /// Too old: the source has cut that part of its commit log.
    Forgotten,
}

/// The source's snapshot: a new one, or that of the open repeatable-read transaction.
///
/// A slot's snapshot has its xmax just past the last commit, and so below its xmin if later
/// transactions have rolled back. All xids below xmin have ended, so xmax is raised to that.
pub async fn snapshot(sql: &Sql) -> Result<XidSnapshot> {
    let query = "SELECT concat_ws(':', xmin, CASE WHEN xmax < xmin THEN xmin ELSE xmax END,
                                  split_part(s::text, ':', 3))
                 FROM pg_current_snapshot() s, pg_snapshot_xmin(s) xmin, pg_snapshot_xmax(s) xmax";
    sql.value::<String>(query, &[]).await?.parse()
}

/// The xids from the oldest that is running up to just past the newest that has ended.
pub async fn snapshot_range(sql: &Sql) -> Result<XidRange> {
    let query = "SELECT pg_snapshot_xmin(s)::text::int8, pg_snapshot_xmax(s)::text::int8
                 FROM pg_current_snapshot() s";
    let row = sql.row(query, &[]).await?;
    let xid = |index| row.try_get::<_, i64>(index).map(|xid| Xid(xid as u64));
    Ok(XidRange {
        start: xid(0)?,
        end: xid(1)?,
    })
}

/// Where the source's WAL ends.
pub struct WalEnd {
    pub inserted: Position,
    /// The stream never goes further than this.
    pub flushed: Position,
}

pub async fn wal_end(sql: &Sql) -> Result<WalEnd> {
    let row = sql
        .row(
            "SELECT pg_current_wal_insert_lsn()::text, pg_current_wal_flush_lsn()::text",
            &[],
        )
        .await?;
    Ok(WalEnd {
        inserted: row.try_get::<_, &str>(0)?.parse()?,
        flushed: row.try_get::<_, &str>(1)?.parse()?,
    })
}

/// Commits an empty message, at the cost of one xid. On an idle source the insert
/// position can otherwise stay ahead of anything that the stream will reach.
pub async fn nudge(sql: &Sql) -> Result<Xid> {
    sql.execute("SET synchronous_commit = local; SET default_transaction_read_only = off")
        .await?;
    let query =
        "SELECT pg_current_xact_id()::text::int8 FROM pg_logical_emit_message(true, $1, '')";
    Ok(Xid(sql.value::<i64>(query, &[&NUDGE_PREFIX]).await? as u64))
}

/// The transactions of this database that have written something and not ended, by their 32-bit
/// xids.
pub async fn writers(sql: &Sql) -> Result<Vec<String>> {
    let query = "SELECT ARRAY(
        SELECT backend_xid::text FROM pg_stat_activity
        WHERE datname = current_database() AND backend_xid IS NOT NULL
        UNION SELECT transaction::text FROM pg_prepared_xacts WHERE database = current_database())";
    sql.value(query, &[]).await
}

/// The transactions of this database that are prepared, by their 32-bit xids.
pub async fn prepared(sql: &Sql) -> Result<BTreeSet<String>> {
    let query = "SELECT ARRAY(SELECT transaction::text FROM pg_prepared_xacts
                              WHERE database = current_database())";
    Ok(BTreeSet::from_iter(
        sql.value::<Vec<String>>(query, &[]).await?,
    ))
}

/// Reports, in order, each xid of the ascending `ranges` that has not committed.
pub async fn uncommitted(
    sql: &Sql,
    ranges: &[XidRange],
    mut each: impl FnMut(Xid, Uncommitted),
) -> Result<()> {
    let query = include_str!("queries/uncommitted.sql");
    for [firsts, lasts] in split(ranges) {
        for row in sql.rows(query, &[&firsts, &lasts]).await? {
            let state = match row.try_get(1)? {
                Some("aborted") => Uncommitted::Aborted,
                Some(_) => Uncommitted::Running,
                None => Uncommitted::Forgotten,
            };
            each(Xid(row.try_get::<_, i64>(0)? as u64), state);
        }
    }
    Ok(())
}

/// For each query, the first and the last xid of each of its ranges.
fn split(ranges: &[XidRange]) -> Vec<[Vec<i64>; 2]> {
    let mut queries: Vec<[Vec<i64>; 2]> = Vec::new();
    let mut room = 0;
    for range in ranges {
        let mut start = range.start.0;
        while start < range.end.0 {
            if room == 0 {
                queries.push(Default::default());
                room = XIDS_PER_QUERY;
            }
            let count = room.min(range.end.0 - start);
            if let Some([firsts, lasts]) = queries.last_mut() {
                firsts.push(start as i64);
                lasts.push((start + count - 1) as i64);
            }
            start += count;
            room -= count;
        }
    }
    queries
}
