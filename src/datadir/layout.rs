//! The files of a data directory.

use std::fmt;
use std::fs::{DirEntry, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::format::{v1, v2};
use super::manifest::{EarlierStart, Manifest};
use crate::dead_letter;
use crate::feed::Destinations;
use crate::replica::StoreFiles;
use crate::runtime::files;
use crate::types::{Context, Error, Result};

/// The path of a data directory, which may not exist yet.
#[derive(Clone, Debug)]
pub struct DataDir(pub PathBuf);

impl fmt::Display for DataDir {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.display().fmt(f)
    }
}

impl DataDir {
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Makes it the owner's alone. One that holds other things too keeps its mode, and only our
    /// files are private.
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

    pub fn stores(&self) -> StoreFiles {
        StoreFiles::new(&self.0)
    }

    /// The file of the store that apply writes.
    pub fn store(&self) -> PathBuf {
        self.stores().current().index()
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

    /// Whose those three files are, and the same of the feed's other destinations.
    pub fn destinations(&self) -> Destinations {
        Destinations {
            attachment: self.0.join("destination.json"),
            checkpoint: self.feed_checkpoint(),
            receipts: self.feed_receipts(),
            claims: self.feed_claims(),
            aside: self.0.join("destinations"),
        }
    }

    /// How far a store in OpenSearch is.
    pub fn shipped_checkpoint(&self) -> PathBuf {
        self.stores().current().shipped()
    }

    /// The result of the last scheduled verification.
    pub fn verified(&self) -> PathBuf {
        self.0.join("verified.json")
    }

    /// The tables and masks of a first start that has not finished. It outlives `discard`.
    pub fn selection(&self) -> PathBuf {
        self.0.join("selection.json")
    }

    /// The stages that are paused or detached.
    pub fn stage_orders(&self) -> PathBuf {
        self.0.join("stages.json")
    }

    /// It outlives `discard`, so that a first copy can be told to skip the row that ended it.
    pub fn dead_letters(&self) -> PathBuf {
        self.0.join(dead_letter::FILE_NAME)
    }

    pub fn pins(&self) -> PathBuf {
        self.0.join("pins")
    }

    /// Where the journal before this number is set aside, as a dropped pipeline.
    pub fn past(&self, number: u32) -> Self {
        Self(self.0.join("past").join(number.to_string()))
    }

    /// What `rebuild --into` makes has none.
    pub fn has_journal(&self) -> bool {
        (self.journal().read_dir()).is_ok_and(|mut segments| segments.next().is_some())
    }

    fn manifest_path(&self) -> PathBuf {
        self.0.join("manifest.json")
    }

    pub fn find_manifest(&self) -> Result<Option<Manifest>> {
        let stored: Option<v2::Manifest> = files::load(&self.manifest_path(), v2::VERSION)?;
        Ok(stored.map(Manifest::from))
    }

    pub fn manifest(&self) -> Result<Manifest> {
        self.find_manifest()?.ok_or_else(|| {
            Error::not_found(format!("{} holds no pipeline", self.0.display())).remedy(
                "start one with `pgwake run --source URL`, or point --dir at an existing one",
            )
        })
    }

    pub fn save_manifest(&self, manifest: &Manifest) -> Result<()> {
        let stored = v2::Manifest::from(manifest.clone());
        files::save(&self.manifest_path(), v2::VERSION, &stored)
    }

    pub fn change_manifest(&self, change: impl FnOnce(&mut Manifest)) -> Result<()> {
        let mut manifest = self.manifest()?;
        change(&mut manifest);
        self.save_manifest(&manifest)
    }

    /// An empty one if there was none.
    pub fn earlier_start(&self) -> Result<EarlierStart> {
        let stored: Option<v2::EarlierStart> = files::load(&self.selection(), v1::VERSION)?;
        Ok(stored.map(EarlierStart::from).unwrap_or_default())
    }

    pub fn save_earlier_start(&self, start: EarlierStart) -> Result<()> {
        if start.selection.is_empty() && start.binding.is_none() {
            return Ok(());
        }
        files::save(
            &self.selection(),
            v1::VERSION,
            &v2::EarlierStart::from(start),
        )
    }

    /// For when the manifest has it for good.
    pub fn forget_earlier_start(&self) -> Result<()> {
        files::remove(&self.selection())
    }

    /// Refuses a directory with no manifest that still has a pipeline's files.
    pub fn check_is_empty(&self) -> Result<()> {
        let Some(path) = self.contents().into_iter().find(|path| path.exists()) else {
            return Ok(());
        };
        let cause = format!("{} exists, with no manifest.json beside it", path.display());
        Err(Error::precondition(cause).remedy("restore the manifest, or use another --dir"))
    }

    /// What a pipeline leaves in the directory, beside its manifest.
    fn contents(&self) -> Vec<PathBuf> {
        let mut contents = vec![
            self.journal(),
            self.clog(),
            self.feed_checkpoint(),
            self.feed_claims(),
            self.feed_receipts(),
            self.destinations().attachment,
        ];
        contents.extend(self.stores().contents());
        contents
    }

    /// Throws away a first start that did not finish, but for what it was asked. The manifest goes
    /// last, so a crash here is tried again.
    pub fn discard(&self) -> Result<()> {
        let mut manifest = self.manifest()?;
        // The file stays the truth for those.
        for name in manifest.settings_file.iter().flat_map(|file| &file.names) {
            manifest.settings.remove(name);
        }
        // The manifest may be from another directory.
        let selection = (self.earlier_start()?.selection).after(&manifest.binding.selection());
        self.save_earlier_start(EarlierStart {
            selection,
            binding: Some(manifest.binding),
            settings: manifest.settings,
        })?;
        self.contents()
            .iter()
            .try_for_each(|path| files::remove(path))?;
        files::remove(&self.stage_orders())?;
        files::sync_parent(&self.manifest_path())?;
        files::remove(&self.manifest_path())
    }
}
