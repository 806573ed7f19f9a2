//! Reads versions. Every scan follows an index, and can resume after any version.

use std::ops::ControlFlow;

use rusqlite::types::{Assign, FromSql, FromSqlResult, ValueRef};
use rusqlite::{Connection, Row, ToSql};

use crate::replica::mvcc::{Key, Stamp, TableId, Version, VersionId};
use crate::types::{Lsn, Position, Result, Xid};

/// Versions to one `page`. A key is at most a few kilobytes, so this bounds it in bytes too.
const PAGE_VERSIONS: usize = 2000;

/// Which versions to read, and in which order.
#[derive(Clone, Copy, Debug)]
pub enum Scan<'a> {
    /// Without an xmax, in key order.
    Live(TableId),
    /// The same, with an integer key from the first to the last.
    LiveBetween(TableId, i64, i64),
    /// With an xmax that took effect in `from..to`, in that order.
    Ended {
        table: TableId,
        from: Position,
        to: Position,
    },
    /// Without an xmax, oldest first.
    LiveByKey(TableId, &'a Key),
    /// With an xmax, the latest ended first.
    EndedByKey(TableId, &'a Key),
    /// Without an xmax, and staged by this transaction.
    CreatedBy(Xid),
    CreatedByInTable(Xid, TableId),
    CreatedByWithKey(Xid, TableId, &'a Key),
    /// With an xmax staged by this transaction.
    EndedBy(Xid),
    EndedByInTable(Xid, TableId),
    /// Every version with a key in `after..=through`, less `after` itself, in key order.
    Keys {
        table: TableId,
        after: Option<&'a Key>,
        through: Option<&'a Key>,
    },
    /// Every version of the table, or of one key, by key and then by age.
    History(TableId, Option<&'a Key>),
}

impl Scan<'_> {
    pub fn ended_from(table: TableId, from: Position) -> Self {
        Self::Ended {
            table,
            from,
            to: Position(i64::MAX as u64),
        }
    }
}

impl ToSql for Key {
    fn to_sql(&self, to: Assign<'_>) -> rusqlite::Result<()> {
        match self {
            Self::Integer(integer) => integer.to_sql(to),
            Self::Text(text) => text.to_sql(to),
        }
    }
}

impl FromSql for Key {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        value
            .as_i64()
            .map(Self::Integer)
            .or_else(|_| String::column_result(value).map(Self::Text))
    }
}

/// A query of the live versions, with the columns that `version` reads.
macro_rules! live {
    ($rest:literal) => {
        concat!(
            "SELECT table_id, key, id, xmin, xmin_top, xmin_at, NULL, NULL, NULL ",
            "FROM pgwake_live ",
            $rest
        )
    };
}

/// The same of the ended versions.
macro_rules! ended {
    ($rest:literal) => {
        concat!(
            "SELECT table_id, key, id, xmin, xmin_top, xmin_at, xmax, xmax_top, xmax_at ",
            "FROM pgwake_ended ",
            $rest
        )
    };
}

const LIVE: &str = live!("WHERE table_id = ? AND (key, id) > (?, ?) ORDER BY key, id");
const LIVE_BETWEEN: &str = live!("WHERE table_id = ? AND key BETWEEN ? AND ? ORDER BY key, id");
const ENDED: &str =
    ended!("WHERE table_id = ? AND (xmax_at, id) > (?, ?) AND xmax_at < ? ORDER BY xmax_at, id");
const HISTORY: &str = concat!(
    live!("WHERE table_id = ?1 UNION ALL "),
    ended!("WHERE table_id = ?1 ORDER BY key, id")
);
const HISTORY_BY_KEY: &str = concat!(
    live!("WHERE table_id = ?1 AND key = ?2 UNION ALL "),
    ended!("INDEXED BY pgwake_ended_by_key WHERE table_id = ?1 AND key = ?2 ORDER BY id")
);
// SQLite sorts a blob after every key.
const KEYS: &str = concat!(
    live!("WHERE table_id = ?1 AND key > coalesce(?2, -9e99) AND key <= coalesce(?3, x'')"),
    " UNION ALL ",
    ended!(
        "INDEXED BY pgwake_ended_by_key
         WHERE table_id = ?1 AND key > coalesce(?2, -9e99) AND key <= coalesce(?3, x'')
         ORDER BY key"
    )
);
const LIVE_BY_KEY: &str = live!("WHERE table_id = ? AND key = ? ORDER BY id");
const ENDED_BY_KEY: &str =
    ended!("INDEXED BY pgwake_ended_by_key WHERE table_id = ? AND key = ? ORDER BY xmax_at DESC");
const CREATED_BY: &str = live!(
    "INDEXED BY pgwake_live_staged WHERE xmin_top = ? AND (table_id, key, id) > (?, ?, ?)
     ORDER BY table_id, key, id"
);
const CREATED_BY_WITH_KEY: &str = live!(
    "INDEXED BY pgwake_live_staged WHERE xmin_top = ? AND table_id = ? AND key = ?
     ORDER BY id DESC"
);
const CREATED_BY_IN_TABLE: &str = live!(
    "INDEXED BY pgwake_live_staged WHERE xmin_top = ? AND table_id = ? AND (key, id) > (?, ?)
     ORDER BY key, id"
);
const ENDED_BY: &str = ended!(
    "INDEXED BY pgwake_ended_staged
     WHERE xmax_top = ? AND (table_id, key, xmax_at, id) > (?, ?, ?, ?)
     ORDER BY table_id, key, xmax_at, id"
);
const ENDED_BY_IN_TABLE: &str = ended!(
    "INDEXED BY pgwake_ended_staged
     WHERE xmax_top = ? AND table_id = ? AND (key, xmax_at, id) > (?, ?, ?)
     ORDER BY key, xmax_at, id"
);

/// Reads a version from the row's first nine columns.
pub fn version(row: &Row<'_>) -> rusqlite::Result<Version> {
    let stamp = |xid: u64, at: usize| -> rusqlite::Result<Stamp> {
        Ok(Stamp {
            xid: Xid(xid),
            staged_by: row.get::<_, Option<u64>>(at + 1)?.map(Xid),
            at: Lsn(row.get(at + 2)?),
        })
    };
    Ok(Version {
        table: TableId(row.get(0)?),
        key: row.get(1)?,
        id: VersionId(row.get(2)?),
        xmin: stamp(row.get(3)?, 3)?,
        xmax: row
            .get::<_, Option<u64>>(6)?
            .map(|xid| stamp(xid, 6))
            .transpose()?,
    })
}

/// Visits the scan's versions. The scans by key and `History` ignore `after`: they are not paged.
pub fn visit(
    db: &Connection,
    scan: Scan<'_>,
    after: Option<&Version>,
    mut each: impl FnMut(Version) -> Result<ControlFlow<()>>,
) -> Result<()> {
    // SQLite sorts integers before text, so this is below every key.
    let lowest = Key::Integer(i64::MIN);
    let (last_table, last_key, last_id) =
        after.map_or((0, &lowest, 0), |last| (last.table.0, &last.key, last.id.0));
    let last_end = after.and_then(|last| last.xmax).map(|xmax| xmax.at.0);
    let mut run = |sql: &str, parameters: &[&dyn ToSql]| -> Result<()> {
        let mut statement = db.prepare_cached(sql)?;
        let mut rows = statement.query(parameters)?;
        while let Some(row) = rows.next()? {
            if each(version(row)?)?.is_break() {
                break;
            }
        }
        Ok(())
    };
    match scan {
        Scan::Live(table) => run(LIVE, &[&table.0, last_key, &last_id]),
        Scan::LiveBetween(table, first, last) => run(LIVE_BETWEEN, &[&table.0, &first, &last]),
        Scan::Ended { table, from, to } => run(
            ENDED,
            &[&table.0, &last_end.unwrap_or(from.0), &last_id, &to.0],
        ),
        Scan::History(table, None) => run(HISTORY, &[&table.0]),
        Scan::History(table, Some(key)) => run(HISTORY_BY_KEY, &[&table.0, key]),
        Scan::Keys {
            table,
            after,
            through,
        } => run(KEYS, &[&table.0, &after, &through]),
        Scan::LiveByKey(table, key) => run(LIVE_BY_KEY, &[&table.0, key]),
        Scan::EndedByKey(table, key) => run(ENDED_BY_KEY, &[&table.0, key]),
        Scan::CreatedBy(top) => run(CREATED_BY, &[&top.0, &last_table, last_key, &last_id]),
        Scan::CreatedByWithKey(top, table, key) => {
            run(CREATED_BY_WITH_KEY, &[&top.0, &table.0, key])
        }
        Scan::CreatedByInTable(top, table) => {
            run(CREATED_BY_IN_TABLE, &[&top.0, &table.0, last_key, &last_id])
        }
        Scan::EndedBy(top) => run(
            ENDED_BY,
            &[
                &top.0,
                &last_table,
                last_key,
                &last_end.unwrap_or(0),
                &last_id,
            ],
        ),
        Scan::EndedByInTable(top, table) => run(
            ENDED_BY_IN_TABLE,
            &[&top.0, &table.0, last_key, &last_end.unwrap_or(0), &last_id],
        ),
    }
}

/// The next versions of a scan, for a caller that writes between pages. Empty at the end.
pub fn page(db: &Connection, scan: Scan<'_>, after: Option<&Version>) -> Result<Vec<Version>> {
    let mut versions = Vec::new();
    visit(db, scan, after, |version| {
        versions.push(version);
        Ok(if versions.len() < PAGE_VERSIONS {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        })
    })?;
    Ok(versions)
}
