//! The capture stage: connects to the source, follows the stream, and reconnects when it breaks.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};
use tracing::{info, warn};

use super::binding::SourceBinding;
use super::changes::FormerPublication;
use super::confirm::{Confirmer, Limit, Urgency};
use super::continuity::{self, Check, Continuity};
use super::filter::TableFilter;
use super::mask::Masks;
use super::opening::Insertions;
use super::sampler::MarkRequest;
use super::stats::{CaptureStats, ConnectionState};
use super::stream::{Connection, Pipeline, Stream};
use super::tracker::Tracker;
use crate::journal::{Builder, Event, Writer};
use crate::postgres::{
    Guard, Inbound, Outbound, Replication, Source, Sql, publication, server, slot, xacts,
};
use crate::runtime::{Retry, RetryLimit, Shutdown};
use crate::types::{Error, Position, Result};

/// Reads the source's stream into the journal, of which it is the only writer.
pub struct Capture<'a> {
    pub source: &'a Source,
    pub binding: &'a SourceBinding,
    /// `logical_decoding_work_mem`: larger transactions arrive before they end.
    pub decoding_memory_bytes: u64,
    pub masks: Masks,
    /// For a publication of pgwake's own: its guard, and the terms for its comment.
    pub terms: Option<(&'a Guard, serde_json::Value)>,
    pub logical_messages: bool,
    /// No commit from here on is journaled.
    pub until: Option<Position>,
    /// With `--confirm kafka`, the slot is told nothing beyond this.
    pub delivered: Option<watch::Receiver<Position>>,
    pub journal: &'a mut Builder,
    pub writer: &'a Writer,
    /// Requests for a fresh mark.
    pub mark_requests: mpsc::Receiver<MarkRequest>,
    pub insertions: Insertions,
    /// Where it publishes the state of its connection.
    pub connection_state: &'a Mutex<Option<ConnectionState>>,
    /// Where it publishes its counts.
    pub stats: &'a Mutex<CaptureStats>,
    pub shutdown: &'a Shutdown,
}

impl Capture<'_> {
    /// Follows the source until a shutdown, or an error that is not retryable. Unless it
    /// `waits_for_source`, a failure of the very first connection is not retried either.
    pub async fn follow(&mut self, waits_for_source: bool) -> Result<()> {
        let Self {
            connection_state,
            stats,
            shutdown,
            ..
        } = *self;
        let limit = match waits_for_source {
            true => RetryLimit::Unlimited,
            false => RetryLimit::Attempts(1),
        };
        let mut our_pid = None;
        let attempt = async |retry: &mut Retry| loop {
            let Some(connected) = shutdown.unless_requested(self.connect(&mut our_pid)).await
            else {
                return Ok(());
            };
            let connection = connected?;
            retry.restart(RetryLimit::Unlimited);
            shutdown.set_setback(None);
            *connection_state.lock() = Some(ConnectionState::Streaming);
            let is_temporary = connection.former.is_some();
            self.stream(connection).await?;
            if !is_temporary {
                return Ok(());
            }
        };
        let report = |error: &Error, pause| {
            warn!(
                "lost the source, trying again in {pause:?}: {}",
                error.cause
            );
            *connection_state.lock() = Some(ConnectionState::Reconnecting(error.cause.clone()));
            stats.lock().reconnects += 1;
        };
        match Retry::new(limit).run_async(shutdown, attempt, report).await {
            Err(error) if error.is_cancelled() && shutdown.is_requested() => Ok(()),
            outcome => outcome,
        }
    }

    /// Journals a void, checks that the source continues the journal, and starts the stream.
    /// `our_pid` is the last connection's walsender, which may still hold the slot.
    async fn connect(&mut self, our_pid: &mut Option<i32>) -> Result<Connection> {
        // The same xid may come again in another form, or never.
        self.journal.push_event(Event::Void);
        self.writer.append(self.journal).await?;
        let sql = Sql::connect(self.source).await?;
        server::check(&sql).await?;
        let mut urgency = Urgency::Periodic;
        if let Some(warning) = server::as_synchronous_standby(&sql).await? {
            warn!("{warning}");
            urgency = Urgency::AtEachSync;
        }
        let mut replication = Replication::connect(self.source).await?;
        if let Some(pid) = *our_pid {
            slot::release(&sql, &self.binding.slot, pid).await?;
        }
        let check = Check {
            source: self.source,
            binding: self.binding,
            logical_messages: self.logical_messages,
        };
        let server = match check
            .run(&sql, &mut replication, self.journal.state())
            .await?
        {
            Continuity::Intact(server) => server,
            Continuity::Broken(cause) => return Err(continuity::broken(&cause)),
        };
        if self.journal.state().server != Some(server) {
            self.journal.push_event(Event::Server(server));
        }
        if let Some((guard, terms)) = &self.terms {
            match guard.note_terms(&sql, terms).await {
                Err(error) if !error.is_retryable() => {
                    warn!("a directory that adopts the slot may not know its masks: {error}")
                }
                noted => noted?,
            }
        }
        let mut limit = None;
        if let Some(delivered) = self.delivered.clone() {
            let slot = slot::find(&sql, &self.binding.slot).await?;
            limit = Some(Limit {
                delivered,
                confirmed: slot.map_or(Position::default(), |slot| slot.confirmed),
            });
        }
        let former = self.former_publication(&sql).await?;
        let through = former
            .as_ref()
            .map_or(&self.binding.publication, |former| &former.name);
        let start = self.start(replication, through, sql.version, our_pid);
        let started = tokio::time::timeout(self.source.timeout + Duration::from_secs(5), start);
        let (inbound, outbound) = started
            .await
            .map_err(|_| Error::unavailable("the source does not answer"))??;
        // What they read may be from a history that the source has since lost.
        while self.insertions.try_recv().is_ok() {}
        let mut tracker = Tracker::new(xacts::snapshot_range(&sql).await?.end, sql.version);
        tracker.blind_until = self.binding.journal.blind_until;
        Ok(Connection {
            tracker,
            filter: TableFilter::new(self.binding, former.as_ref()),
            former,
            sql,
            inbound,
            confirmer: Confirmer::start(outbound, self.writer.tail(), limit, urgency),
        })
    }

    /// The former publication, if the stream is still to go through it.
    async fn former_publication(&self, sql: &Sql) -> Result<Option<FormerPublication>> {
        let former = self.binding.changes.former.as_ref();
        let Some(former) = former.filter(|former| former.is_needed(self.journal.state())) else {
            return Ok(None);
        };
        Ok(publication::find(sql, &former.name)
            .await?
            .map(|_| former.clone()))
    }

    /// Starts the stream where the journal ends.
    async fn start(
        &self,
        mut replication: Replication,
        publication: &str,
        version: i32,
        our_pid: &mut Option<i32>,
    ) -> Result<(Inbound, Outbound)> {
        let name = &self.binding.slot;
        let from = self.journal.state().position;
        let kilobytes = (self.decoding_memory_bytes >> 10).clamp(64, i32::MAX as u64);
        replication
            .query(&format!("SET logical_decoding_work_mem = {kilobytes}"))
            .await?;
        *our_pid = Some(replication.pid);
        let command = slot::start_command(name, publication, from, version, self.logical_messages);
        let halves = replication.start(&command).await.map_err(|error| {
            if error.is_retryable() {
                return error;
            }
            continuity::broken(&format!("slot {name}: {}", error.cause))
        })?;
        info!("streaming from {from} through slot {name}");
        Ok(halves)
    }

    /// Follows one connection until it fails, or closes it at a shutdown.
    async fn stream(&mut self, connection: Connection) -> Result<()> {
        let pipeline = Pipeline {
            journal: self.journal,
            writer: self.writer,
            masks: &self.masks,
            until: self.until,
            mark_requests: &mut self.mark_requests,
            insertions: &mut self.insertions,
            stats: self.stats,
            shutdown: self.shutdown,
        };
        let mut stream = Stream::new(pipeline, connection, self.source.timeout);
        match self.shutdown.unless_requested(stream.run()).await {
            Some(Err(error)) if !error.is_cancelled() => Err(error),
            _ => stream.close().await,
        }
    }
}
