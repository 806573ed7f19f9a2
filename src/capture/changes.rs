//! What later runs have changed of a pipeline's tables, publication and masks.
//!
//! Postgres decodes a change with the catalog of its time, and fails if the publication did not
//! exist then. So the stream keeps the former one until every older transaction has ended:
//!
//! ```text
//! start: B exists, take xid 90     mark with xmin 88     mark with xmin 95
//! stream ──── through A ─────────────────────────────────┤├──── through B ────
//!                                                          the first poll, and B's backfills
//! ```

use std::collections::{BTreeMap, BTreeSet};

use crate::journal::{JournalState, MaskStamp};
use crate::row::TableOid;
use crate::types::Xid;

/// The part of a binding that its first start leaves empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    /// Counts the runs that changed something. Of two directories, it tells which knows more.
    pub revision: u32,
    /// Tables that an earlier list or publication had, and the present one lacks.
    pub removed: BTreeSet<TableOid>,
    pub former: Option<FormerPublication>,
    /// pgwake's own former publications, each with its OID. They are dropped once the stream is
    /// past them.
    pub obsolete: BTreeMap<String, u32>,
    /// The first start's masks, once they have changed. A journal that names no masks has these.
    pub first_masks: Option<Vec<MaskStamp>>,
}

/// The publication that was followed before the present one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FormerPublication {
    pub name: String,
    /// Taken once the present one existed.
    pub until: Xid,
    /// The tables that both send alike, each with `Fingerprint::place` in the present one. The
    /// stream leaves the others out meanwhile.
    pub shared: BTreeMap<TableOid, u64>,
}

impl Changes {
    /// For another cluster, in which those OIDs may be other publications'.
    pub fn forget_publications(&mut self) {
        self.former = None;
        self.obsolete.clear();
    }
}

impl FormerPublication {
    /// Whether the stream may yet bring a change from before the present publication.
    pub fn is_needed(&self, state: &JournalState) -> bool {
        state.mark.xmin <= self.until
    }
}
