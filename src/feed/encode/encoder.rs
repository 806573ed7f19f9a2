//! A committed transaction's changes to records.

use std::collections::HashMap;
use std::sync::Arc;

use tracing::warn;

use super::debezium::{schema, write_base64};
use super::envelope::{Envelope, Provenance, Publisher, Times};
use super::identity::change_step;
use super::metadata::{TransactionMetadata, wrap};
use super::record::{Outlet, Record, Subject};
use super::style::{Format, Style};
use super::template::{Misfits, Template};
use super::topic::Claims;
use crate::journal::{Change, Commit, Op};
use crate::row::json::write_string;
use crate::row::{Cell, Relation, TableOid, Tuple, fill_unchanged};
use crate::types::{Lsn, Result};

/// A buffer that one huge row has grown is not kept.
const BUFFER_BYTES_KEPT: usize = 1 << 20;

pub struct Encoder {
    style: Style,
    envelope: Envelope,
    sent: Times,
    pub claims: Claims,
    /// Set whenever `claims` may have changed.
    pub has_claimed: bool,
    templates: HashMap<TableOid, Template>,
    metadata: Option<TransactionMetadata>,
    /// The number of events in the transaction so far. A key change is two.
    ordinal: u64,
    origin: Option<(String, Lsn)>,
    held: Option<HeldRead>,
    key: Vec<u8>,
    value: Vec<u8>,
}

/// A row of the first copy says whether it is the last of its table, so it waits for the next.
struct HeldRead {
    relation: Arc<Relation>,
    lsn: Lsn,
    tuple: Vec<u8>,
    opens_table: bool,
}

#[derive(Clone, Copy)]
struct Event<'a> {
    op: u8,
    lsn: Lsn,
    snapshot: &'static str,
    before: Option<&'a [Cell<'a>]>,
    after: Option<&'a [Cell<'a>]>,
    /// For each half of a key change: a header's name, and the row that has the other key.
    other_key: Option<(&'static str, &'a [Cell<'a>])>,
}

impl Event<'_> {
    fn new(op: u8, lsn: Lsn) -> Self {
        Self {
            op,
            lsn,
            snapshot: "false",
            before: None,
            after: None,
            other_key: None,
        }
    }
}

impl Encoder {
    pub fn new(style: Style, publisher: &Publisher, claims: Claims) -> Self {
        Self {
            envelope: Envelope::new(&style, publisher),
            sent: Times::default(),
            metadata: style
                .transaction_topic
                .then(|| TransactionMetadata::new(&style)),
            style,
            claims,
            has_claimed: false,
            templates: HashMap::new(),
            ordinal: 0,
            origin: None,
            held: None,
            key: Vec::new(),
            value: Vec::new(),
        }
    }

    pub fn begin_transaction(&mut self) {
        (self.ordinal, self.origin, self.held) = (0, None, None);
        self.metadata
            .iter_mut()
            .for_each(TransactionMetadata::reset);
    }

    pub fn end_transaction(&mut self, commit: &Commit, out: &mut impl Outlet) -> Result<()> {
        if let Some(held) = self.held.take() {
            self.read(commit, &held, "last", out)?;
        }
        if self.value.capacity() > BUFFER_BYTES_KEPT {
            self.value = Vec::new();
        }
        self.metadata
            .as_ref()
            .map_or(Ok(()), |metadata| metadata.end(commit, out))
    }

    /// Takes the transaction's next change.
    pub fn encode(
        &mut self,
        commit: &Commit,
        relation: &Arc<Relation>,
        change: Change<'_>,
        out: &mut impl Outlet,
    ) -> Result<()> {
        let (columns, lsn) = (relation.columns.len(), change.lsn);
        match change.op {
            Op::Declare | Op::DeleteOlderThan(_) => self.template(relation),
            Op::Reconcile { row, rows, had } => {
                let cells = row.cells(columns)?;
                let (reads, deletes) = match relation.key.is_empty() {
                    true => (rows.saturating_sub(had), had.saturating_sub(rows)),
                    false => (rows, u64::from(rows == 0 && had > 0)),
                };
                let read = Event {
                    after: Some(&cells),
                    snapshot: "incremental",
                    ..Event::new(b'r', lsn)
                };
                let delete = Event {
                    before: Some(&cells),
                    ..Event::new(b'd', lsn)
                };
                (0..reads)
                    .map(|_| read)
                    .chain((0..deletes).map(|_| delete))
                    .try_for_each(|event| self.event(commit, relation, event, out))
            }
            Op::Origin { name, lsn } => {
                self.origin = Some((name.into(), lsn));
                Ok(())
            }
            Op::Message {
                prefix, content, ..
            } => self.message(commit, relation, lsn, (prefix, content), out),
            Op::Read(row) => self.hold(commit, relation, lsn, row, out),
            Op::Truncate | Op::Dropped if self.style.sends_truncates() => {
                self.event(commit, relation, Event::new(b't', lsn), out)
            }
            Op::Truncate | Op::Dropped => {
                if out.wants(Some(&relation.name)) {
                    warn!(
                        "{} was emptied at {lsn}; consumers are told only with --truncate-events",
                        relation.name
                    );
                }
                self.ordinal += 1;
                Ok(())
            }
            Op::Insert(new) => self.event(
                commit,
                relation,
                Event {
                    after: Some(&new.cells(columns)?),
                    ..Event::new(b'c', lsn)
                },
                out,
            ),
            Op::Delete(old) => self.event(
                commit,
                relation,
                Event {
                    before: Some(&old.cells(columns)?),
                    ..Event::new(b'd', lsn)
                },
                out,
            ),
            Op::Update { old, new } => {
                let (old, mut new) = (
                    old.map(|old| old.cells(columns)).transpose()?,
                    new.cells(columns)?,
                );
                fill_unchanged(&mut new, old.as_deref().unwrap_or_default());
                let (before, after) = (old.as_deref(), Some(&new[..]));
                let Some(old) = before.filter(|old| {
                    relation
                        .record_key
                        .iter()
                        .any(|&index| old[index] != new[index])
                }) else {
                    return self.event(
                        commit,
                        relation,
                        Event {
                            before,
                            after,
                            ..Event::new(b'u', lsn)
                        },
                        out,
                    );
                };
                // The two keys may be on different partitions, and compaction must drop the old one.
                let (new_key, old_key) = (
                    Some(("__debezium.newkey", &new[..])),
                    Some(("__debezium.oldkey", old)),
                );
                self.event(
                    commit,
                    relation,
                    Event {
                        before,
                        other_key: new_key,
                        ..Event::new(b'd', lsn)
                    },
                    out,
                )?;
                self.event(
                    commit,
                    relation,
                    Event {
                        after,
                        other_key: old_key,
                        ..Event::new(b'c', lsn)
                    },
                    out,
                )
            }
        }
    }

    fn hold(
        &mut self,
        commit: &Commit,
        relation: &Arc<Relation>,
        lsn: Lsn,
        row: Tuple<'_>,
        out: &mut impl Outlet,
    ) -> Result<()> {
        let (mut tuple, mut opens_table) = (Vec::new(), true);
        if let Some(held) = self.held.take() {
            opens_table = held.relation.oid != relation.oid;
            let place = match (self.ordinal, opens_table, held.opens_table) {
                (0, ..) => "first",
                (_, true, _) => "last_in_data_collection",
                (_, false, true) => "first_in_data_collection",
                (_, false, false) => "true",
            };
            self.read(commit, &held, place, out)?;
            tuple = held.tuple;
        }
        row.bytes().clone_into(&mut tuple);
        self.held = Some(HeldRead {
            relation: relation.clone(),
            lsn,
            tuple,
            opens_table,
        });
        Ok(())
    }

    fn read(
        &mut self,
        commit: &Commit,
        held: &HeldRead,
        snapshot: &'static str,
        out: &mut impl Outlet,
    ) -> Result<()> {
        let cells = Tuple::from_bytes(&held.tuple).cells(held.relation.columns.len())?;
        self.event(
            commit,
            &held.relation,
            Event {
                after: Some(&cells),
                snapshot,
                ..Event::new(b'r', held.lsn)
            },
            out,
        )
    }

    /// Makes sure that the relation's template is current.
    fn template(&mut self, relation: &Arc<Relation>) -> Result<()> {
        if !self
            .templates
            .get_mut(&relation.oid)
            .is_some_and(|template| template.layout.describes(relation))
        {
            let Style {
                topic_prefix,
                topic_name,
                ..
            } = &self.style;
            let topic =
                self.claims
                    .topic(topic_prefix, topic_name, &relation.name, Some(relation.oid))?;
            self.has_claimed = true;
            self.templates
                .insert(relation.oid, Template::new(&self.style, topic, relation));
        }
        Ok(())
    }

    /// Returns the event's ordinal, and its numbers for the transaction topic.
    fn count(
        &mut self,
        commit: &Commit,
        relation: &Relation,
        lsn: Lsn,
        out: &mut impl Outlet,
    ) -> Result<(u64, Option<(u64, u64)>)> {
        let metadata = self.metadata.as_mut().filter(|_| commit.xid.is_normal());
        // Before an origin, the source gives BEGIN no LSN.
        let begin = if self.origin.is_some() { Lsn(0) } else { lsn };
        let order = metadata
            .map(|metadata| metadata.count(commit, relation, begin, out))
            .transpose()?;
        self.ordinal += 1;
        Ok((self.ordinal - 1, order))
    }

    fn event(
        &mut self,
        commit: &Commit,
        relation: &Arc<Relation>,
        event: Event<'_>,
        out: &mut impl Outlet,
    ) -> Result<()> {
        let Event {
            op,
            lsn,
            snapshot,
            before,
            after,
            other_key,
        } = event;
        let (ordinal, order) = self.count(commit, relation, lsn, out)?;
        if !out.wants(Some(&relation.name)) {
            return Ok(());
        }
        self.template(relation)?;
        let (template, value, mut misfits) = (
            &self.templates[&relation.oid],
            &mut self.value,
            Misfits::default(),
        );
        value.clear();
        value.extend_from_slice(template.value_opening());
        let key_only = !relation.key.is_empty() && !relation.full_identity;
        for (member, name, image, key_only) in [
            ("{\"before\":", "before", before, key_only),
            (",\"after\":", "after", after, false),
        ] {
            value.extend_from_slice(member.as_bytes());
            match image {
                Some(cells) => template.write_row(value, name, cells, key_only, &mut misfits),
                None => value.extend_from_slice(b"null"),
            }
        }
        let provenance = Provenance {
            commit,
            lsn,
            ordinal,
            snapshot,
            origin: self.origin.as_ref(),
            order,
        };
        self.envelope
            .write(value, &provenance, &template.names, &misfits.members);
        value.extend_from_slice(b",\"op\":\"");
        value.extend([op, b'"']);
        self.sent.write(value, commit.sent);
        value.extend_from_slice(if template.value_opening().is_empty() {
            b"}"
        } else {
            b"}}"
        });
        if misfits.breaks_schema {
            template.relax(value);
        }

        self.key.clear();
        let key = after
            .or(before)
            .filter(|_| !relation.record_key.is_empty())
            .map(|cells| {
                template.write_key(&mut self.key, cells);
                &self.key[..]
            });
        let mut other = Vec::new();
        let other_key = other_key.map(|(name, cells)| {
            template.write_key_payload(&mut other, cells);
            (name, &other[..])
        });
        let context = self
            .envelope
            .context_headers
            .iter()
            .map(|(name, text)| (*name, text.as_bytes()));
        let headers: Vec<(&str, &[u8])> = other_key.into_iter().chain(context).collect();
        let is_dropped = op == b't' && relation.columns.is_empty();
        let subject = if is_dropped {
            Subject::DroppedTable
        } else {
            Subject::Table(relation)
        };
        let step = change_step(ordinal);
        let record = Record {
            topic: &template.topic,
            key,
            value: Some(value),
            headers: &headers,
            subject,
            step,
        };
        out.send(&record)?;
        // Debezium sends a tombstone even where there is no key.
        if op == b'd' && (key.is_some() || self.style.format != Format::Json) {
            out.send(&Record {
                value: None,
                step: step + 1,
                ..record
            })?;
        }
        Ok(())
    }

    fn message(
        &mut self,
        commit: &Commit,
        relation: &Relation,
        lsn: Lsn,
        (prefix, content): (&str, &[u8]),
        out: &mut impl Outlet,
    ) -> Result<()> {
        let (ordinal, order) = self.count(commit, relation, lsn, out)?;
        if !out.wants(None) {
            return Ok(());
        }
        let mut key = b"{\"prefix\":".to_vec();
        write_string(&mut key, prefix.as_bytes());
        let mut value = format!("{{\"op\":\"m\",\"ts_ms\":{}", commit.sent.0 / 1000).into_bytes();
        let provenance = Provenance {
            commit,
            lsn,
            ordinal,
            snapshot: "false",
            origin: self.origin.as_ref(),
            order,
        };
        self.envelope
            .write(&mut value, &provenance, br#","schema":"","table":"""#, &[]);
        value.extend([b",\"message\":", &key[..], b",\"content\":"].concat());
        write_base64(&mut value, content);
        value.extend_from_slice(b"}}");
        key.push(b'}');
        let openings = (self.style.format == Format::DebeziumSchema)
            .then(|| schema::message().map(|each| each.opening()));
        let opening = |index: usize| openings.as_ref().map(|both| &both[index]);
        let (key, value) = (wrap(opening(0), &key), wrap(opening(1), &value));
        let topic = format!("{}.message", self.style.topic_prefix);
        out.send(&Record {
            topic: &topic,
            key: Some(&key),
            value: Some(&value),
            headers: &[],
            subject: Subject::NoTable,
            step: change_step(ordinal),
        })
    }
}
