//! `--resync` within one journal: a gap, a slot that goes on after it, and a job for each table.

use tracing::{info, warn};

use super::continuity::{Check, Continuity};
use crate::journal::{Builder, Event, Job, JournalState, Membership, TableState, Work};
use crate::postgres::publication::{self, Entry};
use crate::postgres::{Candidate, Replication, Sql, candidates, fingerprints, server, slot};
use crate::types::{Error, Position, Result};

/// The reason of each table's job. It is journaled, so its text is fixed.
pub const MISSED_CHANGES: &str = "the stream may have missed changes";

/// One resync. Start-up has found that the source's LSNs, xids and OIDs go on from the journal's.
pub struct Resync<'a> {
    pub check: Check<'a>,
    /// The source went through pg_upgrade, so its slot and its catalog's rows are new.
    pub is_upgraded: bool,
    /// The operator has said that nothing was written in the gap, and no store could tell.
    pub takes_word: bool,
}

impl Resync<'_> {
    /// The caller makes what it journals durable. Until then it may be run again.
    pub async fn run(&self, journal: &mut Builder) -> Result<()> {
        let Check {
            source, binding, ..
        } = self.check;
        let sql = Sql::connect(source).await?;
        let mut replication = Replication::connect(source).await?;
        server::check(&sql).await?;
        let continuity = match self.is_upgraded {
            true => Continuity::Broken("the source was upgraded".into()),
            false => (self.check.run(&sql, &mut replication, journal.state())).await?,
        };
        let mut is_publication_new = false;
        let mut after_gap = Vec::new();
        // A prepared transaction has ended in the gap, or will.
        let takes_word = self.takes_word
            && (journal.state().unfinished.values()).all(|open| open.prepared.is_none());
        if let Continuity::Broken(cause) = continuity {
            is_publication_new = self
                .restore_publication(&sql, &cause, journal.state())
                .await?;
            let (server, _) = self.check.identify(&sql, &mut replication).await?;
            let from = journal.state().position;
            let carried_over = match self.is_upgraded && !is_publication_new {
                true => self.sound_slot(&sql, from).await?,
                false => None,
            };
            let position = match carried_over {
                Some(position) => {
                    info!("{cause}; slot {} goes on at {position}", binding.slot);
                    position
                }
                None => {
                    slot::remove(&sql, &binding.slot).await?;
                    let start =
                        (slot::create(&mut replication, &binding.slot, &sql).await?).position;
                    warn!(
                        "{cause}; the new slot starts at {start}, \
                         and the commits since {from} are not in the journal"
                    );
                    start
                }
            };
            if !takes_word {
                journal.push_event(Event::Gap);
            }
            after_gap = vec![Event::Server(server), Event::Progress(position)];
        } else {
            info!("slot {} is sound, so --resync keeps it", binding.slot);
        }
        if takes_word {
            warn!(
                "with no store and --first-copy=false, no table is read: \
                 consumers lack whatever was written while there was no slot"
            );
        }
        let present = fingerprints::observe(&sql, &binding.publication).await?;
        for mut table in journal.state().tables.clone().into_values() {
            if table.membership != Membership::Published {
                continue;
            }
            match present.get(&table.oid) {
                Some(now) if self.is_upgraded => table.fingerprint.carry_over(&now.fingerprint),
                Some(now) if is_publication_new => {
                    table.fingerprint.take_membership_of(&now.fingerprint)
                }
                _ => {}
            }
            table.job = Self::job(&table, takes_word);
            journal.push_event(Event::Table {
                table: Box::new(table),
                job_done: false,
            });
        }
        // Last, so that a reader that has passed the gap knows what it is owed.
        after_gap
            .into_iter()
            .for_each(|event| journal.push_event(event));
        Ok(())
    }

    /// A backfill that was under way counted on the stream too, and begins again. A fill gives way,
    /// and stays owed.
    fn job(table: &TableState, takes_word: bool) -> Option<Job> {
        let work = match table.job.as_ref().filter(|job| !job.is_fill) {
            Some(job) if job.work != Work::Repair => Work::Backfill(None),
            None if takes_word => return None,
            _ => Work::Repair,
        };
        Some(Job::new(work, MISSED_CHANGES))
    }

    /// The position of a slot that came through the upgrade, or was made just after it.
    async fn sound_slot(&self, sql: &Sql, from: Position) -> Result<Option<Position>> {
        let slot = slot::find_idle(sql, &self.check.binding.slot).await?;
        let slot = slot.filter(|slot| slot.fits && !slot.lost && slot.confirmed >= from);
        Ok(slot.map(|slot| slot.confirmed))
    }

    /// Creates pgwake's own publication if it is missing, and says whether it was.
    async fn restore_publication(
        &self,
        sql: &Sql,
        cause: &str,
        state: &JournalState,
    ) -> Result<bool> {
        let binding = self.check.binding;
        let name = &binding.publication;
        if publication::find(sql, name).await?.is_some() {
            return Ok(false);
        }
        if binding.tables.is_none() {
            let remedy = format!("create publication {name} again, then start with --resync");
            return Err(Error::diverged(cause).remedy(remedy));
        }
        // First, or after a kill the slot would pass for sound, and fail on the WAL from before.
        slot::remove(sql, &binding.slot).await?;
        // Only what was followed. A table that the user took out stays out, and new ones are
        // adopted later.
        let was_followed = |table: &&Candidate| {
            let membership = state.tables.get(&table.oid).map(|known| known.membership);
            membership == Some(Membership::Published) && table.obstacle().is_none()
        };
        let all = candidates(sql).await?;
        let tables: Vec<Entry> = (all.iter().filter(was_followed))
            .map(Candidate::entry)
            .collect();
        publication::create(sql, name, &tables, None)
            .await
            .map(|()| true)
    }
}
