//! What the feed's loop and its sink both work with.

use std::path::Path;
use std::time::Duration;

use super::encode::Publisher;
use super::previous::Previous;
use super::refusals::Refusals;
use super::style::Style;
use super::topic::Claims;
use super::translate::{Aborts, Translator};
use crate::journal::{Journal, Progress};
use crate::runtime::Shutdown;
use crate::types::{Position, Result};

/// One run of the live feed, apart from its sink. The settings are those of `Feed`.
#[derive(Clone, Copy)]
pub struct FeedContext<'a> {
    pub style: &'a Style,
    pub publisher: &'a Publisher,
    pub refusals: &'a Refusals,
    pub checkpoint_path: &'a Path,
    pub claims_path: &'a Path,
    pub full_rows: Option<&'a Path>,
    pub applied: Option<&'a Progress>,
    pub aborts: Option<&'a Aborts>,
    pub until: Option<Position>,
    pub pacing: Pacing,
    pub journal: &'a Journal,
    /// The feed's own. Its durable checkpoint is the one that was last saved.
    pub progress: &'a Progress,
    pub shutdown: &'a Shutdown,
}

impl FeedContext<'_> {
    pub fn translator(&self, claims: Claims) -> Result<Translator> {
        let open = |store| Previous::new(store, self.applied.cloned());
        let previous = self.full_rows.map(open).transpose()?;
        Ok(Translator::new(
            self.style,
            self.publisher,
            claims,
            previous,
            self.refusals.clone(),
        ))
    }
}

/// How much the feed gathers into one commit, and how often it saves its checkpoint.
#[derive(Clone, Copy)]
pub struct Pacing {
    /// With a backlog, Postgres transactions are gathered for this long into one commit.
    pub commit_interval: Duration,
    /// One Postgres transaction is split after this much.
    pub split_bytes: usize,
    /// On a slow link it is split after this long. Otherwise the sink's transaction would time
    /// out, and be retried for ever.
    pub split_after: Duration,
    pub save_interval: Duration,
    /// Replaces `save_interval` while the sink commits the checkpoint with its records. The file's
    /// fsyncs would only delay those.
    pub busy_save_interval: Duration,
    /// How long it goes on after a shutdown, at most.
    pub drain: Duration,
}

impl Default for Pacing {
    fn default() -> Self {
        Self {
            commit_interval: Duration::from_millis(250),
            split_bytes: 32 << 20,
            split_after: Duration::from_secs(10),
            save_interval: Duration::from_millis(100),
            busy_save_interval: Duration::from_secs(2),
            drain: Duration::from_secs(1),
        }
    }
}
