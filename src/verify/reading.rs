//! One table of the source under one snapshot, as rows of the same JSON that the store has.

use std::pin::pin;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use indicatif::ProgressBar;

use crate::base::{Fault, Result, XidSnapshot};
use crate::capture::{Inlet, LineReader, Masks};
use crate::row::json::write_value;
use crate::row::{Cell, Layout, TableOid};
use crate::source::catalog::Catalog;
use crate::source::{Published, Sql, published_table};

const LOCK_CHECK_INTERVAL: Duration = Duration::from_millis(200);

pub struct Reading<'a> {
    sql: &'a Sql,
    /// A second connection, to see whether the first is in anyone's way.
    watcher: &'a Sql,
    pub snapshot: XidSnapshot,
    /// `None` if the snapshot does not find it in the publication.
    pub(super) table: Option<(Published, Inlet)>,
    /// Rows a second.
    pub rate: Option<u32>,
    pub bar: ProgressBar,
}

impl<'a> Reading<'a> {
    /// Ends any earlier transaction of `sql`.
    pub async fn begin(
        [sql, watcher]: &'a [Sql; 2],
        publication: &str,
        oid: TableOid,
        masks: Masks<'_>,
    ) -> Result<Self> {
        sql.execute("ROLLBACK; BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SAVEPOINT unlocked").await?;
        let snapshot = sql.value::<String>("SELECT pg_current_snapshot()::text", &[]).await?.parse()?;
        let table = match published_table(sql, publication, oid).await? {
            Some(table) => {
                let inlet = masks.inlet(sql, Catalog::default().describe(sql, &table.outline).await?).await?;
                Some((table, inlet))
            }
            None => None,
        };
        Ok(Self { sql, watcher, snapshot, table, rate: None, bar: ProgressBar::hidden() })
    }

    /// Fails with a fault that may pass if the table has to be read again under a new snapshot.
    pub(super) async fn read(&mut self, mut each: impl FnMut(&str) -> Result<()>) -> Result<()> {
        let Self { sql, watcher, rate, bar, .. } = self;
        let Some((table, inlet)) = &mut self.table else { return Ok(()) };
        let (layout, pid) =
            (Layout::new(inlet.relation.clone()), sql.value("SELECT pg_backend_pid()", &[]).await?);
        bar.set_length(table.rows_estimate);
        let copy = async {
            let mut lines = pin!(sql.copy_out(&table.select()).await?);
            let (mut reader, mut row, mut count, started) =
                (LineReader::default(), Vec::new(), 0_u64, Instant::now());
            while let Some(line) = lines.next().await {
                let line = line?;
                let cells = inlet
                    .mask_row(reader.read(&line, table.outline.columns.len())?)?
                    .cells(layout.relation.columns.len())?;
                row.clear();
                layout.write_object(&mut row, 0..cells.len(), |out, index| match cells[index] {
                    Cell::Text(text) => _ = write_value(out, &layout.relation.columns[index].ty, text),
                    _ => out.extend_from_slice(b"null"),
                });
                each(str::from_utf8(&row).map_err(|_| Fault::halt("a value is not valid UTF-8"))?)?;
                count += 1;
                if count.is_multiple_of(rate.map_or(4096, |rate| u64::from(rate / 20).clamp(1, 4096))) {
                    bar.set_position(count);
                    let due = rate.map(|rate| Duration::from_secs_f64(count as f64 / f64::from(rate)));
                    match due.and_then(|due| due.checked_sub(started.elapsed())) {
                        Some(early) => tokio::time::sleep(early).await,
                        None => tokio::task::yield_now().await,
                    }
                }
            }
            Ok(())
        };
        let copied = tokio::select! {
            copied = copy => copied,
            fault = give_way(watcher, pid) => Err(fault),
        };
        // A column or the table may have gone since the snapshot was taken.
        copied.map_err(|fault: Fault| Fault {
            transient: fault.transient || fault.cause.contains("[SQLSTATE 42"),
            ..fault
        })?;
        sql.end_copy().await?;
        if table.was_rewritten(sql).await? {
            Err(Fault::retry("it was truncated or rewritten after the snapshot was taken"))
        } else {
            Ok(())
        }
    }
}

/// Returns once a statement waits for our lock: the application's writes would queue behind that one.
async fn give_way(watcher: &Sql, pid: i32) -> Fault {
    let query = "SELECT EXISTS (SELECT FROM pg_locks WHERE NOT granted AND $1 = ANY (pg_blocking_pids(pid)))";
    loop {
        tokio::time::sleep(LOCK_CHECK_INTERVAL).await;
        match watcher.value(query, &[&pid]).await {
            Ok(false) => {}
            Ok(true) => return Fault::retry("it gave way to a statement that needs the table to itself"),
            Err(fault) => return fault,
        }
    }
}
