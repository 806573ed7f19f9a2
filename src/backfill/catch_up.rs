//! Takes a spool into the journal, a batch at a time, each brought up to date on the way.
//!
//! A keyless table is truncated first, and that also removes the rows written since the snapshot:
//!
//! ```text
//! snapshot {a}    INSERT b    truncate, first batch    later batches
//! ```
//!
//! So every row that arrives between the snapshot and the truncate joins the spool. Without that,
//! no batch would have `b`.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::batch::{Batch, check_unaltered};
use super::spool::Spool;
use crate::capture::Opening;
use crate::journal::{Audience, Commit, Cursor, Event, Journal, Op, Reader, read_committed};
use crate::row::{Relation, TableOid, TupleWriter, fill_unchanged};
use crate::types::{Error, Lsn, Moment, Position, Result, XidSnapshot};

/// A reader that has not passed the first commit which `from` does not cover.
pub fn reader_from(journal: &Journal, from: Position) -> Result<Reader> {
    let from = Moment::Position(from);
    if !journal
        .retained()?
        .is_some_and(|retained| retained.reaches_back_to(from))
    {
        return Err(
            Error::unavailable("the journal was trimmed past its snapshot")
                .remedy("raise --journal-max-size"),
        );
    }
    journal.reader_near(from)
}

/// The commits that a snapshot does not see.
#[derive(Clone)]
pub struct Unseen {
    /// The source's. `None` for one of the store, which sees just those before `from`.
    snapshot: Option<XidSnapshot>,
    /// None of them is before this.
    pub from: Position,
    /// The journal ranges that hold this backfill's own batches. They are skipped; otherwise each
    /// batch would read all earlier ones again, in quadratic time.
    own: Vec<(Cursor, Cursor)>,
}

impl Unseen {
    pub fn new(snapshot: XidSnapshot, from: Position) -> Self {
        Self {
            snapshot: Some(snapshot),
            ..Self::after(from)
        }
    }

    /// Those that the store lacked when it was at `position`.
    pub fn after(position: Position) -> Self {
        Self {
            snapshot: None,
            from: position,
            own: Vec::new(),
        }
    }

    fn includes(&self, commit: &Commit) -> bool {
        match &self.snapshot {
            Some(snapshot) => !snapshot.sees(commit.xid),
            None => !self.from.covers(commit.lsn),
        }
    }

    fn reader(&self, journal: &Journal) -> Result<Reader> {
        reader_from(journal, self.from)
    }

    /// Visits these commits' changes to one table, each with its commit LSN, from where `reader` is
    /// to its end.
    fn visit(
        &self,
        reader: &mut Reader,
        oid: TableOid,
        mut each: impl FnMut(&Relation, Op<'_>, Lsn) -> Result<()>,
    ) -> Result<()> {
        loop {
            if let Ok(nth) = self
                .own
                .binary_search_by_key(&reader.cursor(), |(start, _)| *start)
                && reader.has_more()
            {
                reader.seek(self.own[nth].1);
            }
            match reader.next_event()? {
                Some((_, Event::Commit(commit)))
                    if commit.has_wal_record() && self.includes(&commit) =>
                {
                    let _ = read_committed(reader, &commit, |relation, change| {
                        if relation.oid == oid {
                            each(relation, change.op, commit.lsn)?;
                        }
                        Ok(ControlFlow::Continue(()))
                    })?;
                }
                Some(_) => {}
                None => return Ok(()),
            }
        }
    }
}

/// Whether the table is truncated before it gets the spool's rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Truncation {
    None,
    /// With the next batch.
    Due,
    Done(Lsn),
}

impl Truncation {
    /// Whether consumers still have the effect of the commit at `lsn` when they get a batch.
    fn spares(self, lsn: Lsn) -> bool {
        match self {
            Self::None => true,
            Self::Due => false,
            Self::Done(truncated) => lsn > truncated,
        }
    }
}

/// A spool on its way into the journal. Each batch is prepared, written in an opening, and then
/// noted.
pub struct CatchUp {
    spool: Spool,
    unseen: Unseen,
    truncation: Truncation,
    audience: Audience,
}

/// A batch that is up to date with the journal as it was a moment ago.
pub struct Prepared {
    batch: Batch,
    reader: Reader,
    unseen: Unseen,
    truncation: Truncation,
    audience: Audience,
    pub is_last: bool,
}

/// Where a batch went.
pub struct Written {
    lsn: Lsn,
    range: (Cursor, Cursor),
    pub rows: u64,
}

impl CatchUp {
    pub fn new(spool: Spool, unseen: Unseen, truncation: Truncation, audience: Audience) -> Self {
        Self {
            spool,
            unseen,
            truncation,
            audience,
        }
    }

    /// Replays the journal so far over the next batch, so that capture has to wait only for what
    /// comes after.
    pub fn prepare(&mut self, journal: &Journal) -> Result<Prepared> {
        let truncates = self.truncation == Truncation::Due;
        if truncates {
            self.gather_arrivals(self.unseen.reader(journal)?)?;
        }
        let (batch, is_last) = self.spool.next_batch()?;
        let mut prepared = Prepared {
            batch,
            reader: self.unseen.reader(journal)?,
            unseen: self.unseen.clone(),
            truncation: self.truncation,
            audience: self.audience,
            // More rows may arrive before the truncate has its place.
            is_last: is_last && !truncates,
        };
        prepared.replay().map(|()| prepared)
    }

    /// Takes note of where a batch went. It need not be durable yet: all that is before it is.
    pub fn note_written(&mut self, journal: &Journal, written: Written) -> Result<()> {
        self.unseen.own.push(written.range);
        if self.truncation == Truncation::Due {
            self.truncation = Truncation::Done(written.lsn);
            self.gather_arrivals(
                self.unseen
                    .reader(journal)?
                    .until(Some(Position(written.lsn.0))),
            )?;
        }
        Ok(())
    }

    /// Adds the rows that were written since the snapshot to the spool, since the truncate removes
    /// them.
    fn gather_arrivals(&self, mut reader: Reader) -> Result<()> {
        let ours = self.spool.relation();
        self.unseen.visit(&mut reader, ours.oid, |relation, op, _| {
            let Some((old, Some(new))) = op.images() else {
                return Ok(());
            };
            check_unaltered(ours, relation)?;
            let mut cells = new.cells(ours.columns.len())?;
            let old = old.map(|old| old.cells(cells.len())).transpose()?;
            fill_unchanged(&mut cells, old.as_deref().unwrap_or_default());
            self.spool.add_arrival(TupleWriter::of(&cells).tuple())
        })
    }
}

impl Prepared {
    fn replay(&mut self) -> Result<()> {
        let oid = self.batch.relation().oid;
        self.unseen
            .visit(&mut self.reader, oid, |relation, op, lsn| {
                self.batch.replay(relation, op, self.truncation.spares(lsn))
            })
    }

    /// Replays the last commits over the batch, and pushes it. If it fails, it has pushed nothing.
    pub fn write(mut self, opening: &mut Opening<'_>) -> Result<Written> {
        self.replay()?;
        let start = opening.journal.cursor();
        let relation: &Arc<Relation> = self.batch.relation();
        opening.push_for(self.audience, relation, Op::Declare);
        if self.truncation == Truncation::Due {
            // Consumers who have had no row need none, and a sink may have no table for it yet.
            let state = opening.journal.state();
            let has_had_no_row = !state.sightings.contains_key(&relation.oid)
                && (state.tables.get(&relation.oid)).is_some_and(|table| table.topic.is_empty);
            match (has_had_no_row, self.audience) {
                (true, Audience::Feed) => {}
                (true, _) => opening.push_for(Audience::Store, relation, Op::Truncate),
                (false, audience) => opening.push_for(audience, relation, Op::Truncate),
            }
        }
        self.batch
            .ops()
            .for_each(|op| opening.push_for(self.audience, relation, op));
        Ok(Written {
            lsn: opening.lsn,
            range: (start, opening.journal.cursor()),
            rows: self.batch.ops().count() as u64,
        })
    }
}
