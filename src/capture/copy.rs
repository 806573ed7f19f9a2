//! The first start: creates the publication and the slot, and copies the tables under the slot's snapshot.
//!
//! The copy is journaled as one transaction with a frozen xid, committed just before
//! the stream begins. Until that commit nothing of it is visible or sent, so a copy
//! that does not finish can be thrown away.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use indicatif::{ProgressBar, ProgressStyle};
use tracing::info;

use super::copy_text::LineReader;
use super::plan::Origin;
use crate::base::{Context, Fault, Lsn, Mark, Result, Timestamp, Xid};
use crate::journal::{Builder, Change, ChunkKind, Commit, Event, Op, Settled, Writer};
use crate::source::catalog::Catalog;
use crate::source::{Published, Replication, Source, Sql, publication, published_tables, slot, xacts};

/// Apply can start on a chunk once it is closed.
const CHUNK_BYTES: usize = 4 << 20;

struct Copy<'a> {
    sql: &'a Sql,
    journal: &'a mut Builder,
    writer: &'a Writer,
    lsn: Lsn,
    catalog: Catalog,
    /// Draws only on a terminal.
    bar: ProgressBar,
}

/// `replication` is the connection that creates the slot. The caller makes the commit durable.
pub async fn first_copy(
    source: &Source,
    mut replication: Replication,
    origin: &Origin,
    journal: &mut Builder,
    writer: &Writer,
) -> Result<()> {
    let sql = Sql::connect(source).await?;
    // Before the slot: decoding fails on WAL from when its publication did not exist.
    if let Some(tables) = &origin.tables {
        publication::remove(&sql, &origin.publication).await?;
        publication::create(&sql, &origin.publication, tables).await?;
    }
    // Refuse what cannot be read before waiting for the slot.
    published_tables(&sql, &origin.publication).await?;
    let created = create_slot(&mut replication, &origin.slot, sql.version).await?;
    sql.begin_at_snapshot(&created.snapshot).await?;
    drop(replication);

    let (started, time) = (Instant::now(), Timestamp::now());
    let xmin = xacts::snapshot_range(&sql).await?.start;
    let tables = published_tables(&sql, &origin.publication).await?;
    info!("created slot {} at {}; copying {} tables", origin.slot, created.position, tables.len());
    let lsn = Lsn(created.position.0.saturating_sub(1));
    let bar = progress_bar(tables.iter().map(|table| table.rows_estimate).sum());
    let mut copy = Copy { sql: &sql, journal, writer, lsn, catalog: Catalog::default(), bar };
    let mut rows = 0;
    for table in &tables {
        rows += copy.table(table).await.context(|| format!("cannot copy {}", table.outline.name))?;
    }
    drop(copy);

    let last = journal.ledger().last_link(Xid::FROZEN);
    journal.push_event(Event::Commit(Commit {
        xid: Xid::FROZEN,
        lsn,
        end: created.position,
        time,
        sent: time,
        last,
    }));
    let mark = Mark { xmin, position: created.position, time };
    journal.push_event(Event::Mark { mark, settled: Settled { next: xmin, ..Settled::default() } });
    info!("first copy done: {rows} rows in {:.1?}", started.elapsed());
    Ok(())
}

async fn create_slot(replication: &mut Replication, name: &str, version: i32) -> Result<slot::Created> {
    let mut creation = pin!(slot::create(replication, name, version));
    loop {
        match tokio::time::timeout(Duration::from_secs(5), &mut creation).await {
            Ok(created) => return created,
            Err(_) => {
                info!("slot {name} waits for older transactions: see pg_stat_activity and pg_prepared_xacts")
            }
        }
    }
}

fn progress_bar(rows_estimate: u64) -> ProgressBar {
    let template = "copying {msg} {wide_bar} {human_pos} of about {human_len} rows, {eta} left";
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(rows_estimate).with_style(style).with_finish(indicatif::ProgressFinish::AndClear)
}

impl Copy<'_> {
    async fn table(&mut self, table: &Published) -> Result<u64> {
        self.bar.set_message(table.outline.name.to_string());
        let relation = Arc::new(self.catalog.describe(self.sql, &table.outline).await?);
        let lsn = self.lsn;
        let kind = ChunkKind::Ordinary(lsn);
        self.journal.push_change(&relation, Change { subxid: None, lsn, op: Op::Declare });
        let mut lines = pin!(self.sql.copy_out(&table.select()).await?);
        let mut reader = LineReader::default();
        let (before, mut rows, mut chunk_bytes) = (self.bar.position(), 0, 0);
        // The server sends each row as a message of its own.
        while let Some(line) = lines.next().await {
            let line = line?;
            let op = Op::Read(reader.read(&line, relation.columns.len())?);
            self.journal.push_change(&relation, Change { subxid: None, lsn, op });
            rows += 1;
            chunk_bytes += line.len();
            if chunk_bytes >= CHUNK_BYTES {
                self.journal.close_chunk(Xid::FROZEN, kind);
                chunk_bytes = 0;
            }
            if self.journal.is_full() {
                self.writer.append(self.journal).await?;
                self.show(before + rows);
            }
        }
        self.journal.close_chunk(Xid::FROZEN, kind);
        self.show(before + rows);
        self.sql.end_copy().await?;
        if table.was_rewritten(self.sql).await? {
            return Err(Fault::halt("it was truncated, rewritten or replaced after the snapshot was taken")
                .remedy("start pgwake again, and keep such DDL away until the first copy is done"));
        }
        Ok(rows)
    }

    fn show(&self, rows: u64) {
        self.bar.set_length(self.bar.length().unwrap_or_default().max(rows));
        self.bar.set_position(rows);
    }
}
