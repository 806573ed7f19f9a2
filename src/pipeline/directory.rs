//! The data directory: what is where, who may use it, and what it remembers.

use std::collections::BTreeMap;
use std::fs::{DirEntry, File, Permissions, TryLockError};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::capture::SourceBinding;
use crate::feed::{Owner, Publisher};
use crate::runtime::files;
use crate::types::{Context, Error, Result};

const MANIFEST_VERSION: u32 = 1;

/// Settings by the name of their flag, as they were typed.
pub type Settings = BTreeMap<String, Vec<String>>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Manifest {
    #[serde(rename = "origin")]
    pub binding: SourceBinding,
    /// The last run's settings, less every secret.
    pub settings: Settings,
    /// The topic that holds the journal, if Kafka does.
    pub journal_topic: Option<String>,
    pub has_capture: bool,
    pub has_store: bool,
    pub has_feed: bool,
    /// The store keeps old rows for the feed, which therefore pins the horizon.
    pub full_rows: bool,
    pub phase: Phase,
    /// Why the last run ended, if it was a fault.
    pub halt: Option<super::control::WireError>,
}

impl Manifest {
    pub fn owner(&self) -> Owner {
        owner_of(&self.binding)
    }

    /// That of the last run.
    pub fn topic_prefix(&self) -> String {
        self.settings
            .get("topic-prefix")
            .map_or("pgwake".into(), |values| values.concat())
    }

    pub fn publisher(&self) -> Publisher {
        Publisher {
            database: self.binding.identity.database.clone(),
            pipeline_id: self.binding.id.clone(),
        }
    }
}

/// The pipeline as it is known in Kafka.
pub fn owner_of(binding: &SourceBinding) -> Owner {
    Owner {
        pipeline_id: binding.id.clone(),
        system: binding.identity.system.clone(),
        database: binding.identity.database.clone(),
        slot: binding.slot.clone(),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    /// The slot may exist, perhaps still held by this process on the source.
    Copying {
        source_pid: i32,
    },
    Following,
    Dropped,
}

impl Phase {
    pub fn is_copying(self) -> bool {
        matches!(self, Self::Copying { .. })
    }
}

#[derive(Clone, Debug)]
pub struct Directory(pub PathBuf);

/// Held until it is dropped, or the process ends in any way.
pub struct Lock {
    _file: File,
}

impl Directory {
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Makes it the owner's alone. One that holds other things too keeps its mode, and only our files are private.
    pub fn create(&self) -> Result<()> {
        rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o077));
        files::create_directory(&self.0)?;
        let is_expected = |entry: DirEntry| {
            entry.file_name() == "pgwake.toml" || entry.file_name() == "lost+found"
        };
        if self
            .0
            .read_dir()
            .context(|| self.0.display())?
            .flatten()
            .all(is_expected)
        {
            // A mounted volume may be another user's; `doctor` says so.
            let _ = std::fs::set_permissions(&self.0, Permissions::from_mode(0o700));
        }
        Ok(())
    }

    pub fn journal(&self) -> PathBuf {
        self.0.join("journal")
    }

    pub fn clog(&self) -> PathBuf {
        self.0.join("clog")
    }

    pub fn store(&self) -> PathBuf {
        self.0.join("store.sqlite")
    }

    pub fn feed_checkpoint(&self) -> PathBuf {
        self.0.join("feed.json")
    }

    pub fn feed_claims(&self) -> PathBuf {
        self.0.join("topics.json")
    }

    /// What the feed has written to each topic, and what Kafka has lost of it.
    pub fn feed_receipts(&self) -> PathBuf {
        self.0.join("receipts.json")
    }

    /// How far a store in OpenSearch is.
    pub fn shipped_checkpoint(&self) -> PathBuf {
        self.0.join("shipped.json")
    }

    /// The result of the last scheduled verification.
    pub fn verified(&self) -> PathBuf {
        self.0.join("verified.json")
    }

    /// The tables and masks of a first start that has not finished. It outlives `discard`.
    pub fn selection(&self) -> PathBuf {
        self.0.join("selection.json")
    }

    pub fn pins(&self) -> PathBuf {
        self.0.join("pins")
    }

    fn manifest_path(&self) -> PathBuf {
        self.0.join("manifest.json")
    }

    pub fn find_manifest(&self) -> Result<Option<Manifest>> {
        files::load(&self.manifest_path(), MANIFEST_VERSION)
    }

    pub fn manifest(&self) -> Result<Manifest> {
        self.find_manifest()?.ok_or_else(|| {
            Error::halt(format!("{} holds no pipeline", self.0.display())).remedy(
                "start one with `pgwake run --source URL`, or point --dir at an existing one",
            )
        })
    }

    pub fn save_manifest(&self, manifest: &Manifest) -> Result<()> {
        files::save(&self.manifest_path(), MANIFEST_VERSION, manifest)
    }

    pub fn change_manifest(&self, change: impl FnOnce(&mut Manifest)) -> Result<()> {
        let mut manifest = self.manifest()?;
        change(&mut manifest);
        self.save_manifest(&manifest)
    }

    /// What a pipeline leaves in the directory, beside its manifest.
    pub fn contents(&self) -> [PathBuf; 9] {
        let sqlite = |suffix: &str| self.0.join(format!("store.sqlite{suffix}"));
        [
            self.journal(),
            self.clog(),
            sqlite("-wal"),
            sqlite("-shm"),
            self.store(),
            self.feed_checkpoint(),
            self.feed_claims(),
            self.feed_receipts(),
            self.shipped_checkpoint(),
        ]
    }

    /// Throws away a first start that did not finish. The manifest goes last, so a crash here is tried again.
    pub fn discard(&self) -> Result<()> {
        self.contents()
            .iter()
            .try_for_each(|path| files::remove(path))?;
        files::sync_parent(&self.manifest_path())?;
        files::remove(&self.manifest_path())
    }

    /// Held by `run` for its whole life.
    pub fn try_lock_run(&self) -> Result<Option<Lock>> {
        self.try_lock("run.lock")
    }

    /// Held by whoever has the journal and the clog open: `run`, or a command while nothing runs.
    pub fn try_lock_files(&self) -> Result<Option<Lock>> {
        self.try_lock("files.lock")
    }

    fn try_lock(&self, name: &str) -> Result<Option<Lock>> {
        let path = self.0.join(name);
        let file = File::options()
            .append(true)
            .create(true)
            .open(&path)
            .context(|| path.display())?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Lock { _file: file })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error).context(|| path.display()),
        }
    }
}
