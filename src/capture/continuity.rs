//! Whether the source can go on where the journal ends, and `--resync` for when it cannot.

use tracing::{info, warn};

use super::plan::Origin;
use crate::base::{Fault, Position, Result};
use crate::journal::{Builder, Event, Job, Ledger, Server, Standing, Tracked, Work};
use crate::source::publication::{self, Entry};
use crate::source::{Candidate, Replication, Source, Sql, candidates, history, server, slot, xacts};

/// The changes since the journal's end cannot be had.
pub struct Break(String);

impl From<Break> for Fault {
    fn from(Break(cause): Break) -> Self {
        Self::halt(format!("{cause}, so changes would be lost"))
            .remedy("start with `pgwake run --resync`, which makes a new slot and sends what differs")
    }
}

impl Break {
    pub fn new(cause: String) -> Self {
        Self(cause)
    }
}

pub struct Check<'a> {
    pub source: &'a Source,
    pub origin: &'a Origin,
    pub logical_messages: bool,
}

async fn identify(
    source: &Source,
    origin: &Origin,
    sql: &Sql,
    replication: &mut Replication,
) -> Result<(Server, Position)> {
    let identified = tokio::time::timeout(source.timeout, server::identify(replication)).await;
    let (found, flushed) = identified.map_err(|_| Fault::retry("the source does not answer"))??;
    origin.identity.check_same(&found)?;
    Ok((Server { timeline: found.timeline, started: history::started(sql).await? }, flushed))
}

impl Check<'_> {
    /// The server, if its history holds all that the journal does, and its slot all that follows.
    pub async fn run(
        &self,
        sql: &Sql,
        replication: &mut Replication,
        ledger: &Ledger,
    ) -> Result<Result<Server, Break>> {
        let (Origin { identity, slot: name, publication, .. }, position) = (self.origin, ledger.position);
        let (server, flushed) = identify(self.source, self.origin, sql, replication).await?;
        let (timeline, broken) =
            (ledger.server.map_or(identity.timeline, |known| known.timeline), |cause| Ok(Err(Break(cause))));
        if server.timeline != timeline {
            let branched = history::branched_at(replication, server.timeline, timeline).await?;
            if branched.is_none_or(|branched| branched < position) {
                let at = branched.map(|at| format!(" at {at}")).unwrap_or_default();
                return broken(format!(
                    "the histories have diverged: the source's timeline {} left timeline {timeline}{at}, before the journal's {position}",
                    server.timeline
                ));
            }
        }
        if flushed < position {
            return broken(format!(
                "the source was restored: its WAL ends at {flushed}, before the journal's {position}"
            ));
        }
        let confirmed = match slot::find_idle(sql, name).await? {
            None => return broken(format!("slot {name} no longer exists")),
            Some(slot) if slot.lost => {
                return broken(format!(
                    "slot {name} is lost: the source removed its WAL (see max_slot_wal_keep_size)"
                ));
            }
            Some(slot) if slot.confirmed > position => {
                return broken(format!(
                    "slot {name} is at {}, ahead of the journal at {position}: it was recreated, or read by another consumer",
                    slot.confirmed
                ));
            }
            Some(slot) => slot.confirmed,
        };
        if publication::find(sql, publication).await?.is_none() {
            return broken(format!("publication {publication} no longer exists"));
        }
        // A copy of the files keeps the timeline and the slot, and its WAL may have grown past ours since.
        if confirmed < position && ledger.server.is_some_and(|known| known.started != server.started) {
            let witness = ledger.witness.filter(|(lsn, _)| !confirmed.covers(*lsn));
            let overlap =
                history::overlap(sql, name, publication, position, witness, self.logical_messages).await?;
            if overlap.last_commit > Some(ledger.last_commit) || witness.is_some() != overlap.has_witness {
                return broken(format!(
                    "the source was restored: from {confirmed} to {position} it has other commits than the journal"
                ));
            }
        }
        Ok(Ok(server))
    }

    /// Makes a new slot if the old one cannot go on, and has every table compared. The caller makes that durable.
    pub async fn resync(&self, journal: &mut Builder) -> Result<()> {
        let (sql, mut replication) =
            (Sql::connect(self.source).await?, Replication::connect(self.source).await?);
        server::check(&sql).await?;
        match self.run(&sql, &mut replication, journal.ledger()).await? {
            Ok(_) => info!("slot {} is sound, so --resync only compares the tables", self.origin.slot),
            Err(Break(cause)) => self.replace_slot(&sql, &mut replication, &cause, journal).await?,
        }
        for table in journal
            .ledger()
            .tables
            .clone()
            .into_values()
            .filter(|table| table.standing == Standing::Published)
        {
            // A backfill that was under way counted on the stream too.
            let work = if table.job.as_ref().is_some_and(|job| job.work != Work::Repair) {
                Work::Backfill(None)
            } else {
                Work::Repair
            };
            let table = Box::new(Tracked {
                job: Some(Job::new(work, "the stream may have missed changes")),
                ..table
            });
            journal.push_event(Event::Table { table, mended: false });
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
        let (origin, ledger) = (self.origin, journal.ledger());
        let (server, flushed) = identify(self.source, origin, sql, replication).await?;
        // Consumers order changes by LSN, and the store and the clog know transactions by xid.
        if flushed < ledger.position || xacts::snapshot_range(sql).await?.end < ledger.unasked {
            return Err(Fault::halt(format!(
                "{cause}, and it would use LSNs or xids again that the journal already has"
            ))
            .remedy("follow it from a new --dir, with new topics; this one can still be queried"));
        }
        if publication::find(sql, &origin.publication).await?.is_none() {
            let missing = || {
                Fault::halt(cause).remedy(format!(
                    "create publication {} again, then start with --resync",
                    origin.publication
                ))
            };
            origin.tables.as_ref().ok_or_else(missing)?;
            // Only what was followed. A table that the user took out stays out, and new ones are adopted later.
            let was_followed = |table: &&Candidate| {
                let standing = ledger.tables.get(&table.oid).map(|known| known.standing);
                standing == Some(Standing::Published) && table.obstacle().is_none()
            };
            let tables: Vec<Entry> =
                candidates(sql).await?.iter().filter(was_followed).map(Candidate::entry).collect();
            publication::create(sql, &origin.publication, &tables).await?;
        }
        slot::remove(sql, &origin.slot).await?;
        let created = slot::create(replication, &origin.slot, sql).await?;
        warn!(
            "{cause}; the new slot starts at {}, and the commits since {} are not in the journal",
            created.position, ledger.position
        );
        [Event::Gap, Event::Server(server), Event::Progress(created.position)]
            .into_iter()
            .for_each(|event| journal.push_event(event));
        Ok(())
    }
}
