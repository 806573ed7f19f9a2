//! How far a document store's readers see.

use std::path::{Path, PathBuf};

use crate::journal::{Checkpoint, Progress};
use crate::replica::format::v1;
use crate::replica::index::Placement;
use crate::runtime::files;
use crate::types::Result;

/// The checkpoint that applications see. For an external store it is also where a lost index would
/// resume, so it is kept in `shipped.json` and the journal is not trimmed past it.
pub struct Published {
    progress: Progress,
    path: PathBuf,
}

impl Published {
    /// Inline rows are visible as soon as they are `applied`, so they share that progress.
    pub fn open(placement: Placement, applied: &Progress, path: PathBuf) -> Result<Self> {
        let progress = match placement {
            Placement::Inline => applied.clone(),
            Placement::External => {
                let stored: Option<v1::Shipped> = files::load(&path, v1::VERSION)?;
                Progress::new(stored.map(Checkpoint::from).unwrap_or_default())
            }
        };
        Ok(Self { progress, path })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    /// Records that an external store durably has, and shows, all up to `checkpoint`.
    pub fn advance(&self, checkpoint: Checkpoint) -> Result<()> {
        if checkpoint != self.progress.durable() {
            files::save(&self.path, v1::VERSION, &v1::Shipped::from(checkpoint))?;
            self.progress.set(checkpoint, checkpoint);
        }
        Ok(())
    }
}
