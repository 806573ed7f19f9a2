//! Whether the source can go on where the journal ends, and `--resync` for when it cannot.

use tracing::{info, warn};

use super::binding::SourceBinding;
use crate::journal::{Builder, Event, Job, JournalState, Membership, Server, TableState, Work};
use crate::postgres::publication::{self, Entry};
use crate::postgres::{
    Candidate, Replication, Source, Sql, candidates, history, server, slot, xacts,
};
use crate::types::{Error, Position, Result};

/// Whether the source can send every change since the journal's end.
pub enum Continuity {
    Intact(Server),
    /// It cannot, for this cause.
    Broken(String),
}

/// The error for a source that cannot go on where the journal ends.
pub fn broken(cause: &str) -> Error {
    Error::diverged(format!("{cause}, so changes would be lost"))
        .remedy("start with `pgwake run --resync`, which makes a new slot and sends what differs")
}

/// Compares the source with the journal, before each stream starts and for `--resync`.
pub struct Check<'a> {
    pub source: &'a Source,
    pub binding: &'a SourceBinding,
    pub logical_messages: bool,
}

async fn identify(
    source: &Source,
    binding: &SourceBinding,
    sql: &Sql,
    replication: &mut Replication,
) -> Result<(Server, Position)> {
    let identified = tokio::time::timeout(source.timeout, server::identify(replication)).await;
    let (found, flushed) =
        identified.map_err(|_| Error::unavailable("the source does not answer"))??;
    binding.identity.check_same(&found)?;
    Ok((
        Server {
            timeline: found.timeline,
            started: history::started(sql).await?,
        },
        flushed,
    ))
}

impl Check<'_> {
    /// Finds out whether the server's history holds all that the journal does, and its slot all
    /// that follows. Another cluster or database is an error, since no resync can help.
    pub async fn run(
        &self,
        sql: &Sql,
        replication: &mut Replication,
        journal_state: &JournalState,
    ) -> Result<Continuity> {
        let SourceBinding {
            identity,
            slot: name,
            publication,
            ..
        } = self.binding;
        let position = journal_state.position;
        let timeline = journal_state
            .server
            .map_or(identity.timeline, |known| known.timeline);
        let (server, flushed) = identify(self.source, self.binding, sql, replication).await?;
        let broken = |cause| Ok(Continuity::Broken(cause));
        if server.timeline != timeline {
            let branched = history::branched_at(replication, server.timeline, timeline).await?;
            if branched.is_none_or(|branched| branched < position) {
                let at = branched.map(|at| format!(" at {at}")).unwrap_or_default();
                return broken(format!(
                    "the histories have diverged: the source's timeline {} left timeline \
                     {timeline}{at}, before the journal's {position}",
                    server.timeline
                ));
            }
        }
        if flushed < position {
            return broken(format!(
                "the source was restored: its WAL ends at {flushed}, \
                     before the journal's {position}"
            ));
        }
        let confirmed = match slot::find_idle(sql, name).await? {
            None => return broken(format!("slot {name} no longer exists")),
            Some(slot) if slot.lost => {
                return broken(format!(
                    "slot {name} is lost: the source removed its WAL \
                     (see max_slot_wal_keep_size)"
                ));
            }
            Some(slot) if slot.confirmed > position => {
                return broken(format!(
                    "slot {name} is at {}, ahead of the journal at {position}: \
                     it was recreated, or read by another consumer",
                    slot.confirmed
                ));
            }
            Some(slot) => slot.confirmed,
        };
        if publication::find(sql, publication).await?.is_none() {
            return broken(format!("publication {publication} no longer exists"));
        }
        // A copy of the files keeps the timeline and the slot, and its WAL may have grown past ours
        // since.
        if confirmed < position
            && journal_state
                .server
                .is_some_and(|known| known.started != server.started)
        {
            let witness = journal_state
                .witness
                .filter(|(lsn, _)| !confirmed.covers(*lsn));
            let overlap = history::overlap(
                sql,
                name,
                publication,
                position,
                witness,
                self.logical_messages,
            )
            .await?;
            if overlap.last_commit > Some(journal_state.last_commit)
                || witness.is_some() != overlap.has_witness
            {
                return broken(format!(
                    "the source was restored: from {confirmed} to {position} \
                     it has other commits than the journal"
                ));
            }
        }
        Ok(Continuity::Intact(server))
    }

    /// Makes a new slot if the old one cannot go on, and has every table compared. The caller makes
    /// that durable.
    pub async fn resync(&self, journal: &mut Builder) -> Result<()> {
        let sql = Sql::connect(self.source).await?;
        let mut replication = Replication::connect(self.source).await?;
        server::check(&sql).await?;
        match self.run(&sql, &mut replication, journal.state()).await? {
            Continuity::Intact(_) => info!(
                "slot {} is sound, so --resync only compares the tables",
                self.binding.slot
            ),
            Continuity::Broken(cause) => {
                self.replace_slot(&sql, &mut replication, &cause, journal)
                    .await?
            }
        }
        for table in journal
            .state()
            .tables
            .clone()
            .into_values()
            .filter(|table| table.membership == Membership::Published)
        {
            // A backfill that was under way counted on the stream too.
            let work = if table
                .job
                .as_ref()
                .is_some_and(|job| job.work != Work::Repair)
            {
                Work::Backfill(None)
            } else {
                Work::Repair
            };
            let table = Box::new(TableState {
                job: Some(Job::new(work, "the stream may have missed changes")),
                ..table
            });
            journal.push_event(Event::Table {
                table,
                job_done: false,
            });
        }
        Ok(())
    }

    async fn replace_slot(
        &self,
        sql: &Sql,
        replication: &mut Replication,
        cause: &str,
        journal: &mut Builder,
    ) -> Result<()> {
        let binding = self.binding;
        let journal_state = journal.state();
        let (server, flushed) = identify(self.source, binding, sql, replication).await?;
        // Consumers order changes by LSN, and the store and the clog know transactions by xid.
        if flushed < journal_state.position
            || xacts::snapshot_range(sql).await?.end < journal_state.unasked
        {
            return Err(Error::diverged(format!(
                "{cause}, and it would use LSNs or xids again that the journal already has"
            ))
            .remedy("follow it from a new --dir, with new topics; this one can still be queried"));
        }
        if publication::find(sql, &binding.publication)
            .await?
            .is_none()
        {
            let missing = || {
                Error::diverged(cause).remedy(format!(
                    "create publication {} again, then start with --resync",
                    binding.publication
                ))
            };
            binding.tables.as_ref().ok_or_else(missing)?;
            // Only what was followed. A table that the user took out stays out, and new ones are
            // adopted later.
            let was_followed = |table: &&Candidate| {
                let membership = journal_state
                    .tables
                    .get(&table.oid)
                    .map(|known| known.membership);
                membership == Some(Membership::Published) && table.obstacle().is_none()
            };
            let tables: Vec<Entry> = candidates(sql)
                .await?
                .iter()
                .filter(was_followed)
                .map(Candidate::entry)
                .collect();
            publication::create(sql, &binding.publication, &tables).await?;
        }
        slot::remove(sql, &binding.slot).await?;
        let created = slot::create(replication, &binding.slot, sql).await?;
        warn!(
            "{cause}; the new slot starts at {}, \
             and the commits since {} are not in the journal",
            created.position, journal_state.position
        );
        journal.push_event(Event::Gap);
        journal.push_event(Event::Server(server));
        journal.push_event(Event::Progress(created.position));
        Ok(())
    }
}
