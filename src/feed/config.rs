//! Everything that the live feed is told.

use std::path::{Path, PathBuf};

use super::delivery::{Delivery, Guarantee};
use super::encode::{Claims, Encoder, Publisher, Style};
use super::owner::{CHECKPOINT_KEY, Owner};
use super::previous::Previous;
use super::transaction::{Aborts, Encoding};
use crate::journal::{Checkpoint, JournalTopic};
use crate::kafka::KafkaConfig;
use crate::runtime::files;
use crate::types::{Position, Result};

pub(super) const CHECKPOINT_VERSION: u32 = 1;

pub struct Feed {
    pub cluster: KafkaConfig,
    pub style: Style,
    pub delivery: Delivery,
    pub publisher: Publisher,
    pub owner: Owner,
    pub checkpoint_path: PathBuf,
    pub claims_path: PathBuf,
    pub receipts_path: PathBuf,
    /// The store, if old rows are to be taken from there.
    pub full_rows: Option<PathBuf>,
    pub aborts: Option<Aborts>,
    /// Such a journal outlives this directory, so the checkpoint and the receipts go to Kafka too.
    pub journal_topic: Option<JournalTopic>,
    pub until: Option<Position>,
}

pub fn load_checkpoint(path: &Path) -> Result<Checkpoint> {
    Ok(files::load(path, CHECKPOINT_VERSION)?.unwrap_or_default())
}

impl Feed {
    pub(super) fn is_exactly_once(&self) -> bool {
        self.delivery.delivery == Guarantee::ExactlyOnce
    }

    pub(super) fn is_shared(&self) -> bool {
        self.journal_topic.is_some()
    }

    /// In the state topic. Another journal may have had the same prefix.
    pub(super) fn checkpoint_key(&self) -> String {
        format!("{CHECKPOINT_KEY}{}", self.publisher.pipeline_id)
    }

    pub(super) fn receipts_key(&self) -> String {
        format!("receipts {}", self.publisher.pipeline_id)
    }

    /// The settings that decide a record's key, and the key's partition.
    pub(super) fn key_layout(&self) -> String {
        let Style {
            format,
            decimal_mode,
            ..
        } = &self.style;
        format!("{format:?} {decimal_mode:?} {}", self.cluster.partitioner())
    }

    pub(super) fn load_claims(&self) -> Result<Claims> {
        Ok(files::load(&self.claims_path, CHECKPOINT_VERSION)?.unwrap_or_default())
    }

    pub(super) fn encoding(&self, claims: Claims) -> Result<Encoding> {
        let encoder = Encoder::new(self.style.clone(), &self.publisher, claims);
        Ok(Encoding {
            encoder,
            previous: self.full_rows.as_deref().map(Previous::new).transpose()?,
        })
    }
}
