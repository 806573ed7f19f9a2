//! A command's way to the pipeline: the running process if there is one, else the directory itself.

use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::protocol::{Request, WireError};
use super::socket::Connection;
use crate::datadir::{DataDir, Lock};
use crate::replica::StoreConfig;
use crate::runtime::{Order, Shutdown, blocking};
use crate::state::{OpenState, Positions, Vacuums};
use crate::types::{Error, Result, Stage};
use crate::{clog, journal};

/// How soon to look again for a process that has the files open and does not listen yet.
const LOCK_INTERVAL: Duration = Duration::from_millis(25);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

/// A command's end of the control socket, which opens the files itself if nothing listens.
pub struct Client {
    directory: DataDir,
    /// Set by a command that writes to the store.
    writes_to: Option<StoreConfig>,
    /// Kept between requests. The state closes before the lock is given back.
    opened: Option<(Arc<OpenState>, Lock)>,
}

impl Client {
    pub fn new(directory: DataDir) -> Self {
        Self {
            directory,
            writes_to: None,
            opened: None,
        }
    }

    pub fn writing_to(self, store: StoreConfig) -> Self {
        Self {
            writes_to: Some(store),
            ..self
        }
    }

    /// `None` if nothing runs, or if it stopped before it answered.
    pub async fn ask_running<T: DeserializeOwned>(&self, request: &Request) -> Option<Result<T>> {
        let mut connection = Connection::open(&self.directory)?;
        connection.send(request).await.then_some(())?;
        let received = connection.receive::<Result<T, WireError>>().await?;
        Some(received.and_then(|answer| answer.map_err(Error::from)))
    }

    /// Waits out a `run` that is starting or stopping, and other commands, so no lock error is
    /// ever shown.
    pub async fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        loop {
            if let Some((state, _)) = &self.opened {
                let state = state.clone();
                let request = request.clone();
                let answer = blocking(move || request.answer_from(&state, &Vacuums::default()));
                return Ok(serde_json::from_value(answer.await?)?);
            }
            if let Some(response) = self.ask_running(request).await {
                return response;
            }
            // A directory that holds no pipeline gets no lock file.
            self.directory.manifest()?;
            match Lock::try_files(&self.directory)? {
                Some(lock) => self.opened = Some((Arc::new(self.open()?), lock)),
                None => tokio::time::sleep(LOCK_INTERVAL).await,
            }
        }
    }

    /// Gives a stage an order, and says whether a running process took it. While nothing runs it
    /// opens neither the journal nor the store.
    pub async fn order(&self, stage: Stage, order: Order) -> Result<bool> {
        let request = match order {
            Order::Run => Request::Resume(stage),
            Order::Pause => Request::Pause(stage),
            Order::Detach => Request::Detach(stage),
        };
        loop {
            if let Some(answer) = self.ask_running::<()>(&request).await {
                return answer.map(|()| true);
            }
            self.directory.manifest()?;
            match Lock::try_files(&self.directory)? {
                Some(_lock) => return self.directory.save_order(stage, order).map(|_| false),
                None => tokio::time::sleep(LOCK_INTERVAL).await,
            }
        }
    }

    /// Like `ask`, giving `show` the positions now and then while the answer takes its time.
    pub async fn ask_watching<T: DeserializeOwned>(
        &mut self,
        request: &Request,
        show: impl Fn(Positions),
    ) -> Result<T> {
        show(self.ask(&Request::Positions).await?);
        let running = Self::new(self.directory.clone());
        let opened = self.opened.as_ref().map(|(state, _)| state.clone());
        let mut answer = std::pin::pin!(self.ask(request));
        loop {
            if let Ok(answer) = tokio::time::timeout(PROGRESS_INTERVAL, &mut answer).await {
                return answer;
            }
            if let Some(state) = &opened {
                show(Positions::of(state));
            } else if let Some(Ok(positions)) = running.ask_running(&Request::Positions).await {
                show(positions);
            }
        }
    }

    /// Whether the last answer came from the directory, with nothing running.
    pub fn is_offline(&self) -> bool {
        self.opened.is_some()
    }

    fn open(&self) -> Result<OpenState> {
        let manifest = self.directory.manifest()?;
        let (journal, builder) = journal::recover(&self.directory.journal(), u64::MAX)?;
        let mut state = OpenState::open(
            &self.directory,
            &manifest,
            journal,
            builder.state(),
            Shutdown::default(),
        )?;
        if let (Some(replica), Some(store)) = (&mut state.replica, &self.writes_to) {
            replica.connect(store, &manifest.binding.id, None)?;
        }
        let reached = clog::catch_up(&mut state.clog.lock(), &state.journal)?;
        state.clog_progress.set(reached, reached);
        Ok(state)
    }
}
