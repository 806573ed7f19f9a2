//! Whether the source can go on where the journal ends.

use super::binding::SourceBinding;
use crate::journal::{JournalState, Server};
use crate::postgres::{Replication, Source, Sql, history, publication, server, slot};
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

impl Check<'_> {
    /// The server, and how far its WAL is flushed.
    pub(super) async fn identify(
        &self,
        sql: &Sql,
        replication: &mut Replication,
    ) -> Result<(Server, Position)> {
        let identified = tokio::time::timeout(self.source.timeout, server::identify(replication));
        let (found, flushed) =
            (identified.await).map_err(|_| Error::unavailable("the source does not answer"))??;
        self.binding.identity.check_same(&found)?;
        let server = Server {
            timeline: found.timeline,
            started: history::started(sql).await?,
        };
        Ok((server, flushed))
    }

    /// Finds out whether the server's history holds all that the journal does, and its slot all
    /// that follows. Another cluster or database is an error, since only start-up can judge that.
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
        let (server, flushed) = self.identify(sql, replication).await?;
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
        let found = publication::find(sql, publication).await?;
        let noted = found.as_ref().and_then(|found| found.pipeline());
        if noted.is_some_and(|noted| self.binding.has_lost_slot(&noted)) {
            let cause = format!("slot {name} has passed to another directory");
            return Err(Error::fenced(cause).remedy(
                "go on in that one; or stop it, and start with `pgwake run --resync --take-over`",
            ));
        }
        let confirmed = match slot::find_idle(sql, name).await? {
            None => return broken(format!("slot {name} no longer exists")),
            Some(slot) if !slot.fits => {
                return broken(format!(
                    "slot {name} is not a pgoutput slot of this database"
                ));
            }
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
        if found.is_none() {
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
}
