//! Readers in other processes hold the horizon back with a locked file each. The lock ends with its
//! process.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use super::layout::DataDir;
use crate::replica::vacuum::{Hold, Holder};
use crate::runtime::files;
use crate::types::{Position, Result};

/// One reader's hold on the horizon. A reader that cannot write the directory goes without: it is
/// then refused rather than answered wrongly.
pub struct Pin(Option<(File, PathBuf)>);

impl Pin {
    /// The horizon stands still from here on.
    pub fn new(directory: &DataDir, command: &str) -> Self {
        let create = || -> Result<(File, PathBuf)> {
            files::create_directory(&directory.pins())?;
            // Locked before it has its name, or it could be taken for a dead reader's.
            let (file, staging) = tempfile::Builder::new()
                .prefix(".")
                .tempfile_in(directory.pins())?
                .into_parts();
            file.lock()?;
            let path = directory.pins().join(format!(
                "{command}-{}-{:08x}",
                std::process::id(),
                fastrand::u32(..)
            ));
            staging.persist(&path).map_err(|error| error.error)?;
            Ok((file, path))
        };
        Self(create().ok())
    }

    /// Lets the horizon come up to `position`.
    pub fn advance(&self, position: Position) {
        if let Some((file, _)) = &self.0 {
            let _ = file.write_all_at(&position.0.to_le_bytes(), 0);
        }
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        if let Some((_, path)) = &self.0 {
            let _ = fs::remove_file(path);
        }
    }
}

/// The pins of the readers that are alive.
pub fn holds(directory: &DataDir) -> Vec<Hold> {
    let read = |path: PathBuf| {
        let mut name = path.file_name()?.to_str()?.split('-');
        let holder = Holder::Reader {
            command: name.next()?.into(),
            pid: name.next()?.parse().ok()?,
        };
        let (file, mut bytes) = (File::open(&path).ok()?, [0; 8]);
        if !matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)) {
            let _ = fs::remove_file(&path);
            return None;
        }
        let _ = file.read_exact_at(&mut bytes, 0);
        Some(Hold {
            holder,
            position: Position(u64::from_le_bytes(bytes)),
        })
    };
    fs::read_dir(directory.pins())
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| read(entry.path()))
        .collect()
}
