//! New work for the scheduler: destinations' needs, and commands' requests.

use std::collections::BTreeMap;

use super::BackfillScheduler;
use crate::backfill::context::ReplicaAccess;
use crate::backfill::injector::event;
use crate::backfill::requests::{Action, Awaited};
use crate::backfill::{condition, fills};
use crate::journal::{Audience, Destination, GoneKeys, TableState};
use crate::postgres::Sql;
use crate::row::TableOid;
use crate::schema::dropped;
use crate::types::{Error, Position, Result};

impl<S: ReplicaAccess> BackfillScheduler<'_, S> {
    /// A position that the journal has reached.
    pub(super) fn now(&self) -> Position {
        let tail = self.context.journal.tail();
        tail.position.max(self.injector.position())
    }

    /// For tables that are about to be journaled.
    pub(super) fn cover_gone_keys(&self, changed: &mut BTreeMap<TableOid, TableState>) {
        for (oid, table) in changed {
            let before = self.watch.tables.get(*oid);
            fills::cover_gone_keys(before, table, &self.context.consumers, self.now());
        }
    }

    /// Journals a fill for each need that destinations have posted, unless it has one.
    pub(super) async fn order_fills(&mut self, sql: &Sql) -> Result<()> {
        let journal = &self.context.journal;
        let posted = journal.fills().posted();
        let now = self.now();
        let mut ordered = BTreeMap::new();
        for ((destination, oid), need) in &posted {
            let known = ordered.get(oid).or(self.watch.tables.get(*oid));
            if let Some(mut table) = known.cloned()
                && fills::order(&mut table, *destination, need, now)
            {
                ordered.insert(*oid, table);
            }
        }
        self.cover_gone_keys(&mut ordered);
        if !ordered.is_empty() {
            self.start(ordered.into_values().collect(), sql).await?;
        }
        journal.fills().take_off(&posted);
        Ok(())
    }

    /// Journals tables that have been given new work.
    pub(super) async fn start(&mut self, tables: Vec<TableState>, sql: &Sql) -> Result<()> {
        let events = tables.iter().map(event).collect();
        self.injector.write_each(sql, Vec::new(), events).await?;
        for table in tables {
            // The same job may be planned again, and must not end on the strength of the last.
            if table.job.is_none() {
                self.watch.tables.raise_generation(table.oid);
            }
            self.queue.clear_delay(table.oid);
            self.watch.tables.set(table);
        }
        Ok(())
    }

    /// Acts on each new request. One whose write fails stays, and is taken again.
    pub(super) async fn take_requests(&mut self, sql: &Sql) -> Result<()> {
        while let Some((request, _)) = self.requests.last() {
            let now = self.now();
            let accepted = match request.action(&self.watch.tables, self.attached(), now) {
                Action::Wait(awaited) => {
                    // The operator may just have removed a failure's cause.
                    self.queue.clear_failures();
                    Ok(awaited)
                }
                Action::Start(tables, awaited) => {
                    let checked = match &awaited.condition {
                        Some(text) => condition::check(self.context, &tables, text).await,
                        None => Ok(()),
                    };
                    if checked.is_ok() {
                        self.start(tables, sql).await?;
                    }
                    checked.map(|()| awaited)
                }
                Action::DropRows(_)
                    if self.context.replica_access.is_stopped(Destination::Feed) =>
                {
                    let cause = "the feed is paused or halted, and might never send the deletes";
                    Err(Error::precondition(cause).remedy("run `pgwake resume feed` first"))
                }
                Action::DropRows(table) => {
                    self.drop_rows(*table, sql).await?;
                    Ok(Awaited::jobs([]))
                }
                Action::Refuse(refusal) => Err(refusal),
            };
            if let Some((_, reply)) = self.requests.pop() {
                match accepted {
                    Ok(awaited) => self.waiting.push((awaited, reply)),
                    Err(refusal) => _ = reply.send(Err(refusal)),
                }
            }
        }
        Ok(())
    }

    /// Has the stages forget a table's rows, as if it were dropped.
    async fn drop_rows(&mut self, mut table: TableState, sql: &Sql) -> Result<()> {
        let setup = self.watch.tables.setup();
        let (changes, was_exposed) = (vec![dropped(&table)], table.is_exposed());
        table.end_exposure(self.now());
        let mut audience = Audience::All;
        if let Some(shape) = (table.shape.clone()).filter(|shape| setup.deletes_keys_of(shape)) {
            let from = self.context.journal.tail().position;
            table.topic.add_gone(GoneKeys {
                shape,
                from,
                to: None,
            });
            self.transfers.forget(table.oid);
            audience = Audience::Store;
        }
        let has_changed = was_exposed || audience == Audience::Store;
        let events = Vec::from_iter(has_changed.then(|| event(&table)));
        self.injector.write(sql, audience, changes, events).await?;
        self.watch.tables.set(table);
        Ok(())
    }
}
