//! A backfill, one step at a time, through the real spool and catch-up. It reads the model where
//! the real one reads Postgres, and has no comparison at its end that could hide a lost row.

use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;

use super::postgres::Postgres;
use super::table::{Action, Identity, PAGES, Row};
use crate::backfill::{CatchUp, Prepared, Spool, Truncation, Unseen, event, job_done};
use crate::capture::Opening;
use crate::journal::{Audience, Job, Journal, Op, Pages, TableState, Work};
use crate::row::Relation;
use crate::types::{Lsn, Position, Xid};

/// What waits for an opening.
enum Insertion {
    Declare,
    Batch(Box<Prepared>),
    End,
}

/// What follows the rows that are being sent.
#[derive(Clone, Copy)]
enum Afterwards {
    Continue(Pages),
    /// With a sweep of what is older than this, if the table has a key.
    End(Option<Lsn>),
}

/// All that a backfill has in memory. A crash or a lost connection leaves only the journal's job.
#[derive(Default)]
pub struct Backfill {
    began: Option<Lsn>,
    sending: Option<CatchUp>,
    afterwards: Option<Afterwards>,
    /// With its xid, and the position that the stream has to reach first.
    waiting: Option<(Insertion, Xid, Position)>,
}

impl Backfill {
    /// Gets the next insertion ready. `table` is as the journal has it.
    pub fn step(
        &mut self,
        table: &TableState,
        postgres: &mut Postgres,
        journal: &Journal,
        scratch: &Path,
        random: &mut Rng,
    ) {
        let Some(job) = &table.job else { return };
        if self.waiting.is_some() {
            // There is no opening between two commits that follow each other in the WAL.
            postgres.nudge();
            return;
        }
        let insertion = match (&mut self.sending, self.afterwards, job.work, self.began) {
            (Some(catch_up), ..) => Insertion::Batch(Box::new(catch_up.prepare(journal).unwrap())),
            (None, Some(Afterwards::End(_)), ..) => Insertion::End,
            (None, _, Work::Backfill(Some(pages)), _) => {
                return self.read(pages, postgres, journal, scratch, random);
            }
            (None, _, _, Some(began)) => {
                let pages = Pages {
                    done: 0,
                    all: PAGES.into(),
                    xmin: postgres.snapshot().xmin,
                    began,
                };
                return self.read(pages, postgres, journal, scratch, random);
            }
            (None, _, _, None) => Insertion::Declare,
        };
        self.waiting = Some((insertion, postgres.nudge(), postgres.end()));
    }

    fn read(
        &mut self,
        pages: Pages,
        postgres: &Postgres,
        journal: &Journal,
        scratch: &Path,
        random: &mut Rng,
    ) {
        // It would not get the table's lock.
        if postgres
            .open_actions()
            .any(|(_, action)| action == Action::Truncate)
        {
            return;
        }
        let unseen = Unseen::new(postgres.snapshot(), journal.tail().position);
        let (is_read, afterwards): (&dyn Fn(&Row) -> bool, Afterwards) = match postgres.identity {
            Identity::Full => (&|_| true, Afterwards::End(None)),
            Identity::Key if pages.done < pages.all => (
                &|row| u64::from(row.page) == pages.done,
                Afterwards::Continue(Pages {
                    done: pages.done + 1,
                    ..pages
                }),
            ),
            Identity::Key => (
                &|row| row.xmin >= pages.xmin,
                Afterwards::End(Some(pages.began)),
            ),
        };
        let mut spool = Spool::new(scratch, postgres.identity.relation()).unwrap();
        spool.batch_bytes = random.usize(1..600);
        for row in postgres
            .rows_at(postgres.end())
            .values()
            .filter(|row| is_read(row))
        {
            spool.add(row.tuple().tuple()).unwrap();
        }
        let truncation = if postgres.identity == Identity::Full {
            Truncation::Due
        } else {
            Truncation::None
        };
        self.sending = Some(CatchUp::new(spool, unseen, truncation, Audience::All));
        self.afterwards = Some(afterwards);
    }

    /// Whether it has something to write before the commit or keepalive at `next`.
    pub fn wants_opening(&self, next: Lsn) -> bool {
        self.waiting
            .as_ref()
            .is_some_and(|(.., after)| !after.covers(next))
    }

    pub fn write(
        &mut self,
        mut opening: Opening<'_>,
        table: &TableState,
        relation: &Arc<Relation>,
        journal: &Journal,
    ) {
        let (insertion, xid, _) = self.waiting.take().unwrap();
        let events = match (insertion, self.afterwards) {
            (Insertion::Declare, _) => {
                opening.push(relation, Op::Declare);
                self.began = Some(opening.lsn);
                vec![event(table)]
            }
            (Insertion::Batch(batch), _) if !batch.is_last => {
                let written = batch.write(&mut opening).unwrap();
                self.sending
                    .as_mut()
                    .unwrap()
                    .note_written(journal, written)
                    .unwrap();
                Vec::new()
            }
            (Insertion::Batch(batch), afterwards) => {
                batch.write(&mut opening).unwrap();
                self.sending = None;
                let job = table.job.clone().map(|job| match afterwards {
                    Some(Afterwards::Continue(pages)) => Job {
                        work: Work::Backfill(Some(pages)),
                        ..job
                    },
                    _ => job,
                });
                vec![event(&TableState {
                    job,
                    ..table.clone()
                })]
            }
            (Insertion::End, afterwards) => {
                if let Some(Afterwards::End(Some(began))) = afterwards {
                    opening.push(relation, Op::DeleteOlderThan(began));
                }
                *self = Self::default();
                job_done(table)
            }
        };
        opening.commit(xid, events);
    }
}
