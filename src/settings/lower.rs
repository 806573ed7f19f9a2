//! The layers under flags and variables: the settings file, and the directory's last run.
//!
//! The last run's values make a plain `pgwake run` work. Those that came from a file stay that
//! file's, so one that is deleted there is forgotten too.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::file;
use crate::datadir::{DataDir, SettingValues, SettingsFile};
use crate::types::{Context, Result};

/// Which settings a command goes by.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tense {
    /// Those that the next `run` would have.
    Next,
    /// Those of the pipeline as it is. It has not seen a deletion from its file yet.
    Present,
}

/// What the two layers hold.
#[derive(Default)]
pub struct Lower {
    /// The file that was read, by its absolute path.
    pub path: Option<PathBuf>,
    pub in_file: SettingValues,
    /// Less what is `forgotten`.
    pub last_run: SettingValues,
    /// The settings that were deleted from the file, or that `--unset` names.
    pub forgotten: BTreeSet<String>,
    /// The last run's file, if it is missing and no other has taken its place.
    pub missing: Option<SettingsFile>,
    pub warnings: Vec<String>,
}

impl Lower {
    /// `named` is `--config`.
    pub fn read(directory: &DataDir, named: Option<&Path>, tense: Tense) -> Result<Self> {
        let (last_run, last_file) = match directory.find_manifest()? {
            Some(manifest) => (manifest.settings, manifest.settings_file),
            None => (directory.earlier_start()?.settings, None),
        };
        let last_file = last_file.filter(|_| tense == Tense::Next);
        let mut lower = Self {
            last_run,
            ..Self::default()
        };
        let kept = (last_file.as_ref()).filter(|last| last.path.exists());
        let found = lower.find(directory, named);
        if let Some(path) = found.or(kept.map(|last| last.path.clone())) {
            lower.in_file = file::read(&path)?;
            lower.path = Some(std::path::absolute(&path).context(|| path.display())?);
        }
        let is_another = |last: &SettingsFile, read: &Path| {
            last.path.exists() && last.path.canonicalize().ok() != read.canonicalize().ok()
        };
        match (last_file, &lower.path) {
            (Some(last), None) => {
                let path = last.path.display();
                let warning = format!("{path} is gone, so its settings stay as they last were");
                lower.warnings.push(warning);
                lower.missing = Some(last);
            }
            // One that has only moved is still the same file.
            (Some(last), Some(read)) if !is_another(&last, read) => {
                let deleted = last.names.into_iter();
                let deleted = deleted.filter(|name| !lower.in_file.contains_key(name));
                lower.forget(Vec::from_iter(deleted));
            }
            _ => {}
        }
        Ok(lower)
    }

    fn find(&mut self, directory: &DataDir, named: Option<&Path>) -> Option<PathBuf> {
        if let Some(named) = named {
            return Some(named.into());
        }
        let usual = [directory.path().join(file::NAME), file::NAME.into()];
        let mut found: Vec<PathBuf> = usual.into_iter().filter(|path| path.exists()).collect();
        found.dedup_by_key(|path| path.canonicalize().ok());
        if let [read, ignored] = &found[..] {
            let (read, ignored) = (read.display(), ignored.display());
            let warning = format!("./{ignored} is ignored, since {read} comes first");
            self.warnings.push(warning);
        }
        found.into_iter().next()
    }

    pub fn forget(&mut self, names: impl IntoIterator<Item = String>) {
        for name in names {
            self.last_run.remove(&name);
            self.forgotten.insert(name);
        }
    }

    /// Both layers as one.
    pub fn values(&self) -> SettingValues {
        let mut values = self.last_run.clone();
        values.extend(self.in_file.clone());
        values
    }
}
