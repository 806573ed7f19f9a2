//! What version 2 adds to a binding: its patterns, and what later runs have changed. It has lists
//! for some maps, because serde cannot read numeric keys through `flatten`.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::v1::Treatment;
use crate::capture;
use crate::journal::format::v2::MaskStamp;
use crate::row::TableOid;
use crate::types::{Error, Xid};

/// It is left out for a binding that version 1 can hold.
#[derive(Serialize, Deserialize)]
pub struct Scope {
    pub patterns: Patterns,
    /// One for each of version 1's masks, and then one for each mask by pattern.
    pub mask_revisions: Vec<u32>,
    pub revision: u32,
    pub removed: BTreeSet<TableOid>,
    pub former: Option<FormerPublication>,
    pub obsolete: BTreeMap<String, u32>,
    pub first_masks: Option<Vec<MaskStamp>>,
}

/// The patterns for tables and for masks.
#[derive(Serialize, Deserialize)]
pub struct Patterns {
    pub include: Vec<Pattern>,
    pub exclude: Vec<Pattern>,
    pub masks: Vec<(Pattern, Treatment)>,
}

/// A regular expression, as its text. One that does not compile makes its file damaged.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Pattern(pub capture::Pattern);

impl TryFrom<String> for Pattern {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse().map(Self)
    }
}

impl From<Pattern> for String {
    fn from(pattern: Pattern) -> Self {
        pattern.0.as_str().into()
    }
}

/// A stored [`crate::capture::FormerPublication`].
#[derive(Serialize, Deserialize)]
pub struct FormerPublication {
    pub name: String,
    pub until: Xid,
    pub shared: Vec<(TableOid, u64)>,
}
