//! One step of a table's deletes or of its resend. Each writes one batch, so that other tables and
//! the catalog's poll get their turns.

use std::collections::BTreeMap;
use std::sync::Arc;

use tracing::{info, warn};

use super::deletes::Deletes;
use super::gather::Gathering;
use super::ledger;
use super::rows::{self, Chunk};
use crate::backfill::agenda::{Agenda, Duty};
use crate::backfill::context::ReplicaAccess;
use crate::backfill::injector::event;
use crate::backfill::link::Link;
use crate::feed::backfill_command;
use crate::journal::{Audience, Clearance, GoneKeys, Membership, Resend, TableState};
use crate::replica::{Scope, StoreSnapshot};
use crate::row::{Relation, TableOid};
use crate::runtime::failpoint;
use crate::schema::{Generation, TrackedTables};
use crate::types::Result;

/// Each has a file and its cache. Other tables wait until one is done.
const TRANSFERS_MAX: usize = 4;

/// A spool that is part of the way into the journal. A restart gathers it again.
enum Transfer {
    Deletes(Box<OpenDeletes>),
    Rows(Box<Chunk>, Generation),
}

struct OpenDeletes {
    deletes: Deletes,
    /// What they were gathered for.
    gone: Vec<GoneKeys>,
    generation: Generation,
    holders: Vec<(TableOid, Vec<String>)>,
    doubt: Option<&'static str>,
}

/// What the senders keep from one step to the next.
#[derive(Default)]
pub struct Transfers {
    open: BTreeMap<TableOid, Transfer>,
    sent: BTreeMap<TableOid, u64>,
}

impl Transfers {
    /// Drops what can no longer be used, and puts off the tables for which there is no room.
    pub fn fit(&mut self, agenda: &mut Agenda) {
        let is_full = self.open.len() >= TRANSFERS_MAX;
        // Spooled rows would overwrite what a job writes. Spooled keys are spared by it.
        (self.open).retain(|oid, transfer| match (transfer, agenda.get(oid)) {
            (Transfer::Rows(..), duty) => duty == Some(&Duty::Resend),
            (Transfer::Deletes(_), Some(Duty::Deletes)) => true,
            (Transfer::Deletes(_), Some(Duty::Job | Duty::SideJob | Duty::After(_))) => !is_full,
            (Transfer::Deletes(_), Some(Duty::Resend) | None) => false,
        });
        self.sent.retain(|oid, _| agenda.contains_key(oid));
        let Some(first) = self.open.keys().next() else {
            return;
        };
        for (oid, duty) in agenda {
            let needs_room = matches!(duty, Duty::Deletes | Duty::Resend);
            if needs_room && self.open.len() >= TRANSFERS_MAX && !self.open.contains_key(oid) {
                *duty = Duty::After(*first);
            }
        }
    }

    /// Has a table's keys gathered again.
    pub fn forget(&mut self, oid: TableOid) {
        self.open.remove(&oid);
    }

    /// The records that this run has journaled for what the table is owed.
    pub fn sent(&self, oid: TableOid) -> u64 {
        self.sent.get(&oid).copied().unwrap_or(0)
    }
}

/// Runs one step. It returns how many records it has journaled.
pub struct Sender<'a, S> {
    pub link: Link<'a, S>,
    pub tables: &'a mut TrackedTables,
    pub transfers: &'a mut Transfers,
}

impl<S: ReplicaAccess> Sender<'_, S> {
    pub async fn step(&mut self, table: &TableState) -> Result<u64> {
        self.link.context.check_store_is_whole(table.oid)?;
        let open = self.transfers.open.remove(&table.oid);
        let sent = match &table.topic.resend {
            _ if !self.link.context.consumers.has_feed => {
                self.journal(self.without_feed(table)).await?
            }
            _ if !table.topic.gone.is_empty() => self.delete(table, open).await?,
            Some(resend) => self.resend(table, resend, open).await?,
            None => 0,
        };
        *self.transfers.sent.entry(table.oid).or_default() += sent;
        Ok(sent)
    }

    /// A backfill that was asked for is still due to the store.
    fn without_feed(&self, table: &TableState) -> TableState {
        let forgiven = ledger::forgiven(table);
        match &table.topic.resend {
            Some(resend) if is_requested(table) && is_published(table) => {
                ledger::as_backfill(&forgiven, &resend.reason)
            }
            _ => forgiven,
        }
    }

    /// Journals the table with no record.
    async fn journal(&mut self, table: TableState) -> Result<u64> {
        let Link { injector, sql, .. } = self.link;
        let events = vec![event(&table)];
        (injector.write(sql, Audience::Feed, Vec::new(), events)).await?;
        self.tables.set(table);
        Ok(0)
    }

    async fn withhold(&mut self, table: &TableState, reason: String) -> Result<u64> {
        self.journal(ledger::withheld(table, reason.clone()))
            .await?;
        warn_behind(table, &reason);
        Ok(0)
    }

    /// Why the table's resend may not begin, if it has one and it may not.
    async fn refusal(&self, table: &TableState) -> Result<Option<String>> {
        let consumers = &self.link.context.consumers;
        let (Some(resend), Some(shape)) = (&table.topic.resend, &table.shape) else {
            return Ok(None);
        };
        let is_unbounded = ledger::refusal(consumers, shape, u64::MAX).is_none();
        if is_unbounded || resend.after.is_some() || is_requested(table) || !is_published(table) {
            return Ok(None);
        }
        let rows = rows::count(&self.link, table, consumers.resend_limit.unwrap_or(0)).await?;
        let refusal = ledger::refusal(consumers, shape, rows);
        Ok(refusal.map(|refusal| format!("{}, and {refusal}", resend.reason)))
    }

    async fn delete(&mut self, table: &TableState, open: Option<Transfer>) -> Result<u64> {
        let context = self.link.context;
        let topic_of = |gone: &GoneKeys| context.topics.of(&gone.shape.name);
        let topics: Vec<String> = table.topic.gone.iter().map(topic_of).collect();
        let is_holder = |other: &&TableState| {
            other.membership != Membership::Dropped
                && topics.contains(&context.topics.of(&other.fingerprint.name))
        };
        let holders: Vec<&TableState> = self.tables.all().values().filter(is_holder).collect();
        let keyed: Vec<_> = holders.iter().map(|holder| with_key(holder)).collect();
        let open = match open {
            // Another table in the topic, or another key, has rows that were not spared.
            Some(Transfer::Deletes(open)) if open.holders == keyed => open,
            _ => {
                if let Some(reason) = self.refusal(table).await? {
                    return self.withhold(table, reason).await;
                }
                let limit = context.consumers.resend_limit;
                let gathering = Gathering {
                    link: &self.link,
                    table,
                    holders: &holders,
                    limit: limit.filter(|_| !is_requested(table)),
                };
                let gathered = gathering.run().await?;
                let Some(deletes) = gathered.deletes else {
                    let reason = "more keys are gone than --resend-limit lets be deleted";
                    return self.withhold(table, reason.into()).await;
                };
                failpoint::hold("deletes-gathered");
                Box::new(OpenDeletes {
                    deletes,
                    gone: table.topic.gone.clone(),
                    generation: self.tables.generation(table.oid),
                    holders: keyed,
                    doubt: gathered.doubt,
                })
            }
        };
        self.write_deletes(table, open).await
    }

    async fn write_deletes(
        &mut self,
        table: &TableState,
        mut open: Box<OpenDeletes>,
    ) -> Result<u64> {
        let Link {
            context,
            injector,
            sql,
            ..
        } = self.link;
        let rows_max = context.rate.map_or(u64::MAX, u64::from);
        let prepared = open.deletes.prepare(&context.journal, rows_max)?;
        let last = prepared.batch.last;
        let done = (prepared.batch.is_last).then(|| self.after_deletes(table, &open));
        failpoint::hold("deletes-prepared");
        let events = done.iter().map(event).collect();
        let written = injector.insert(sql, events, |opening| prepared.write(opening));
        match (written.await, done) {
            (Ok((_, sent)), Some(done)) => {
                match open.doubt {
                    Some(doubt) if is_requested(table) => {
                        let name = &table.fingerprint.name;
                        warn!("consumers of {name} may keep rows that are gone: {doubt}");
                    }
                    Some(doubt) => warn_behind(table, doubt),
                    None => {}
                }
                self.tables.set(done);
                Ok(sent)
            }
            // A lost connection must not make a large table's deletes begin again.
            (written, _) => {
                if written.is_ok() {
                    failpoint::hold("deletes-written");
                    open.deletes.note_written(last);
                }
                (self.transfers.open).insert(table.oid, Transfer::Deletes(open));
                written.map(|(_, sent)| sent)
            }
        }
    }

    fn after_deletes(&self, table: &TableState, open: &OpenDeletes) -> TableState {
        let mut done = table.clone();
        let has_new_need = self.tables.generation(table.oid) != open.generation;
        let position = open.deletes.position();
        ledger::note_deleted(&mut done.topic, &open.gone, position, has_new_need);
        if let Some(doubt) = open.doubt.filter(|_| !is_requested(table)) {
            done.topic.behind = Some(doubt.into());
        }
        done
    }

    async fn resend(
        &mut self,
        table: &TableState,
        resend: &Resend,
        open: Option<Transfer>,
    ) -> Result<u64> {
        let generation = self.tables.generation(table.oid);
        let mut chunk = match open {
            Some(Transfer::Rows(chunk, read_at)) if read_at == generation => chunk,
            _ => {
                if let Some(reason) = self.refusal(table).await? {
                    return self.withhold(table, reason).await;
                }
                if self.has_nothing_to_replace(table).await? {
                    return self.journal(ledger::forgiven(table)).await;
                }
                if is_requested(table) || !self.link.context.replica_access.has_store() {
                    let table = ledger::as_backfill(table, &resend.reason);
                    return self.journal(table).await;
                }
                Box::new(rows::next_chunk(&self.link, table, resend.after.as_deref()).await?)
            }
        };
        let mut after = table.clone();
        after.topic.resend = chunk.after.clone().map(|place| Resend {
            after: Some(place),
            ..resend.clone()
        });
        let Link { injector, sql, .. } = self.link;
        let events = vec![event(&after)];
        let batch = injector.write_batch(sql, &mut chunk.catch_up, Vec::new(), &events);
        let batch = batch.await?;
        failpoint::hold("resend-written");
        if !batch.is_last {
            (self.transfers.open).insert(table.oid, Transfer::Rows(chunk, generation));
            return Ok(batch.rows);
        }
        if after.topic.resend.is_none() {
            let name = &table.fingerprint.name;
            info!("{name} has been sent again, since {}", resend.reason);
        }
        self.tables.set(after);
        Ok(batch.rows)
    }

    /// A keyless table that has had no row lately is spared its truncate, which a consumer that has
    /// never had the table may fail on.
    async fn has_nothing_to_replace(&self, table: &TableState) -> Result<bool> {
        let context = self.link.context;
        let is_keyless = |shape: &Arc<Relation>| shape.record_key.is_empty();
        if is_requested(table)
            || !table.shape.as_ref().is_some_and(is_keyless)
            || rows::count(&self.link, table, 0).await? > 0
        {
            return Ok(false);
        }
        if !context.consumers.sends_truncates || !context.replica_access.has_store() {
            return Ok(!context.consumers.sends_truncates || table.topic.is_empty);
        }
        let store = self.link.store(Scope::Table(table.oid)).await?;
        Ok(store.tables().all(|table| table.statistics.ended == 0))
    }
}

fn is_requested(table: &TableState) -> bool {
    table.topic.clearance == Clearance::Requested
}

fn is_published(table: &TableState) -> bool {
    table.membership == Membership::Published
}

/// The table with the names of its record key's columns.
fn with_key(table: &TableState) -> (TableOid, Vec<String>) {
    let columns = (table.shape.iter()).flat_map(|shape| shape.record_key_columns());
    let names = columns.map(|column| column.name.clone());
    (table.oid, names.collect())
}

fn warn_behind(table: &TableState, reason: &str) {
    let name = &table.fingerprint.name;
    let command = backfill_command(name);
    warn!("the topic of {name} is behind: {reason}; run {command}");
}
