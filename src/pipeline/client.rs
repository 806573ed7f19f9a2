//! A command's way to the pipeline: the running process if there is one, else the directory itself.

use std::time::Duration;

use serde::de::DeserializeOwned;

use super::control::{Connection, Request};
use super::directory::{Directory, Lock};
use super::stages::Stages;
use crate::base::{Result, Stop};
use crate::{clog, journal};

const RETRY_PAUSE: Duration = Duration::from_millis(25);

pub struct Client {
    directory: Directory,
    /// Kept between requests. The stages close before the lock is given back.
    opened: Option<(Stages, Lock)>,
}

impl Client {
    pub fn new(directory: Directory) -> Self {
        Self { directory, opened: None }
    }

    /// `None` if nothing runs, or if it stopped before it answered.
    pub async fn ask_running<T: DeserializeOwned>(&self, request: &Request) -> Option<Result<T>> {
        let mut connection = Connection::open(&self.directory)?;
        connection.send(request).await.then_some(())?;
        Some(connection.receive::<Result<T>>().await?.flatten())
    }

    /// Waits out a `run` that is starting or stopping, and other commands, so no lock error is ever shown.
    pub async fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        loop {
            if let Some((stages, _)) = &self.opened {
                return Ok(serde_json::from_value(stages.answer(request)?)?);
            }
            if let Some(response) = self.ask_running(request).await {
                return response;
            }
            match self.try_lock()? {
                Some(lock) => self.opened = Some((self.open()?, lock)),
                None => tokio::time::sleep(RETRY_PAUSE).await,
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
        let stages = Stages::open(&self.directory, &manifest, journal, Stop::default())?;
        let (clog, progress) = &stages.clog;
        let reached = clog::catch_up(&mut clog.lock(), &stages.journal)?;
        progress.set(reached, reached);
        Ok(stages)
    }
}
