//! A new journal in the same directory.

use super::kinship::Present;
use crate::datadir::{DataDir, Manifest};
use crate::journal::JournalState;
use crate::settings::Config;
use crate::types::{Error, Result};

/// A journal that cannot go on.
pub struct Unfit<'a> {
    pub cause: &'a str,
    pub journal: Option<&'a JournalState>,
    pub present: &'a Present,
    pub former_slot: Option<String>,
}

pub async fn decide(
    _: &DataDir,
    _: &Manifest,
    _: Manifest,
    unfit: Unfit<'_>,
    _: &Config,
) -> Result<()> {
    let _ = (unfit.journal, unfit.present, unfit.former_slot);
    Err(Error::diverged(unfit.cause)
        .remedy("follow it from a new --dir, with new topics; this one can still be queried"))
}
