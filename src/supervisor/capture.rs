//! Starts the stages that fill the journal: capture with its helpers, or the mirror of a journal in
//! Kafka.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;

use super::backfill::{Scheduling, start_verify};
use super::keeper::Keeper;
use super::replica_access::LocalReplica;
use super::threads::Supervisor;
use crate::backfill::{self, Incoming};
use crate::capture::{
    self, Capture, Check, ConnectionState, FirstCopy, Insertion, MarkRequest, Masks, Resync,
};
use crate::datadir::{Manifest, Phase, Terms};
use crate::journal::{Builder, Mirror, Trimmer, Writer};
use crate::postgres::{Guard, Replication, Source};
use crate::runtime::Shutdown;
use crate::settings::Config;
use crate::startup::{Start, kafka_journal, teardown};
use crate::state::{OpenState, Pipeline};
use crate::types::{Error, Result, Stage};

/// How long a pause waits for capture's last batch. A full journal would never take it.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(3);

/// The receiving ends of a `Pipeline`'s handles.
pub struct Inbox {
    pub mark_requests: mpsc::Receiver<MarkRequest>,
    pub backfill_requests: Incoming,
}

/// What is left to run on the main thread once the journal's own thread has started.
pub enum CaptureSide<'a> {
    Here(Box<LocalCapture<'a>>, Inbox),
    /// Another process captures, and this one only waits for its end.
    Elsewhere(Shutdown),
}

/// Capture in this process, before it has begun.
pub struct LocalCapture<'a> {
    config: &'a Config,
    source: &'a Source,
    pipeline: &'a Pipeline,
    manifest: Manifest,
    /// On a first start, the connection that will create the slot.
    replication: Option<Replication>,
    resyncs: bool,
    /// The journal's thread ends when this is dropped.
    writer: Writer,
}

impl<'a> CaptureSide<'a> {
    /// Starts the journal's thread. It comes before the readers, which ask whether they read a
    /// copy.
    pub fn start(
        supervisor: &mut Supervisor,
        config: &'a Config,
        start: Start,
        pipeline: &'a Pipeline,
        inbox: Inbox,
    ) -> Result<Self> {
        let state = &pipeline.state;
        let readers = state
            .readers()
            .map(|(stage, progress)| (stage, progress.clone()))
            .collect();
        let trimmer = Trimmer::new(
            state.journal.clone(),
            config.retention(),
            readers,
            state.stages.clone(),
            state.shutdown.clone(),
        );
        if config.journal_topic.is_some() {
            state.stages.add_lifelong(Stage::Journal, &state.shutdown);
        }
        match (&config.source, &config.journal_topic) {
            (Some(source), _) => {
                let (writer, write) = Writer::new(trimmer, start.publisher);
                supervisor.spawn(Stage::Journal, write)?;
                let capture = LocalCapture {
                    config,
                    source,
                    pipeline,
                    manifest: start.manifest,
                    replication: start.replication,
                    resyncs: start.resyncs,
                    writer,
                };
                Ok(Self::Here(Box::new(capture), inbox))
            }
            (None, Some(topic)) => {
                state.journal.set_copy();
                state.set_connection(ConnectionState::Mirroring);
                let id = &start.manifest.binding.id;
                let mirror = Mirror::new(topic.clone(), id, state.journal.clone(), &state.shutdown);
                let readers = config.local_readers();
                let mark_requests = inbox.mark_requests;
                supervisor.spawn(Stage::Journal, move || {
                    mirror.follow(trimmer, &readers, mark_requests)
                })?;
                Ok(Self::Elsewhere(state.shutdown.clone()))
            }
            (None, None) => Err(Error::invalid_input("no source is given")),
        }
    }

    /// Returns at a shutdown, or with capture's error.
    pub async fn follow(self, supervisor: &mut Supervisor, journal: Builder) -> Result<()> {
        match self {
            Self::Here(capture, inbox) => capture.follow(supervisor, journal, inbox).await,
            Self::Elsewhere(shutdown) => {
                shutdown.requested().await;
                Ok(())
            }
        }
    }
}

impl LocalCapture<'_> {
    async fn follow(
        mut self,
        supervisor: &mut Supervisor,
        mut journal: Builder,
        inbox: Inbox,
    ) -> Result<()> {
        let Self {
            config, pipeline, ..
        } = self;
        let settings = &config.settings;
        let state = &pipeline.state;
        let is_first_start = self.manifest.phase.is_copying();
        let masks = config
            .masks(&self.manifest.binding, &journal.state().masked)
            .with_letters(state.letters.clone());
        // Before the first copy, which can take hours.
        let guard = self.start_guard(supervisor)?;
        match state
            .shutdown
            .unless_requested(self.begin(&mut journal, &masks))
            .await
        {
            Some(begun) => begun?,
            None => return Ok(()),
        }
        self.writer.flush(&mut journal).await?;
        if is_first_start {
            self.note_first_copy_is_durable().await?;
        }
        let insertions = self.start_backfill(
            supervisor,
            &journal,
            masks.clone(),
            guard.clone(),
            inbox.backfill_requests,
        )?;
        let binding = &self.manifest.binding;
        let terms = Terms::new(binding, &journal.state().masked).to_json()?;
        let keeper = Keeper::new(Stage::Capture, state, config)?;
        let shutdown = keeper.shutdown.clone();
        let capture = Capture {
            source: self.source,
            binding,
            terms: binding.tables.is_some().then_some((&*guard, terms)),
            decoding_memory_bytes: settings.decoding_memory,
            masks,
            logical_messages: settings.feed.logical_messages,
            until: config.until_position(),
            delivered: (config.confirms_delivered()).then(|| state.delivered.subscribe()),
            journal: &mut journal,
            writer: &self.writer,
            mark_requests: inbox.mark_requests,
            insertions,
            connection_state: &state.connection,
            stats: &state.capture_stats,
            shutdown: &shutdown,
        };
        let journal = state.journal.clone();
        supervisor.spawn_service(keeper.probation(move || {
            let (journal, from) = (journal.clone(), journal.tail().position);
            async move { _ = journal.when(|tail| tail.position > from).await }
        }));
        // A service that restarts while its source is down waits for it; a run with an end fails.
        let waits_for_source = is_first_start || !config.is_finite();
        keep(keeper, capture, waits_for_source, state).await
    }

    /// Only a publication of pgwake's own is guarded.
    fn start_guard(&self, supervisor: &mut Supervisor) -> Result<Arc<Guard>> {
        let guard = Arc::new(Guard::new(&self.manifest.binding.publication));
        if self.manifest.binding.tables.is_some() {
            let guard = guard.clone();
            let source = self.source.clone();
            let shutdown = self.pipeline.state.shutdown.clone();
            let watch = move || shutdown.run_until(async { match guard.watch(&source).await {} });
            supervisor.spawn(Stage::Guard, watch)?;
        }
        Ok(guard)
    }

    /// Journals what comes before the stream: a first copy, a take-over, or the gap of a resync.
    async fn begin(&mut self, journal: &mut Builder, masks: &Masks) -> Result<()> {
        let source = self.source;
        let binding = &self.manifest.binding;
        let settings = &self.config.settings;
        let is_first_start = self.manifest.phase.is_copying();
        if is_first_start {
            self.pipeline.state.set_connection(ConnectionState::Copying);
        }
        match self.replication.take() {
            Some(_) if binding.taken_over => {
                capture::take_over(source, binding, masks, journal).await?
            }
            Some(replication) => {
                let workers = settings.backfill.copy_workers.into();
                let writer = &self.writer;
                FirstCopy {
                    source,
                    binding,
                    masks,
                    workers,
                    copies_rows: settings.backfill.first_copy,
                    journal,
                    writer,
                }
                .run(replication)
                .await?;
            }
            None if is_first_start => capture::resume_copy(journal),
            None if self.resyncs => {
                let resync = Resync {
                    check: Check {
                        source,
                        binding,
                        logical_messages: settings.feed.logical_messages,
                    },
                    is_upgraded: self.manifest.is_upgrading(),
                    takes_word: self.config.takes_word,
                };
                resync.run(journal).await?;
                self.writer.flush(journal).await?;
                teardown::end_recovery(&self.pipeline.state.directory, source).await?;
            }
            None => {}
        }
        Ok(())
    }

    async fn note_first_copy_is_durable(&self) -> Result<()> {
        let state = &self.pipeline.state;
        state
            .directory
            .change_manifest(|manifest| manifest.phase = Phase::Following)?;
        state.directory.forget_earlier_start()?;
        if let Some(topic) = &self.config.journal_topic {
            kafka_journal::announce(topic, &state.directory.manifest()?, &state.shutdown).await?;
        }
        Ok(())
    }

    /// Starts backfill and the scheduled verification. Their rows come to capture through the
    /// channel that it returns.
    fn start_backfill(
        &self,
        supervisor: &mut Supervisor,
        journal: &Builder,
        masks: Masks,
        guard: Arc<Guard>,
        requests: Incoming,
    ) -> Result<mpsc::Receiver<Insertion>> {
        let state = &self.pipeline.state;
        let settings = &self.config.settings.backfill;
        let binding = &self.manifest.binding;
        let context = Arc::new(backfill::Context {
            source: self.source.clone(),
            binding: binding.clone(),
            masks,
            guard,
            letters: state.letters.clone(),
            journal: state.journal.clone(),
            journal_topic: self.config.journal_topic.clone(),
            scratch: state.directory.path().into(),
            status: state.backfill_status.clone(),
            consumers: self.config.consumers(),
            topics: self.config.settings.feed.style.topic_names(),
            rate: settings.backfill_rate.0.map(u32::from),
            replica_access: LocalReplica::new(self.pipeline, self.config, &binding.id)?,
        });
        start_verify(supervisor, self.config, self.pipeline, context.clone())?;
        let (insert, insertions) = mpsc::channel(1);
        let scheduling = Scheduling {
            context,
            pipeline: self.pipeline.clone(),
            insert,
            requests,
            first_tables: Some(journal.state().tables.clone()),
            policy: (settings.on_schema_change, settings.schema_poll),
            is_shared: self.config.journal_topic.is_some(),
        };
        scheduling.start(supervisor, self.config)?;
        Ok(insertions)
    }
}

/// Capture's loop, on this thread. The journal's builder outlasts an attempt as it does a lost
/// connection: the next one begins with a void.
async fn keep(
    mut keeper: Keeper,
    mut capture: Capture<'_>,
    waits_for_source: bool,
    state: &OpenState,
) -> Result<()> {
    while keeper.turn().await {
        let is_overdue = async {
            keeper.shutdown.requested().await;
            tokio::time::sleep(CLOSE_TIMEOUT).await;
            // The run's shutdown frees the writer too.
            if state.shutdown.is_requested() {
                std::future::pending::<()>().await;
            }
        };
        let outcome = tokio::select! {
            outcome = capture.follow(waits_for_source) => outcome,
            () = is_overdue => Ok(()),
        };
        // Unasked, it ends so only because the journal's thread has, which ends the run.
        if outcome.is_ok() && !keeper.shutdown.is_requested() {
            break;
        }
        if let ControlFlow::Break(outcome) = keeper.ended(outcome) {
            return outcome;
        }
        state.set_connection(ConnectionState::Connecting);
    }
    Ok(())
}
