//! A step's ways to the source, the store and the journal.

use std::sync::Arc;

use tokio::sync::OnceCell;

use super::context::{Context, ReplicaAccess};
use super::injector::JournalInjector;
use super::worker::unpublished;
use crate::postgres::{Sql, xacts};
use crate::replica::{Scope, Snapshot};
use crate::row::{Relation, TableOid};
use crate::types::{Error, Position, Result};
use crate::verify::Reading;

/// What one step of deletes or of a resend works with.
pub struct Link<'a, S> {
    pub context: &'a Context<S>,
    pub injector: &'a JournalInjector,
    pub sql: &'a Sql,
    /// The connection for snapshots, which most steps never open. An error must drop it.
    pub reader: &'a OnceCell<Sql>,
}

impl<S: ReplicaAccess> Link<'_, S> {
    /// The store, once it has all that the scheduler has written. A `CatchUp` passes over that.
    pub async fn store(&self, scope: Scope) -> Result<Snapshot> {
        self.written().await;
        let replica = &self.context.replica_access;
        replica.check_store().await?;
        let store = replica.snapshot(scope)?;
        match store.checkpoint().position >= self.injector.position() {
            true => Ok(store),
            false => Err(Error::busy("the store is behind")),
        }
    }

    /// A snapshot of the source that is taken from now on sees every commit before this.
    pub async fn seen_up_to(&self) -> Result<Position> {
        self.written().await;
        let snapshot = xacts::snapshot(self.sql).await?;
        self.context.replica_access.seen_up_to(&snapshot).await
    }

    /// A table on the source, under a snapshot. It is described as the catalog has it.
    pub async fn read(&self, oid: TableOid) -> Result<(Reading<'_>, Arc<Relation>)> {
        let context = self.context;
        let connect = || Sql::connect(&context.source);
        let reader = self.reader.get_or_try_init(connect).await?;
        let publication = &context.binding.publication;
        let reading = Reading::begin(reader, publication, oid, &context.masks).await?;
        let relation = reading.relation().cloned();
        let relation = relation.ok_or_else(unpublished)?;
        Ok((reading, relation))
    }

    /// Waits until the scheduler's last write is durable.
    async fn written(&self) {
        let position = self.injector.position();
        let journal = &self.context.journal;
        journal.when(|tail| tail.position >= position).await;
    }
}
