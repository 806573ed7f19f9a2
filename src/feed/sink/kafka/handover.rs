//! What the feed leaves in Kafka for a journal that follows its own. It is committed with the
//! records, so it says exactly what the topics have.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::config::KafkaFeed;
use super::owner::{Arrival, Owner, Prefix};
use super::producer::BATCH_BYTES;
use super::receipts::Receipts;
use super::tracked::TrackedProducer;
use crate::feed::format::handover as stored;
use crate::feed::style::Style;
use crate::journal::{
    Checkpoint, Event, Landmark, Server, StreamPoint, TableDigests, TableState, Tally,
};
use crate::kafka::{Inspector, Isolation, Producer};
use crate::row::{Fingerprint, TableOid};
use crate::runtime::Shutdown;
use crate::types::format::convert_all;
use crate::types::{Position, Result, TableName};

const LANDMARK_KEY: &str = "landmark";
const TABLES_KEY: &str = "tables";
/// Of each list of tables. More might not fit a record; a table that is left out counts as owed its
/// rows.
const TABLES_MAX: usize = 12_000;
const NAMES_MAX: usize = 1_500;
/// How often a feed with nothing to send writes that the source has moved on: if the slot waits for
/// that, and if not.
const CONFIRMING_INTERVAL: Duration = Duration::from_millis(500);
const IDLE_INTERVAL: Duration = Duration::from_secs(10);

/// What the topics have from an earlier journal.
pub struct Handover {
    pub landmark: Landmark,
    pub tables: TableDigests,
    /// The names under which topics may hold keys.
    names: Vec<TableName>,
    /// As in `Inheritance`.
    pub encoding: (String, Position),
}

impl Handover {
    /// Receipts that only name the topics.
    pub fn receipts(&self, style: &Style) -> Receipts {
        let table = |(name, nth): (&TableName, u32)| {
            TableState::new(TableOid(nth), Fingerprint::of_name(name.clone()))
        };
        let tables = Vec::from_iter(self.names.iter().zip(1..).map(table));
        Receipts::presume(style, tables.iter())
    }
}

impl Prefix {
    /// Takes the lease, fences the last feed, and reads what that has left for this pipeline.
    pub fn handover(&self, us: &Owner, shutdown: &Shutdown) -> Result<Option<Handover>> {
        self.acquire(us, Arrival::Returning, shutdown)?;
        let topic = self.state_topic();
        let inspector = Inspector::new(&self.cluster, topic.name(), Isolation::Uncommitted)?;
        if !topic.exists(&inspector)? {
            return Ok(None);
        }
        let id = self.transactional_id();
        let _fence = Producer::new(&self.cluster, Some(&id), BATCH_BYTES, shutdown)?;
        let tables: Option<stored::Tables> = topic.read(&self.cluster, TABLES_KEY)?;
        let tables = tables.filter(|it| it.pipeline_id == us.pipeline_id && it.system == us.system);
        let landmark: Option<stored::Landmark> = topic.read(&self.cluster, LANDMARK_KEY)?;
        Ok(landmark.zip(tables).map(|(landmark, tables)| Handover {
            landmark: landmark.into(),
            tables: TableDigests {
                whole: tables.whole,
                left: tables.left,
            },
            names: convert_all(tables.names),
            encoding: (tables.encoding, tables.mixed_before),
        }))
    }
}

/// Writes the handover, for the life of one producer.
pub struct Scribe<'a> {
    kafka: &'a KafkaFeed<'a>,
    tally: Tally,
    landmark: Option<Landmark>,
    written_at: Instant,
    /// The hash of what was last written of the tables.
    tables: Option<u64>,
    /// At that time: the tally's revision, and how many tables were owed and topics known.
    stamp: Option<(u64, usize, usize)>,
}

impl<'a> Scribe<'a> {
    pub fn new(kafka: &'a KafkaFeed<'a>, resumed_at: Checkpoint) -> Result<Self> {
        Ok(Self {
            kafka,
            tally: Tally::at(kafka.feed.journal, resumed_at.cursor)?,
            landmark: None,
            written_at: Instant::now(),
            tables: None,
            stamp: None,
        })
    }

    pub fn observe(&mut self, event: &Event, before: Checkpoint) {
        self.tally.pass(before.cursor, event);
    }

    /// Whether a feed that has sent nothing should write it all the same.
    pub fn is_due(&self) -> bool {
        match self.kafka.config.delivered {
            Some(_) => self.landmark.is_none() || self.written_at.elapsed() >= CONFIRMING_INTERVAL,
            None => self.written_at.elapsed() >= IDLE_INTERVAL,
        }
    }

    /// Queues what has changed of the handover, which is then at `checkpoint`.
    pub fn write(
        &mut self,
        tracked: &mut TrackedProducer<'_>,
        checkpoint: Checkpoint,
    ) -> Result<()> {
        let owed = owed(tracked);
        let (attachment, producer) = (&tracked.attachment, &mut tracked.producer.client);
        let landmark = self.tally.landmark(checkpoint)?;
        let inherited = attachment.debts.gate.inherited;
        let has = (landmark.done.position, landmark.done.changes);
        // Until then the earlier journal's says more.
        if has < (inherited.position, inherited.changes_done) || has.0 == Position::default() {
            return Ok(());
        }
        let topic = &self.kafka.state_topic;
        let receipts = &tracked.receipts.topics;
        let stamp = (self.tally.revision, owed.len(), receipts.len());
        if self.stamp.replace(stamp) != Some(stamp) {
            let sweeps = (attachment.debts.sweeps.values()).filter(|sweep| !sweep.is_done);
            let unswept = sweeps.flat_map(|sweep| sweep.tables.iter().map(|table| &table.name));
            let sent = receipts.values().flat_map(|topic| topic.tables.values());
            let names: BTreeSet<&TableName> =
                (sent.chain(unswept).chain(self.tally.vacated())).collect();
            let TableDigests { whole, left } = self.tally.digests(|oid| owed.contains(&oid));
            let owner = &self.kafka.config.owner;
            let tables = stored::Tables {
                pipeline_id: owner.pipeline_id.clone(),
                system: owner.system.clone(),
                whole: whole.into_iter().take(TABLES_MAX).collect(),
                left: left.into_iter().take(TABLES_MAX).collect(),
                names: convert_all(names.into_iter().take(NAMES_MAX).cloned()),
                encoding: attachment.encoding.clone(),
                mixed_before: attachment.mixed_before,
            };
            let hash = Fingerprint::hash(&serde_json::to_string(&tables)?);
            if self.tables.replace(hash) != Some(hash) {
                topic.write(producer, TABLES_KEY, &tables)?;
            }
        }
        if self.landmark.replace(landmark) != Some(landmark) {
            topic.write(producer, LANDMARK_KEY, &stored::Landmark::from(landmark))?;
            self.written_at = Instant::now();
        }
        Ok(())
    }

    /// Takes note that the producer has committed.
    pub fn note_committed(&self) {
        if let Some((delivered, landmark)) = self.kafka.config.delivered.as_ref().zip(self.landmark)
        {
            delivered.send_replace(landmark.stream_from);
        }
    }
}

/// The tables for which the feed itself waits for a fill, a sweep or a backfill.
fn owed(tracked: &TrackedProducer<'_>) -> BTreeSet<TableOid> {
    let (debts, receipts) = (&tracked.attachment.debts, &tracked.receipts);
    let unfilled = debts
        .need
        .iter()
        .flat_map(|need| need.tables.iter().copied());
    let sweeps = debts.sweeps.values().filter(|sweep| !sweep.is_done);
    let unswept = sweeps.flat_map(|sweep| sweep.tables.iter().map(|table| table.oid));
    let gapped = receipts.topics.values().filter(|topic| topic.gap.is_some());
    let gapped = gapped.flat_map(|topic| topic.tables.keys().copied());
    unfilled.chain(unswept).chain(gapped).collect()
}

impl From<Landmark> for stored::Landmark {
    fn from(landmark: Landmark) -> Self {
        Self {
            position: landmark.done.position,
            changes: landmark.done.changes,
            stream_from: landmark.stream_from,
            server: landmark.server.map(|it| (it.timeline, it.started)),
            last_commit: landmark.last_commit,
            witness: landmark.witness,
        }
    }
}

impl From<stored::Landmark> for Landmark {
    fn from(stored: stored::Landmark) -> Self {
        Self {
            done: StreamPoint {
                position: stored.position,
                changes: stored.changes,
            },
            stream_from: stored.stream_from,
            server: (stored.server).map(|(timeline, started)| Server { timeline, started }),
            last_commit: stored.last_commit,
            witness: stored.witness,
        }
    }
}

#[test]
fn a_handover_keeps_its_bytes() {
    let landmark = concat!(
        r#"{"position":"0/64","changes":3,"stream_from":"0/5A","server":[2,"TS"],"#,
        r#""last_commit":"0/50","witness":["0/50","TS"]}"#
    )
    .replace(
        r#""TS""#,
        &serde_json::to_string(&crate::types::Timestamp(0)).unwrap(),
    );
    let read = Landmark::from(serde_json::from_str::<stored::Landmark>(&landmark).unwrap());
    assert_eq!((read.done.changes, read.stream_from), (3, Position(90)));
    let written = serde_json::to_string(&stored::Landmark::from(read));
    assert_eq!(written.unwrap(), landmark);
    let tables = concat!(
        r#"{"pipeline_id":"a","system":"7","whole":{"1":9},"left":[2],"names":[],"#,
        r#""encoding":"e","mixed_before":"0/0"}"#
    );
    let read: stored::Tables = serde_json::from_str(tables).unwrap();
    assert_eq!(serde_json::to_string(&read).unwrap(), tables);
}
