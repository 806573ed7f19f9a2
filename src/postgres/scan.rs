//! Reads a table's rows under a snapshot, a short stretch to a statement.
//!
//! Each stretch is copied into memory and its lock released before anyone looks at a row. So no
//! lock is ever held while pgwake waits for a stage, a disk or a reader of its output. DDL can
//! therefore run between two stretches, and each one checks that it read what the snapshot
//! describes.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use tokio::sync::mpsc;

use super::heaps::{self, Heap, Size};
use super::published::Published;
use super::sql::{Copied, LOCK_PAUSE, Sql};
use super::stretch::{self, Measure, Pace, Slot};
use crate::row::TableOid;
use crate::runtime::failpoint;
use crate::types::{Error, Result, Xid, quote_identifier, quote_literal};

/// The connections share a thread with whoever takes their rows, which yields to them this often.
const ROWS_PER_YIELD: usize = 256;

/// Which of a table's rows to read.
pub enum Part {
    All,
    /// These pages of each partition.
    Pages(Range<u64>),
    /// The rows that this xid or a later one wrote.
    WrittenSince(Xid),
    /// The rows that meet this SQL condition.
    Where(String),
    /// One page in every `Size::sample_stride`.
    Sample,
}

/// Why a table cannot be read under this snapshot, with the connection still sound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// TRUNCATE and rewrites are not MVCC-safe: an older snapshot finds the table empty.
    Changed,
    Locked,
    SnapshotTimeout,
}

impl From<Obstacle> for Error {
    fn from(obstacle: Obstacle) -> Self {
        match obstacle {
            Obstacle::Changed => Self::unavailable(
                "it was altered, truncated or rewritten after the snapshot was taken",
            ),
            Obstacle::Locked => {
                Self::busy("it gave way to a statement that needs the table to itself")
            }
            Obstacle::SnapshotTimeout => Self::precondition(
                "it could not be read within --snapshot-timeout",
            )
            .remedy("raise --snapshot-timeout; the source's vacuum is held back for that long"),
        }
    }
}

/// Rows that are still to be read.
struct Piece<'a> {
    heap: &'a Heap,
    slots: Range<Slot>,
}

/// One table under one snapshot.
pub struct Scan<'a> {
    table: &'a Published,
    heaps: Vec<Heap>,
    size: Size,
    pace: Cell<Pace>,
    /// The most rows that are read in a second.
    rate: Option<u32>,
    /// The time spent keeping to `rate`, which does not count against the snapshot's timeout.
    paused: Cell<Duration>,
}

impl<'a> Scan<'a> {
    /// Lists the table's files. `sql` is inside the snapshot that `table` was described under.
    pub async fn open(
        sql: &Sql,
        table: &'a Published,
        rate: Option<u32>,
    ) -> Result<Result<Self, Obstacle>> {
        Self::new(table, heaps::all(sql, table).await, rate)
    }

    /// The same for some of the table's leaves. It locks no other, unless the role may read a hash
    /// partition only through its root.
    pub async fn open_leaves(
        sql: &Sql,
        table: &'a Published,
        leaves: &BTreeSet<TableOid>,
        rate: Option<u32>,
    ) -> Result<Result<Self, Obstacle>> {
        Self::new(table, heaps::chosen(sql, table, leaves).await, rate)
    }

    fn new(
        table: &'a Published,
        listed: Result<(Vec<Heap>, Size)>,
        rate: Option<u32>,
    ) -> Result<Result<Self, Obstacle>> {
        let (heaps, size) = match listed {
            Err(error) if error.is_busy() => return Ok(Err(Obstacle::Locked)),
            listed => listed?,
        };
        Ok(Ok(Self {
            table,
            size,
            pace: Cell::new(Pace::new(rate, heaps.iter().any(|heap| heap.is_root))),
            heaps,
            rate,
            paused: Cell::default(),
        }))
    }

    /// How many columns each row has.
    pub fn columns(&self) -> usize {
        self.table.description.columns.len()
    }

    /// How many pages the longest partition has.
    pub fn pages(&self) -> u64 {
        self.size.longest
    }

    pub fn size(&self) -> Size {
        self.size
    }

    /// Gives `each` every row of `part` as a line of `COPY` text, in no order if there are several
    /// `connections`. They are all inside the snapshot.
    pub async fn read(
        &self,
        connections: &[&Sql],
        part: &Part,
        mut each: impl AsyncFnMut(&[u8]) -> Result<()>,
    ) -> Result<Result<(), Obstacle>> {
        self.read_by_leaf(connections, part, async |_, line: &[u8]| each(line).await)
            .await
    }

    fn pieces(&self, part: &Part) -> VecDeque<Piece<'_>> {
        let mut pieces = VecDeque::new();
        let stride = self.size.sample_stride;
        let mut sampled = stride / 2;
        for heap in &self.heaps {
            let mut add = |pages: Range<u64>| {
                // A table with no page is read too: only that shows whether it was truncated.
                let end = pages.end.min(heap.pages.max(1));
                let slots = Slot::of_page(pages.start)..Slot::of_page(end);
                if !slots.is_empty() {
                    pieces.push_back(Piece { heap, slots });
                }
            };
            match part {
                Part::Pages(pages) => add(pages.clone()),
                Part::All | Part::WrittenSince(_) | Part::Where(_) => add(0..u64::MAX),
                Part::Sample => {
                    while sampled < heap.pages {
                        add(sampled..sampled + 1);
                        sampled += stride;
                    }
                    sampled -= heap.pages;
                }
            }
        }
        pieces
    }

    /// The same as `read`, with each row's leaf. After `open_leaves` that is always known.
    pub async fn read_by_leaf(
        &self,
        connections: &[&Sql],
        part: &Part,
        mut each: impl AsyncFnMut(Option<TableOid>, &[u8]) -> Result<()>,
    ) -> Result<Result<(), Obstacle>> {
        let queue = RefCell::new(self.pieces(part));
        let (sender, mut stretches) = mpsc::channel(1);
        let fetchers: Vec<_> = connections
            .iter()
            .map(|sql| self.fetch(sql, part, &queue, sender.clone()))
            .collect();
        drop(sender);
        let take = async {
            while let Some((leaf, lines)) = stretches.recv().await {
                let mut start = 0;
                for (nth, end) in memchr::memchr_iter(b'\n', &lines).enumerate() {
                    each(leaf, &lines[start..=end]).await?;
                    start = end + 1;
                    if nth.is_multiple_of(ROWS_PER_YIELD) {
                        tokio::task::yield_now().await;
                    }
                }
            }
            Ok(())
        };
        let (fetched, ()) = tokio::try_join!(try_join_all(fetchers), take)?;
        Ok(fetched.into_iter().collect())
    }

    /// One connection's share of the `queue`. An obstacle empties it, which stops the others too.
    async fn fetch<'s>(
        &'s self,
        sql: &Sql,
        part: &Part,
        queue: &RefCell<VecDeque<Piece<'s>>>,
        stretches: mpsc::Sender<(Option<TableOid>, Vec<u8>)>,
    ) -> Result<Result<(), Obstacle>> {
        let mut locked_since = None;
        let obstacle = loop {
            let mut pace = self.pace.get();
            let Some(piece) = next_stretch(&mut queue.borrow_mut(), &pace) else {
                return Ok(Ok(()));
            };
            if sql.snapshot_age() > Some(sql.snapshot_timeout.saturating_add(self.paused.get())) {
                break Obstacle::SnapshotTimeout;
            }
            failpoint::hold("scan-stretch");
            let started = Instant::now();
            let select = self.select(&piece, part);
            let bytes_max = stretch::bytes_max(&piece.slots);
            let time_limit = pace.time_limit(&piece.slots);
            match sql
                .copy(&select, &self.check(piece.heap), time_limit, bytes_max)
                .await?
            {
                Copied::Lines(lines) => {
                    let rows = memchr::memchr_iter(b'\n', &lines).count() as u64;
                    pace.note_success(
                        &piece.slots,
                        Measure {
                            time: started.elapsed(),
                            bytes: lines.len(),
                            rows,
                        },
                    );
                    self.pace.set(pace);
                    locked_since = None;
                    let _ = keeping_alive(sql, stretches.send((piece.heap.leaf(), lines))).await?;
                    if let Some(rate) = self.rate.filter(|_| !queue.borrow().is_empty()) {
                        let due = Duration::from_secs_f64(rows as f64 / f64::from(rate));
                        let pause = due.saturating_sub(started.elapsed());
                        self.paused.set(self.paused.get() + pause);
                        keeping_alive(sql, tokio::time::sleep(pause)).await?;
                    }
                    continue;
                }
                Copied::Locked => {
                    if locked_since.get_or_insert(started).elapsed() > sql.lock_wait_max() {
                        break Obstacle::Locked;
                    }
                    tokio::time::sleep(LOCK_PAUSE).await;
                }
                Copied::Changed => break Obstacle::Changed,
                Copied::Overrun => {
                    pace.note_overrun(&piece.slots);
                    self.pace.set(pace);
                }
            }
            queue.borrow_mut().push_front(piece);
        };
        queue.borrow_mut().clear();
        Ok(Err(obstacle))
    }

    /// Selects those rows of the piece, and those columns, that the publication lets through.
    fn select(&self, Piece { heap, slots }: &Piece<'_>, part: &Part) -> String {
        let columns: Vec<String> = self
            .table
            .description
            .columns
            .iter()
            .map(|column| quote_identifier(&column.name))
            .collect();
        let mut conditions = vec![format!("ctid >= '{}'", slots.start.tid())];
        // A foreign partition's rows may have any ctid.
        if !heap.is_root || slots.end < Slot::of_page(heap.pages) {
            conditions.push(format!("ctid < '{}'", slots.end.tid()));
        }
        conditions.extend(
            self.table
                .row_filter
                .iter()
                .map(|filter| format!("({filter})")),
        );
        conditions.extend(heap.condition.clone());
        match part {
            Part::WrittenSince(xid) => {
                conditions.push(format!("age(xmin) <= age('{}'::xid)", xid.0 as u32));
            }
            // It may end in a comment.
            Part::Where(condition) => conditions.push(format!("({condition}\n)")),
            Part::All | Part::Pages(_) | Part::Sample => {}
        }
        let only = if heap.is_root { "" } else { "ONLY " };
        let name = heap.name.quoted();
        format!(
            "SELECT {} FROM {only}{name} WHERE {}",
            columns.join(", "),
            conditions.join(" AND ")
        )
    }

    /// A query for whether the name, the files and the columns' names are now what they are in the
    /// snapshot. A statement goes by the present names: after a swap it would read a masked column
    /// for another.
    fn check(&self, heap: &Heap) -> String {
        let files: Vec<String> = heap
            .files
            .iter()
            .map(|(oid, file)| format!("({oid}::oid, {file}::oid)"))
            .collect();
        let columns: Vec<String> = self
            .table
            .description
            .columns
            .iter()
            .map(|column| quote_literal(&column.name))
            .collect();
        format!(
            include_str!("queries/is_unchanged.sql"),
            name = quote_literal(&heap.name.quoted()),
            oid = heap.oid.0,
            files = files.join(", "),
            columns = columns.join(", "),
        )
    }
}

fn next_stretch<'s>(queue: &mut VecDeque<Piece<'s>>, pace: &Pace) -> Option<Piece<'s>> {
    let first = queue.front_mut()?;
    let stretch = Piece {
        heap: first.heap,
        slots: pace.cut(&mut first.slots),
    };
    if first.slots.is_empty() {
        queue.pop_front();
    }
    Some(stretch)
}

/// Awaits something inside a snapshot. The server would end a transaction that is silent for the
/// connection's timeout.
async fn keeping_alive<T>(sql: &Sql, wait: impl Future<Output = T>) -> Result<T> {
    let mut wait = std::pin::pin!(wait);
    loop {
        match tokio::time::timeout(sql.timeout / 4, &mut wait).await {
            Ok(outcome) => return Ok(outcome),
            Err(_) => sql.execute("SELECT").await?,
        }
    }
}
