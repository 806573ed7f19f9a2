//! Keeps the tables and masks of a first start until it has finished.
//!
//! A first start that is stopped or refused takes its manifest away again. If its flags went with
//! it, a plain `pgwake run` would then send every table, in clear.

use super::directory::{Directory, Manifest};
use crate::capture::Selection;
use crate::runtime::files;
use crate::types::{Error, Result};

const VERSION: u32 = 1;

/// What a first start is to follow: what is `given`, and what earlier ones gave beyond that. It is
/// durable on return. `unfinished` is the manifest of such a start, perhaps from another directory.
pub fn settle(
    directory: &Directory,
    given: &Selection,
    unfinished: Option<&Manifest>,
) -> Result<Selection> {
    let path = directory.selection();
    let saved: Selection = files::load(&path, VERSION)?.unwrap_or_default();
    // The file is never older than the manifest.
    let earlier = match unfinished {
        Some(manifest) => saved.after(&manifest.binding.selection()),
        None => saved,
    };
    let selection = given.after(&earlier);
    if !selection.is_empty() {
        files::save(&path, VERSION, &selection)?;
    }
    Ok(selection)
}

/// Adds to a refusal that it may be about something which was not given this time.
pub fn explain(directory: &Directory, error: Error) -> Error {
    let kept = format!(
        "an earlier start's tables and masks are kept; to do without them, delete {}",
        directory.selection().display()
    );
    let remedy = error
        .remedy
        .as_ref()
        .map_or(kept.clone(), |remedy| format!("{remedy} ({kept})"));
    error.remedy(remedy)
}

/// The manifest has them for good by now.
pub fn forget(directory: &Directory) -> Result<()> {
    files::remove(&directory.selection())
}
