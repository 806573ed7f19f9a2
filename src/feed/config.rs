//! The feed's settings as the pipeline gives them, joined to the loop and to a sink.

use std::path::PathBuf;

use super::context::{FeedContext, Pacing};
use super::encode::Publisher;
use super::refusals::Refusals;
use super::replay::Replay;
use super::sink::kafka;
use super::sink::{Delivery, SinkConfig};
use super::stage;
use super::style::Style;
use super::translate::Aborts;
use crate::journal::{Journal, Progress};
use crate::kafka::KafkaConfig;
use crate::runtime::Shutdown;
use crate::types::{Position, Result};

/// The live feed's settings.
pub struct Feed {
    pub sink: SinkConfig,
    pub style: Style,
    pub publisher: Publisher,
    pub refusals: Refusals,
    pub checkpoint_path: PathBuf,
    pub claims_path: PathBuf,
    /// The store, if old rows are to be taken from there.
    pub full_rows: Option<PathBuf>,
    /// Apply's progress in the version index, which `full_rows` waits for.
    pub applied: Option<Progress>,
    /// Only with the aborts topic.
    pub aborts: Option<Aborts>,
    pub until: Option<Position>,
}

impl Feed {
    /// The feed stage. It returns at `until`, at a shutdown, or with an error that will not pass.
    pub fn follow(
        &self,
        journal: &Journal,
        progress: &Progress,
        shutdown: &Shutdown,
    ) -> Result<()> {
        let feed = FeedContext {
            style: &self.style,
            publisher: &self.publisher,
            refusals: &self.refusals,
            checkpoint_path: &self.checkpoint_path,
            claims_path: &self.claims_path,
            full_rows: self.full_rows.as_deref(),
            applied: self.applied.as_ref(),
            aborts: self.aborts.as_ref(),
            until: self.until,
            pacing: Pacing::default(),
            journal,
            progress,
            shutdown,
        };
        stage::follow(feed, &*self.sink.connector(feed)?)
    }
}

impl Replay {
    /// Runs the replay into Kafka, and returns the number of records.
    pub fn to_kafka(
        &self,
        journal: &Journal,
        cluster: &KafkaConfig,
        delivery: &Delivery,
        shutdown: &Shutdown,
    ) -> Result<u64> {
        let prefix = &self.style.topic_prefix;
        let mut destination = kafka::replay_destination(cluster, delivery, prefix, shutdown)?;
        self.run(journal, &mut destination, shutdown)
    }
}
