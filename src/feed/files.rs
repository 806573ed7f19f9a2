//! The feed's own files, whatever its sink: `feed.json` and `topics.json`.

use std::path::Path;

use super::format::v1::{self, VERSION};
use super::topic::Claims;
use crate::journal::Checkpoint;
use crate::runtime::files;
use crate::types::Result;

/// The checkpoint in `feed.json`, which is the journal's start if there is no such file.
pub fn load_checkpoint(path: &Path) -> Result<Checkpoint> {
    let stored: Option<v1::Checkpoint> = files::load(path, VERSION)?;
    Ok(stored.map(Checkpoint::from).unwrap_or_default())
}

pub fn save_checkpoint(path: &Path, checkpoint: Checkpoint) -> Result<()> {
    files::save(path, VERSION, &v1::Checkpoint::from(checkpoint))
}

pub fn load_claims(path: &Path) -> Result<Claims> {
    let stored: Option<v1::Claims> = files::load(path, VERSION)?;
    Ok(stored.map(Claims::from).unwrap_or_default())
}

pub fn save_claims(path: &Path, claims: &Claims) -> Result<()> {
    files::save(path, VERSION, &v1::Claims::from(claims.clone()))
}
