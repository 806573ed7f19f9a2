//! The first start: creates the publication and the slot, and copies the tables under the slot's
//! snapshot.
//!
//! The copy is journaled as one transaction with a frozen xid, committed just before the stream
//! begins. Until that commit nothing of it is visible or sent. So one that is interrupted can be
//! thrown away, or committed as far as it came, with the rest left to backfills.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use tracing::{info, warn};

use super::baseline::{commit_lsn, finish, resume_copy, track};
use super::binding::SourceBinding;
use super::copy_text::LineReader;
use super::mask::{Basis, Masks, TableMasker};
use crate::journal::{Builder, Change, ChunkKind, Event, Job, Op, Pages, TableState, Work, Writer};
use crate::postgres::catalog::Catalog;
use crate::postgres::{
    Obstacle, Part, Published, Replication, Scan, Source, Sql, publication, slot, xacts,
};
use crate::row::Relation;
use crate::runtime::{failpoint, progress_bar};
use crate::types::{Context, Error, Lsn, Mark, Result, Timestamp, Xid};

/// The size of a chunk. Apply can start on one once it is closed.
const CHUNK_BYTES: usize = 4 << 20;
/// A table's progress is journaled after this many pages for each connection.
const ROUND_PAGES: u64 = 1024;
/// The reason of each table's job until it is copied. It is journaled, so its text is fixed.
const INTERRUPTED: &str = "its first copy is not done";

/// Copies every published table into an empty journal.
pub struct FirstCopy<'a> {
    pub source: &'a Source,
    pub binding: &'a SourceBinding,
    pub masks: &'a Masks,
    /// How many connections read a large table at once.
    pub workers: usize,
    /// If false, the history begins with no row. A store then asks to be filled.
    pub copies_rows: bool,
    pub journal: &'a mut Builder,
    pub writer: &'a Writer,
}

/// What lasts while the slot's snapshot does.
struct Snapshot {
    sql: Sql,
    /// The name under which more connections can take it up.
    exported: String,
    xmin: Xid,
    lsn: Lsn,
    /// Draws only on a terminal.
    bar: ProgressBar,
}

/// How one table's copy ended. It breaks, with the reason, if the snapshot has to be given up.
type Copied = ControlFlow<String>;

impl FirstCopy<'_> {
    /// Creates the slot through `replication`, copies, and commits. The caller makes that durable.
    pub async fn run(mut self, mut replication: Replication) -> Result<()> {
        let binding = self.binding;
        let sql = Sql::connect(self.source).await?;
        // Before the slot: decoding fails on WAL from when its publication did not exist.
        if binding.tables.is_some() {
            publication::remove(&sql, &binding.publication).await?;
            publication::create(
                &sql,
                &binding.publication,
                &binding.tables_to_publish(&sql).await?,
                None,
            )
            .await?;
        }
        // Refuse what cannot be read before waiting for the slot.
        binding.followed(&sql).await?;
        let created = slot::create(&mut replication, &binding.slot, &sql).await?;
        let exported = sql
            .begin_at_snapshot(&created.snapshot, self.wait_max())
            .await?;
        drop(replication);
        let started = Instant::now();
        let seen = xacts::snapshot(&sql).await?;
        let mark = Mark {
            xmin: seen.xmin,
            position: created.position,
            time: Timestamp::now(),
        };
        if !self.copies_rows {
            track(&sql, binding, self.masks, None, self.journal).await?;
            finish(self.journal, mark, None, None);
            info!(
                "created slot {} at {}, with no first copy",
                binding.slot, mark.position
            );
            return Ok(());
        }
        self.journal.push_event(Event::Copying {
            mark,
            snapshot: seen.clone(),
        });
        track(
            &sql,
            binding,
            self.masks,
            Some(Job::new(Work::Backfill(None), INTERRUPTED)),
            self.journal,
        )
        .await?;
        let mut tables = binding.followed(&sql).await?;
        tables.retain(|table| {
            self.journal
                .state()
                .tables
                .contains_key(&table.description.oid)
        });
        info!(
            "created slot {} at {}; copying {} tables",
            binding.slot,
            created.position,
            tables.len()
        );
        let bar = progress_bar(
            "copying {msg} {wide_bar} {human_pos} of about {human_len} rows, {eta} left",
        );
        bar.set_length(tables.iter().map(|table| table.rows_estimate).sum());
        let snapshot = Snapshot {
            sql,
            exported,
            xmin: seen.xmin,
            lsn: commit_lsn(created.position),
            bar,
        };
        let mut catalog = Catalog::default();
        for table in &tables {
            let copied = self.table(&snapshot, &mut catalog, table).await;
            if let ControlFlow::Break(reason) =
                copied.context(|| format!("cannot copy {}", table.description.name))?
            {
                drop(snapshot);
                warn!("the first copy gives up its snapshot: {reason}");
                resume_copy(self.journal);
                return Ok(());
            }
        }
        let rows = snapshot.bar.position();
        drop(snapshot);
        finish(
            self.journal,
            mark,
            Some(seen),
            self.journal.state().last_link(Xid::FROZEN),
        );
        info!("first copy done: {rows} rows in {:.1?}", started.elapsed());
        Ok(())
    }

    /// For how long the snapshot is kept while a lock or the journal is in the way.
    fn wait_max(&self) -> Duration {
        self.source.timeout / 2
    }

    async fn table(
        &mut self,
        snapshot: &Snapshot,
        catalog: &mut Catalog,
        table: &Published,
    ) -> Result<Copied> {
        let sql = &snapshot.sql;
        snapshot.bar.set_message(table.description.name.to_string());
        let relation = catalog.describe(sql, &table.description).await?;
        let mut masker = self.masks.masker(sql, relation, Basis::Snapshot).await?;
        self.masks.record(self.journal);
        masker.push(self.journal, Change::new(snapshot.lsn, Op::Declare))?;
        self.journal
            .close_chunk(Xid::FROZEN, ChunkKind::Ordinary(snapshot.lsn));
        let scan = match Scan::open(sql, table, None).await? {
            Ok(scan) => scan,
            Err(obstacle) => return Ok(self.leave_to_backfill(&masker.relation, obstacle)),
        };
        let mut pages = Pages {
            done: 0,
            all: scan.pages(),
            xmin: snapshot.xmin,
            began: Lsn::default(),
        };
        let extra = self
            .connect(snapshot, pages.all.div_ceil(ROUND_PAGES))
            .await;
        let connections: Vec<&Sql> = std::iter::once(sql).chain(&extra).collect();
        loop {
            let round = pages.done..pages.done + ROUND_PAGES * connections.len() as u64;
            pages.done = round.end;
            let part = Part::Pages(round);
            match self
                .read(snapshot, &scan, &connections, &part, &mut masker)
                .await
            {
                Ok(None) => {}
                Ok(Some(obstacle)) => return Ok(self.leave_to_backfill(&masker.relation, obstacle)),
                Err(error) if error.is_busy() => return Ok(ControlFlow::Break(error.cause)),
                Err(error) => return Err(error),
            }
            if pages.done >= pages.all {
                self.journal_progress(&masker.relation, None);
                return Ok(ControlFlow::Continue(()));
            }
            // Without a key, a later snapshot could not tell which of its rows have been copied.
            if !masker.relation.key.is_empty() {
                self.journal_progress(&masker.relation, Some(Work::Backfill(Some(pages))));
            }
            failpoint::hold("copy-round-done");
        }
    }

    /// Leaves a table to a backfill. Unless only that table has changed, all later ones are left
    /// too.
    fn leave_to_backfill(&mut self, table: &Arc<Relation>, obstacle: Obstacle) -> Copied {
        let name = &table.name;
        match obstacle {
            Obstacle::Changed => {
                warn!(
                    "{name} was truncated, rewritten or replaced after the snapshot was taken, \
                     so it will be backfilled"
                );
                self.journal_progress(table, Some(Work::Backfill(None)));
                ControlFlow::Continue(())
            }
            Obstacle::Locked => ControlFlow::Break(format!("{name} is locked")),
            Obstacle::SnapshotTimeout => {
                ControlFlow::Break("it has lasted for --snapshot-timeout".into())
            }
        }
    }

    /// Connections beside the snapshot's own, up to `wanted` in all. A source that has no more to
    /// give is read through fewer.
    async fn connect(&mut self, snapshot: &Snapshot, wanted: u64) -> Vec<Sql> {
        let mut extra = Vec::new();
        while 1 + extra.len() < self.workers.min(wanted as usize) {
            let open = async {
                let sql = Sql::connect(self.source).await?;
                sql.begin_at_snapshot(&snapshot.exported, self.wait_max())
                    .await
                    .map(|_| sql)
            };
            match open.await {
                Ok(sql) => extra.push(sql),
                Err(error) => {
                    self.workers = 1 + extra.len();
                    warn!(
                        "copying through {} connections: {}",
                        self.workers, error.cause
                    );
                }
            }
        }
        extra
    }

    /// Journals one part of a table, and returns the obstacle if it met one.
    async fn read(
        &mut self,
        snapshot: &Snapshot,
        scan: &Scan<'_>,
        connections: &[&Sql],
        part: &Part,
        masker: &mut TableMasker,
    ) -> Result<Option<Obstacle>> {
        let lsn = snapshot.lsn;
        let wait_max = self.wait_max();
        let mut reader = LineReader::default();
        let mut rows = 0;
        let mut chunk_bytes = 0;
        let push = async |line: &[u8]| {
            let op = Op::Read(reader.read(line, scan.columns())?);
            masker.push(self.journal, Change::new(lsn, op))?;
            rows += 1;
            chunk_bytes += line.len();
            if chunk_bytes >= CHUNK_BYTES {
                self.journal
                    .close_chunk(Xid::FROZEN, ChunkKind::Ordinary(lsn));
                chunk_bytes = 0;
            }
            if self.journal.is_full() {
                let appended =
                    tokio::time::timeout(wait_max, self.writer.append(self.journal)).await;
                appended.map_err(|_| Error::busy("the journal takes no more rows"))??;
                snapshot.show(std::mem::take(&mut rows));
            }
            Ok(())
        };
        let read = scan.read(connections, part, push).await;
        self.journal
            .close_chunk(Xid::FROZEN, ChunkKind::Ordinary(lsn));
        snapshot.show(rows);
        read.map(Result::err)
    }

    /// Journals what would be left to do if the copy ended here.
    fn journal_progress(&mut self, shape: &Arc<Relation>, work: Option<Work>) {
        if let Some(table) = self.journal.state().tables.get(&shape.oid).cloned() {
            let table = Box::new(TableState {
                shape: Some(shape.clone()),
                job: work.map(|work| Job::new(work, INTERRUPTED)),
                ..table
            });
            self.journal.push_event(Event::Table {
                table,
                job_done: work.is_none(),
            });
        }
    }
}

impl Snapshot {
    fn show(&self, more_rows: u64) {
        self.bar.set_length(
            self.bar
                .length()
                .unwrap_or_default()
                .max(self.bar.position() + more_rows),
        );
        self.bar.inc(more_rows);
    }
}
