//! How the feed stands to one destination: `destination.json`.

use std::collections::BTreeSet;
use std::path::Path;

use serde::Serialize;
use tracing::warn;

use super::debts::{Debts, Shortfall};
use crate::feed::format::attachment::{self as stored, VERSION};
use crate::feed::gate::Reached;
use crate::journal::Checkpoint;
use crate::row::TableOid;
use crate::runtime::files;
use crate::types::{Position, Result};

/// Stands for the place of a change of encoding until the feed knows its checkpoint.
pub(super) const UNTIL_RESUMED: Position = Position(u64::MAX);

/// A destination: a topic prefix in one cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Site {
    pub prefix: String,
    /// `None` until the feed has been there.
    pub cluster_id: Option<String>,
    /// Where the cluster was last found, and the properties of that time that are no secret.
    pub brokers: String,
    pub properties: Vec<String>,
}

/// A destination, and all that the feed knows of it besides its checkpoint, receipts and claims.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attachment {
    pub site: Site,
    /// Whose journal the checkpoint and the receipts point into.
    pub pipeline_id: String,
    pub standing: Standing,
    /// The flags that decide the bytes of keys and values.
    pub encoding: String,
    /// Records from before this may have another encoding.
    pub mixed_before: Position,
    pub debts: Debts,
    /// Its other files are still aside, and those in their place are another destination's.
    pub is_unpacking: bool,
}

/// Where the feed starts for a destination.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Standing {
    /// That is not decided yet.
    New,
    /// That is not decided yet, and its topics were fed from another journal.
    Heir(Inheritance),
    /// Here. The receipts and `feed.json` are from before that decision.
    Joined(Checkpoint),
    /// At its checkpoint, which is the journal's beginning if it has none.
    Attached,
}

/// What topics that were fed from another journal have. The default is that nothing is known.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Inheritance {
    /// They have every commit before this, and none of those is sent again. It must be `None`
    /// unless the new journal's LSNs continue the old one's.
    pub has: Option<Reached>,
    /// It must be `All` if the new journal begins after a commit that they lack.
    pub refill: Refill,
    /// As in `Attachment`, if it is known.
    pub encoding: Option<(String, Position)>,
}

/// The tables that are filled and swept.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Refill {
    #[default]
    All,
    Tables(BTreeSet<TableOid>),
}

/// What the present destination waits for. This is public JSON.
#[derive(Debug, Serialize)]
pub struct PendingFill {
    /// `None` once only sweeps are left.
    pub reason: Option<String>,
    pub tables_to_fill: usize,
    pub topics_to_sweep: Vec<String>,
}

impl std::fmt::Display for PendingFill {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (tables, topics) = (self.tables_to_fill, self.topics_to_sweep.len());
        write!(f, "{tables} tables to fill, {topics} topics to sweep")?;
        (self.reason.iter()).try_for_each(|reason| write!(f, ": {reason}"))
    }
}

impl Attachment {
    pub(super) fn load(path: &Path) -> Result<Option<Self>> {
        Ok(files::load::<stored::Attachment>(path, VERSION)?.map(Self::from))
    }

    pub(super) fn save(&self, path: &Path) -> Result<()> {
        files::save(path, VERSION, &stored::Attachment::from(self.clone()))
    }

    /// Takes note of the encoding that the topics got until now, and warns if that is another.
    pub(super) fn note_encoding(&mut self, before: &str, mixed_before: Position) {
        self.mixed_before = self.mixed_before.max(mixed_before);
        if before != self.encoding {
            warn!(
                "the topics under prefix {} have records written with {before}, and now get {}: \
                 consumers must read both, and a row may have two keys; to keep them apart, \
                 also pass another --topic-prefix, whose topics get every row (or a new \
                 --topic-name for each table, and run `pgwake backfill --all --to feed`)",
                self.site.prefix, self.encoding
            );
            self.mixed_before = UNTIL_RESUMED;
        }
    }

    /// Goes on from a checkpoint that another directory has `left` in Kafka.
    pub(super) fn take_over(&mut self, left: Option<Shortfall>) {
        self.standing = Standing::Attached;
        if let Some(left) = left {
            self.note_encoding(&left.encoding, left.mixed_before);
        }
    }

    pub(super) fn shortfall(&self, has_gap: bool) -> Shortfall {
        Shortfall {
            is_owed: has_gap || self.debts.is_owed(),
            encoding: self.encoding.clone(),
            mixed_before: self.mixed_before,
        }
    }

    pub fn pending(&self) -> Option<PendingFill> {
        let Debts { need, sweeps, .. } = &self.debts;
        let owed = sweeps.iter().filter(|(_, sweep)| !sweep.is_done);
        self.debts.is_owed().then(|| PendingFill {
            reason: need.as_ref().map(|need| need.reason.clone()),
            tables_to_fill: need.as_ref().map_or(0, |need| need.tables.len()),
            topics_to_sweep: owed.map(|(topic, _)| topic.clone()).collect(),
        })
    }
}
