//! From the journal to records: events, then their topics and bytes. The live feed, a resend and a
//! replay all go through here, which is why they give the same records.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::encode::{Encoded, Encoder, EncoderOptions, Publisher};
use super::event::{
    ChangeEvent, EventBuilder, EventConsumer, EventOptions, Operation, OtherKey, RowChange,
};
use super::gate::{Passage, Passing};
use super::previous::Previous;
use super::record::{Record, Subject};
use super::refusals::{Refusals, Resender, check_utf8};
use super::style::Style;
use super::topic::{Claims, Router};
use crate::journal::{Audience, Change, Commit, Cursor, Event, Op, Reader, read_committed};
use crate::row::Relation;
use crate::runtime::Shutdown;
use crate::types::{Context, Result, TableName, Xid};

/// A buffer that one huge row has grown beyond this is not kept.
const BUFFER_BYTES_KEPT: usize = 1 << 20;

/// Gives each abort that the journal event at this cursor was the first to report, with its JSON,
/// in xid order.
pub type Aborts =
    Box<dyn Fn(Cursor, &Event, &mut dyn FnMut(Xid, &[u8]) -> Result<()>) -> Result<()> + Send>;

/// Takes the records of a `Translator`.
pub trait RecordConsumer {
    /// As for `EventConsumer`. What is not wanted is not encoded.
    fn wants(&self, table: Option<&TableName>) -> bool;

    /// Asked once for each change that is for the feed.
    fn admit(&mut self, _change: Passing<'_>) -> Passage {
        Passage::Open
    }

    /// An error that `is_refusal` is about this very record, and leaves the consumer usable.
    fn send(&mut self, record: &Record<'_>) -> Result<()>;

    /// Called before each of a transaction's changes, when `done` of them have passed: the only
    /// places at which it can be split. Breaking leaves the transaction unfinished.
    fn before_change(&mut self, done: u64, claims: &Claims) -> Result<ControlFlow<()>>;
}

/// Makes the records of journal events.
pub struct Translator {
    /// Only with full rows.
    previous: Option<Previous>,
    events: EventBuilder,
    records: RecordBuilder,
    refusals: Refusals,
}

impl Translator {
    pub fn new(
        style: &Style,
        publisher: &Publisher,
        claims: Claims,
        previous: Option<Previous>,
        refusals: Refusals,
    ) -> Self {
        Self {
            refusals,
            previous,
            events: EventBuilder::new(&EventOptions {
                truncates: style.sends_truncates(),
                transaction_boundaries: style.transaction_topic,
            }),
            records: RecordBuilder::new(style, publisher, claims),
        }
    }

    /// Whether `transaction` can start at once. With full rows, apply must have done it first.
    pub fn is_ready_for(&mut self, commit: &Commit) -> Result<bool> {
        self.previous
            .as_mut()
            .map_or(Ok(true), |previous| previous.is_ready(commit))
    }

    /// Returns once it is ready for `commit`, or at a shutdown.
    pub fn wait_until_ready(&mut self, commit: &Commit, shutdown: &Shutdown) -> Result<()> {
        self.previous
            .as_mut()
            .map_or(Ok(()), |previous| previous.wait(commit, shutdown))
    }

    /// The claims, if they may have changed since the last call.
    pub fn take_new_claims(&mut self) -> Option<&Claims> {
        self.records.router.take_new_claims()
    }

    /// Sends the records of a committed transaction. Breaks if `out` does.
    pub fn transaction(
        &mut self,
        reader: &mut Reader,
        commit: &Commit,
        out: &mut impl RecordConsumer,
    ) -> Result<ControlFlow<()>> {
        let Self {
            previous,
            events,
            records,
            refusals,
        } = self;
        let mut sending = Sending {
            records,
            refusals,
            out,
            passage: Passage::Open,
        };
        let (mut done, mut origins) = (0, 0);
        events.begin_transaction();
        let flow = read_committed(reader, commit, |relation, change| {
            let claims = sending.records.router.claims();
            if sending.out.before_change(done, claims)?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
            let nth = done - origins;
            done += 1;
            origins += u64::from(matches!(change.op, Op::Origin { .. }));
            if change.audience == Audience::Store {
                return Ok(ControlFlow::Continue(()));
            }
            sending.passage = sending.out.admit(Passing {
                commit,
                nth,
                relation,
                op: change.op,
            });
            let mut push = |relation: &_, change: Change<'_>| {
                events.push(commit, relation, change, &mut sending)
            };
            let sent = match previous {
                Some(previous) => previous.complete(relation, change, push),
                None => push(relation, change),
            };
            let what = || {
                format!(
                    "cannot send the change to {} at {}",
                    relation.name, change.lsn
                )
            };
            match sent {
                // It names its own change, which in the first copy is an earlier one.
                Err(halt) if halt.is_refusal() => Err(halt),
                sent => sent.context(what).map(ControlFlow::Continue),
            }
        })?;
        if flow.is_continue() {
            events.end_transaction(commit, &mut sending)?;
        }
        if records.encoded.value.capacity() > BUFFER_BYTES_KEPT {
            records.encoded = Encoded::default();
        }
        Ok(flow)
    }

    /// Sends the aborts that the journal event at `at` reports.
    pub fn aborts(
        &mut self,
        aborts: &Aborts,
        at: Cursor,
        event: &Event,
        out: &mut impl RecordConsumer,
    ) -> Result<()> {
        let (records, refusals) = (&mut self.records, &self.refusals);
        let mut sending = Sending {
            passage: Passage::Open,
            records,
            refusals,
            out,
        };
        aborts(at, event, &mut |xid, json| {
            sending.consume(&ChangeEvent::Abort { xid, json })
        })
    }
}

/// Makes an event's records: all that they have besides the encoder's bytes is decided here.
struct RecordBuilder {
    router: Router,
    encoder: Box<dyn Encoder>,
    encoded: Encoded,
    context_headers: Vec<(&'static str, String)>,
    sends_keyless_tombstones: bool,
}

impl RecordBuilder {
    fn new(style: &Style, publisher: &Publisher, claims: Claims) -> Self {
        let options = EncoderOptions {
            topic_prefix: &style.topic_prefix,
            publisher,
            decimal_mode: style.decimal_mode,
        };
        Self {
            router: Router::new(&style.topic_prefix, &style.topic_name, claims),
            encoder: style.format.encoder(&options),
            encoded: Encoded::default(),
            context_headers: context_headers(style, publisher),
            sends_keyless_tombstones: style.sends_keyless_tombstones(),
        }
    }

    /// Gives `take` the event's record, and sends its tombstone.
    fn send<C: RecordConsumer>(
        &mut self,
        event: &ChangeEvent<'_>,
        out: &mut C,
        take: impl FnOnce(&mut C, &Record<'_>) -> Result<()>,
    ) -> Result<()> {
        let topic = self.router.topic_of(event)?;
        self.encoded.clear();
        self.encoder.encode(event, topic, &mut self.encoded)?;
        let Encoded {
            key,
            value,
            other_key,
        } = &self.encoded;
        check_utf8(event, [key, value, other_key])?;
        let record = Record {
            topic,
            key: (!key.is_empty()).then_some(key),
            value: Some(value),
            headers: &[],
            subject: Subject::NoTable,
            step: event.step(),
        };
        let ChangeEvent::Row(change) = event else {
            return take(out, &record);
        };

        let other_key = change.other_key.map(|other| match other {
            OtherKey::New(_) => ("__debezium.newkey", &other_key[..]),
            OtherKey::Old(_) => ("__debezium.oldkey", &other_key[..]),
        });
        let context = self
            .context_headers
            .iter()
            .map(|(name, text)| (*name, text.as_bytes()));
        let headers: Vec<(&str, &[u8])> = other_key.into_iter().chain(context).collect();
        let record = Record {
            headers: &headers,
            subject: subject_of(change),
            ..record
        };
        take(out, &record)?;
        if change.operation == Operation::Delete
            && (record.key.is_some() || self.sends_keyless_tombstones)
        {
            out.send(&record.tombstone())?;
        }
        Ok(())
    }
}

/// Joins an `EventBuilder` to a `RecordBuilder`, and that to its consumer.
struct Sending<'a, C> {
    records: &'a mut RecordBuilder,
    refusals: &'a Refusals,
    out: &'a mut C,
    /// That of the latest change.
    passage: Passage,
}

impl<C: RecordConsumer> Resender for Sending<'_, C> {
    fn send(&mut self, event: &ChangeEvent<'_>) -> Result<()> {
        self.records.send(event, self.out, C::send)
    }

    fn divert(
        &mut self,
        event: &ChangeEvent<'_>,
        divert: &dyn Fn(&Record<'_>) -> Result<()>,
    ) -> Result<()> {
        (self.records).send(event, self.out, |_, record| divert(record))
    }
}

impl<C: RecordConsumer> EventConsumer for Sending<'_, C> {
    fn wants(&self, table: Option<&TableName>) -> bool {
        match self.passage {
            Passage::Open => self.out.wants(table),
            Passage::Withheld => table.is_none() && self.out.wants(None),
            Passage::Sent => false,
        }
    }

    fn declare(&mut self, relation: &Arc<Relation>) -> Result<()> {
        self.records.router.table_topic(relation).map(drop)
    }

    fn consume(&mut self, event: &ChangeEvent<'_>) -> Result<()> {
        match self.send(event) {
            Err(error) if error.is_refusal() => self.refusals.pass(event, error, self),
            sent => sent,
        }
    }
}

fn subject_of<'a>(change: &RowChange<'a>) -> Subject<'a> {
    if change.operation == Operation::Truncate && change.relation.columns.is_empty() {
        Subject::DroppedTable
    } else {
        Subject::Table(change.relation)
    }
}

/// The headers that Debezium puts on each record of a table, if the style has them.
pub fn context_headers(style: &Style, publisher: &Publisher) -> Vec<(&'static str, String)> {
    if !style.sends_context() {
        return Vec::new();
    }
    // A UUID, and the same in every run, so that a replay gives the same records.
    let (high, low) = publisher
        .pipeline_id
        .split_at_checked(8)
        .unwrap_or_default();
    let run_id = format!("{high}-0000-8000-8000-0000{low}");
    vec![
        (
            "__debezium.context.connectorLogicalName",
            style.topic_prefix.clone(),
        ),
        ("__debezium.context.taskId", "0".into()),
        ("__debezium.context.connectorName", "postgresql".into()),
        ("__debezium.context.runId", run_id),
    ]
}
