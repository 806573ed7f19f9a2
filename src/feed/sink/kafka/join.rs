//! Decides where a destination starts that cannot go on from its checkpoint, and what it is owed.
//!
//! | destination | starts at | filled and swept |
//! | --- | --- | --- |
//! | new; the journal has every row, and none that it must not get | the beginning | no |
//! | new | the end | yes, unless `--first-copy=false` |
//! | trimmed past | the end | yes |
//! | fed from another journal | the beginning, past what it has | the tables that it is told |

use std::collections::{BTreeMap, BTreeSet};

use tracing::{info, warn};

use super::attachment::{Attachment, Inheritance, Refill, Standing, UNTIL_RESUMED};
use super::config::KafkaFeed;
use super::debts::{Awaited, Debts, Swept};
use super::receipts::Receipts;
use crate::feed::files::load_claims;
use crate::journal::{Address, Checkpoint, Extent, JoinPoint, Membership, Reader, TableState};
use crate::kafka::{Inspector, Isolation};
use crate::row::TableOid;
use crate::types::{Error, Position, Result, TableName};

/// Whether the LSNs in the topics' records can be compared with the journal's.
#[derive(Clone, Copy, PartialEq, Eq)]
enum History {
    Same,
    Unknown,
}

/// One decision, which changes `attachment` and saves nothing.
pub struct Join<'a> {
    pub kafka: &'a KafkaFeed<'a>,
    pub attachment: &'a mut Attachment,
    /// Those from before it.
    pub receipts: &'a Receipts,
}

fn stopping() -> Error {
    Error::cancelled("pgwake is stopping")
}

impl Join<'_> {
    /// Leaves the destination `Attached` if it goes on from `saved`, and else `Joined`.
    pub fn decide(&mut self, saved: Checkpoint) -> Result<()> {
        let journal = self.kafka.feed.journal;
        let start = match self.attachment.standing.clone() {
            Standing::Attached if journal.can_resume(saved)? => return Ok(()),
            Standing::Joined(start) if journal.can_resume(start)? => return Ok(()),
            Standing::Attached => self.rejoin(saved)?,
            Standing::Joined(start) => self.rejoin(start)?,
            Standing::Heir(inheritance) => self.inherit(inheritance)?,
            Standing::New if self.starts_with_journal()? => {
                self.attachment.standing = Standing::Attached;
                return Ok(());
            }
            Standing::New => self.join_new()?,
        };
        self.attachment.standing = Standing::Joined(start);
        Ok(())
    }

    /// For a checkpoint that another directory has left, with debts that only it knew in detail.
    pub fn owe_again(&mut self, saved: Checkpoint) -> Result<()> {
        let feed = self.kafka.feed;
        Reader::once_reached(feed.journal, saved.cursor, feed.shutdown)?.ok_or_else(stopping)?;
        let reason = "the feed's last directory left the topics unfinished";
        info!("{reason}, so every table is sent again");
        self.owe(&self.end()?, &Refill::All, History::Same, reason)
    }

    /// With the journal in Kafka, a directory's first destination is that of the first start.
    fn starts_with_journal(&self) -> Result<bool> {
        let kafka = self.kafka;
        match kafka.is_shared() && kafka.config.destinations.others()?.is_empty() {
            true => Ok(kafka.feed.journal.start() == Address::default()),
            false => Ok(kafka.config.fills_new && kafka.journal_can_fill()?),
        }
    }

    /// The journal's end, once it has its tables.
    fn end(&self) -> Result<JoinPoint> {
        let feed = self.kafka.feed;
        let has_begun = (feed.journal).when(|tail| tail.position > Position::default());
        feed.shutdown.wait(has_begun).ok_or_else(stopping)?;
        feed.journal.join_point()
    }

    fn join_new(&mut self) -> Result<Checkpoint> {
        let end = self.end()?;
        let (prefix, at) = (&self.kafka.prefix.name, end.checkpoint.position);
        if self.kafka.config.fills_new {
            info!("the topics under prefix {prefix} start at {at}, and get every table's rows");
            self.attachment.mixed_before = at;
            self.owe(&end, &Refill::All, History::Unknown, "the topics are new")?;
        } else {
            warn!(
                "the topics under prefix {prefix} start at {at}, with none of the rows from \
                 before, since --first-copy is false; `pgwake backfill --all --to feed` sends those"
            );
        }
        Ok(end.checkpoint)
    }

    fn rejoin(&mut self, saved: Checkpoint) -> Result<Checkpoint> {
        let end = self.end()?;
        warn!(
            "the topics under prefix {} have missed the commits from {} up to {}, since the \
             journal no longer reaches back so far; they get every row again, and then a delete \
             for each key that is gone, but no earlier versions, transactions, messages or aborts",
            self.kafka.prefix.name, saved.position, end.checkpoint.position
        );
        let mixed_before = &mut self.attachment.mixed_before;
        *mixed_before = end.checkpoint.position.min(*mixed_before);
        let reason = "the topics have missed changes";
        self.owe(&end, &Refill::All, History::Same, reason)?;
        Ok(end.checkpoint)
    }

    fn inherit(&mut self, inheritance: Inheritance) -> Result<Checkpoint> {
        let Inheritance {
            has,
            mut refill,
            encoding,
        } = inheritance;
        let kafka = self.kafka;
        let mut end = self.end()?;
        let inherited = has.unwrap_or_default();
        let mut start = Checkpoint::default();
        // A first copy would double the rows of a keyless table, where a fill replaces them.
        if kafka.feed.journal.start() > Address::default() || kafka.journal_has_every_row()? {
            (start, refill) = (end.checkpoint, Refill::All);
        }
        // The stream may not have come so far yet. A checkpoint must not claim less than they have.
        start.position = start.position.max(inherited.position);
        end.checkpoint.position = end.checkpoint.position.max(inherited.position);

        let attachment = &mut *self.attachment;
        attachment.debts = Debts::default();
        attachment.debts.gate.inherited = inherited;
        match encoding {
            Some((before, mixed_before)) => attachment.note_encoding(&before, mixed_before),
            None => attachment.mixed_before = UNTIL_RESUMED,
        }
        attachment.mixed_before = attachment.mixed_before.min(end.checkpoint.position);
        let history = has.map_or(History::Unknown, |_| History::Same);
        self.owe(
            &end,
            &refill,
            history,
            "the topics were fed from another journal",
        )?;
        let need = self.attachment.debts.need.as_ref();
        info!(
            "the topics under prefix {} were fed from another journal{}; {} tables are sent again",
            kafka.prefix.name,
            has.map_or(String::new(), |has| format!(" up to {}", has.position)),
            need.map_or(0, |need| need.tables.len())
        );
        Ok(start)
    }

    /// Owes each table of `refill` a fill from `end` on, and each topic that has records a sweep.
    fn owe(
        &mut self,
        end: &JoinPoint,
        refill: &Refill,
        history: History,
        reason: &str,
    ) -> Result<()> {
        let kafka = self.kafka;
        let tables = &end.state.tables;
        let is_asked = |oid: &TableOid| match refill {
            Refill::All => true,
            Refill::Tables(asked) => asked.contains(oid),
        };
        let mut need = end.need(Extent::All, reason);
        need.tables.retain(is_asked);

        let names = kafka.feed.style.topic_names();
        let mut by_topic: BTreeMap<String, Vec<Swept>> = BTreeMap::new();
        let filled = (need.tables.iter().filter_map(|oid| tables.get(oid)))
            .map(|table| Swept::new(&table.fingerprint.name, table.oid, Awaited::Fill));
        let vacated = self.vacated_names(end)?;
        let gone = (vacated.iter()).map(|name| Swept::new(name, TableOid::NONE, Awaited::Nothing));
        for swept in filled.chain(gone) {
            let topic = names.of(&swept.name);
            by_topic.entry(topic).or_default().push(swept);
        }
        let group = kafka.state_topic.name();
        let inspector = Inspector::new(&kafka.config.cluster, group, Isolation::Uncommitted)?;
        let mut ends: BTreeMap<String, BTreeMap<i32, i64>> = BTreeMap::new();
        for (partition, range) in inspector.ranges_of(|topic| by_topic.contains_key(topic))? {
            if range.end > 0 {
                (ends.entry(partition.topic).or_default()).insert(partition.id, range.end);
            }
        }

        let debts = &mut self.attachment.debts;
        // Those that are not renewed here would wait for a fill that is no longer followed.
        (debts.sweeps).retain(|topic, sweep| sweep.is_done || ends.contains_key(topic));
        debts.gate.opens_at.retain(|_, opens_at| opens_at.is_some());
        for (topic, swept) in by_topic {
            if let Some(ends) = ends.remove(&topic) {
                let sweep = debts.owe_sweep(&topic, need.since, swept);
                if history == History::Unknown {
                    sweep.foreign_ends = ends;
                }
                continue;
            }
            // A table that has had no row gets no truncate to wait for.
            let may_be_keyless = |table: &&TableState| {
                !table.topic.is_empty && (table.shape.iter()).all(|shape| shape.key.is_empty())
            };
            let new = swept.iter().filter_map(|swept| tables.get(&swept.oid));
            let closed = new.filter(may_be_keyless).map(|table| (table.oid, None));
            debts.gate.opens_at.extend(closed);
        }
        debts.need = Some(need).filter(|need| !need.tables.is_empty());
        Ok(())
    }

    /// The names that the destination was sent rows under, and that no table has any more.
    fn vacated_names(&self, end: &JoinPoint) -> Result<BTreeSet<TableName>> {
        let claims = load_claims(self.kafka.feed.claims_path)?;
        let claimed = claims.topics.values().map(|claim| &claim.table);
        let topics = self.receipts.topics.values();
        let received = topics.flat_map(|topic| topic.tables.values());
        let mut names: BTreeSet<TableName> = claimed.chain(received).cloned().collect();
        for table in end.state.tables.values() {
            if table.membership != Membership::Dropped {
                names.remove(&table.fingerprint.name);
            }
        }
        Ok(names)
    }
}
