//! Small files that must survive power loss whole.

use std::fs::{self, DirBuilder, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::types::{Component, Context, Error, Result};

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    value: T,
}

/// A JSON object with a `version` field beside the value's own.
pub fn to_versioned_json<T: Serialize>(version: u32, value: &T) -> Result<Vec<u8>> {
    Ok(serde_json::to_vec(&Versioned { version, value })?)
}

/// Checks the version first: a newer format may not parse as `T` at all.
pub fn from_versioned_json<T: DeserializeOwned>(
    what: &str,
    version: u32,
    bytes: &[u8],
) -> Result<T> {
    let damaged = |error| {
        Error::corrupt(
            Component::Metadata,
            format!("{what}: malformed JSON: {error}"),
        )
    };
    let found: Versioned<serde_json::Value> = serde_json::from_slice(bytes).map_err(damaged)?;
    Error::check_version(what, found.version, version)?;
    serde_json::from_value(found.value).map_err(damaged)
}

/// Replaces the file in one step: a crash leaves the old value or the new.
pub fn save<T: Serialize>(path: &Path, version: u32, value: &T) -> Result<()> {
    let staging = path.with_extension("new");
    let write = || -> Result<()> {
        let mut file = File::create(&staging)?;
        file.write_all(&to_versioned_json(version, value)?)?;
        file.sync_all()?;
        fs::rename(&staging, path)?;
        sync_parent(path)
    };
    write().context(|| format!("cannot write {}", path.display()))
}

pub fn load<T: DeserializeOwned>(path: &Path, version: u32) -> Result<Option<T>> {
    match fs::read(path) {
        Ok(bytes) => from_versioned_json(&path.display().to_string(), version, &bytes).map(Some),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error).context(|| format!("cannot read {}", path.display())),
    }
}

/// Makes the creation, renaming or removal of `path` durable.
pub fn sync_parent(path: &Path) -> Result<()> {
    let parent = path
        .parent()
        .filter(|parent| !parent.as_os_str().is_empty());
    Ok(File::open(parent.unwrap_or(Path::new(".")))?.sync_all()?)
}

/// Makes a folder and all that is in it durable. Its owner may remove files meanwhile.
pub fn sync_tree(path: &Path) -> Result<()> {
    if path.is_dir() {
        path.read_dir()?
            .try_for_each(|entry| sync_tree(&entry?.path()))?;
    }
    match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        opened => opened
            .and_then(|file| file.sync_all())
            .context(|| path.display()),
    }
}

/// Creates a directory that only its owner can enter: it will hold users' rows.
pub fn create_directory(path: &Path) -> Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
    created.context(|| format!("cannot create {}", path.display()))?;
    sync_parent(path)
}

/// Removes a file or a tree, if it is there.
pub fn remove(path: &Path) -> Result<()> {
    let removed = if path.is_dir() {
        fs::remove_dir_all(path)
    } else {
        fs::remove_file(path)
    };
    match removed {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        other => other.context(|| format!("cannot remove {}", path.display())),
    }
}

pub fn free_bytes(path: &Path) -> Result<u64> {
    let disk = rustix::fs::statvfs(path).map_err(std::io::Error::from)?;
    Ok(disk.f_bavail.saturating_mul(disk.f_frsize))
}
