//! The first start: creates the publication and the slot, and copies the tables under the slot's snapshot.
//!
//! The copy is journaled as one transaction with a frozen xid, committed just before
//! the stream begins. Until that commit nothing of it is visible or sent, so a copy
//! that does not finish can be thrown away.

use std::pin::pin;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use indicatif::{ProgressBar, ProgressStyle};
use tracing::info;

use super::copy_text::LineReader;
use super::mask::Masks;
use super::plan::Origin;
use crate::base::{Context, Fault, Lsn, Mark, Position, Result, Timestamp, Xid, XidSnapshot};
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
    masks: Masks<'a>,
    /// Draws only on a terminal.
    bar: ProgressBar,
}

/// `replication` is the connection that creates the slot. The caller makes the commit durable.
pub async fn first_copy(
    source: &Source,
    mut replication: Replication,
    origin: &Origin,
    masks: Masks<'_>,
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
    let snapshot: XidSnapshot =
        sql.value::<String>("SELECT pg_current_snapshot()::text", &[]).await?.parse()?;
    let tables = published_tables(&sql, &origin.publication).await?;
    info!("created slot {} at {}; copying {} tables", origin.slot, created.position, tables.len());
    let lsn = commit_lsn(created.position);
    let bar = progress_bar(tables.iter().map(|table| table.rows_estimate).sum());
    let mut copy = Copy { sql: &sql, journal, writer, lsn, catalog: Catalog::default(), masks, bar };
    let mut rows = 0;
    for table in &tables {
        rows += copy.table(table).await.context(|| format!("cannot copy {}", table.outline.name))?;
    }
    drop(copy);

    finish(journal, Mark { xmin: snapshot.xmin, position: created.position, time }, Some(snapshot));
    info!("first copy done: {rows} rows in {:.1?}", started.elapsed());
    Ok(())
}

/// Starts from another consumer's slot, at the position that it has confirmed, with no copy.
pub async fn take_over(source: &Source, origin: &Origin, journal: &mut Builder) -> Result<()> {
    let sql = Sql::connect(source).await?;
    let slot = slot::find_idle(&sql, &origin.slot).await?;
    let slot = slot.ok_or_else(|| Fault::halt(format!("slot {} no longer exists", origin.slot)))?;
    let xmin = slot::oldest_xid(&sql, &origin.slot).await?.widen(xacts::snapshot_range(&sql).await?.end);
    finish(journal, Mark { xmin, position: slot.confirmed, time: Timestamp::now() }, None);
    info!("took over slot {} at {}", origin.slot, slot.confirmed);
    Ok(())
}

/// Just before the stream's first position, where a real commit may be.
fn commit_lsn(start: Position) -> Lsn {
    Lsn(start.0.saturating_sub(1))
}

fn finish(journal: &mut Builder, mark: Mark, snapshot: Option<XidSnapshot>) {
    let (xid, end, time) = (Xid::FROZEN, mark.position, mark.time);
    let last = journal.ledger().last_link(xid);
    journal.push_event(Event::Commit(Commit {
        xid,
        lsn: commit_lsn(end),
        end,
        time,
        sent: time,
        previous: None,
        last,
    }));
    journal.push_event(Event::Began { mark, snapshot });
    journal.push_event(Event::Mark { mark, settled: Settled { next: mark.xmin, ..Settled::default() } });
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
        let relation = self.catalog.describe(self.sql, &table.outline).await?;
        let mut inlet = self.masks.inlet(self.sql, relation).await?;
        let lsn = self.lsn;
        let kind = ChunkKind::Ordinary(lsn);
        inlet.push(self.journal, Change { subxid: None, lsn, op: Op::Declare })?;
        let mut lines = pin!(self.sql.copy_out(&table.select()).await?);
        let mut reader = LineReader::default();
        let (before, mut rows, mut chunk_bytes) = (self.bar.position(), 0, 0);
        // The server sends each row as a message of its own.
        while let Some(line) = lines.next().await {
            let line = line?;
            let op = Op::Read(reader.read(&line, table.outline.columns.len())?);
            inlet.push(self.journal, Change { subxid: None, lsn, op })?;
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
