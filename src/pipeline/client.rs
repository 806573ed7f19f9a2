//! A command's way to the pipeline: the running process if there is one, else the directory itself.

use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::control::{Connection, Request, WireError};
use super::directory::{Directory, Lock};
use super::stages::Stages;
use super::status::Positions;
use crate::replica::StoreConfig;
use crate::runtime::Shutdown;
use crate::types::{Error, Result};
use crate::{clog, journal};

const RETRY_PAUSE: Duration = Duration::from_millis(25);

pub struct Client {
    directory: Directory,
    /// Set by a command that writes to the store: its cluster, if it has one.
    writes_to: Option<StoreConfig>,
    /// Kept between requests. The stages close before the lock is given back.
    opened: Option<(Arc<Stages>, Lock)>,
}

impl Client {
    pub fn new(directory: Directory) -> Self {
        Self {
            directory,
            writes_to: None,
            opened: None,
        }
    }

    pub fn writing_to(self, opensearch: StoreConfig) -> Self {
        Self {
            writes_to: Some(opensearch),
            ..self
        }
    }

    /// `None` if nothing runs, or if it stopped before it answered.
    pub async fn ask_running<T: DeserializeOwned>(&self, request: &Request) -> Option<Result<T>> {
        let mut connection = Connection::open(&self.directory)?;
        connection.send(request).await.then_some(())?;
        Some(
            connection
                .receive::<Result<T, WireError>>()
                .await?
                .and_then(|answer| Ok(answer?)),
        )
    }

    /// Waits out a `run` that is starting or stopping, and other commands, so no lock error is ever shown.
    pub async fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        loop {
            if let Some((stages, _)) = &self.opened {
                let (stages, request) = (stages.clone(), request.clone());
                let answered = tokio::task::spawn_blocking(move || stages.answer(&request))
                    .await
                    .map_err(|error| Error::halt(error.to_string()))?;
                return Ok(serde_json::from_value(answered?)?);
            }
            if let Some(response) = self.ask_running(request).await {
                return response;
            }
            match self.try_lock()? {
                Some(lock) => self.opened = Some((Arc::new(self.open()?), lock)),
                None => tokio::time::sleep(RETRY_PAUSE).await,
            }
        }
    }

    /// The same, showing `each` the positions now and then while the answer takes its time.
    pub async fn ask_watching<T: DeserializeOwned>(
        &mut self,
        request: &Request,
        each: impl Fn(Positions),
    ) -> Result<T> {
        each(self.ask(&Request::Positions).await?);
        let (running, stages) = (
            Self::new(self.directory.clone()),
            self.opened.as_ref().map(|(stages, _)| stages.clone()),
        );
        let mut answer = std::pin::pin!(self.ask(request));
        loop {
            if let Ok(answer) = tokio::time::timeout(Duration::from_millis(200), &mut answer).await
            {
                return answer;
            }
            match &stages {
                Some(stages) => each(stages.positions()),
                None => running
                    .ask_running(&Request::Positions)
                    .await
                    .into_iter()
                    .flatten()
                    .for_each(&each),
            }
        }
    }

    /// Whether the last answer came from the directory, with nothing running.
    pub fn is_offline(&self) -> bool {
        self.opened.is_some()
    }

    fn try_lock(&self) -> Result<Option<Lock>> {
        self.directory.manifest()?;
        self.directory.try_lock_files()
    }

    fn open(&self) -> Result<Stages> {
        let manifest = self.directory.manifest()?;
        let (journal, _) = journal::recover(&self.directory.journal(), u64::MAX)?;
        let mut stages = Stages::open(&self.directory, &manifest, journal, Shutdown::default())?;
        if let Some((store, config)) = stages.store.as_mut().zip(self.writes_to.as_ref()) {
            store.connect(config, &manifest.binding.id, None)?;
        }
        let (clog, progress) = &stages.clog;
        let reached = clog::catch_up(&mut clog.lock(), &stages.journal)?;
        progress.set(reached, reached);
        Ok(stages)
    }
}
