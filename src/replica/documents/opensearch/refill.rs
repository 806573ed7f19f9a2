//! Fills a table's new index from its old one, in steps between the rounds.
//!
//! From the round that starts a fill, each write of the table goes to both indexes. A step copies
//! the next older versions, in the order of their ids. Steps and rounds never overlap, so a write
//! to an older version is one of two things:
//!
//! ```text
//! before the copy    the new index lacks the document; the copy brings the write with it
//! after the copy     both documents take it
//! ```
//!
//! A copy is itself a write, with the number of the latest that its document has had. So it can be
//! repeated, as it is after a kill, and one that comes late is turned away like any other.
//! After a lost version index, `restore` takes both indexes back to the recorded state.
//!
//! Once all is copied, a round refreshes the new index and records it as the serving one. From then
//! on the old one gets no write, and so goes on showing what its filter did until the aliases move.
//! It is deleted a little later, when the searches that began on it are over.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::Value;

use super::bulk::{self, Destinations, Item};
use super::cluster::OpenSearch;
use super::indexes::Indexes;
use super::names::IndexId;
use super::plan::{Fill, Plans, is_written, serving};
use super::state::State;
use super::{culprit, search};
use crate::replica::documents::published::{RefillPhase, RefillStatus};
use crate::replica::format::v1::{Meta, WriteKind};
use crate::replica::index::{IndexHandle, Queued, Snapshot, Write};
use crate::replica::mvcc::{Table, TableId};
use crate::row::members;
use crate::runtime::failpoint;
use crate::types::Result;

/// A wave is this many versions, or fewer if their rows come to more than these bytes.
const WAVE_VERSIONS: usize = 2000;
const WAVE_BYTES: i64 = 1 << 20;
/// An old index outlives its aliases by ten times `--index-refresh`, within these limits.
const GRACE_MIN: Duration = Duration::from_secs(1);
const GRACE_MAX: Duration = Duration::from_secs(10);

/// One step of one table's fill.
pub struct Step<'a> {
    pub cluster: &'a OpenSearch,
    pub index: &'a IndexHandle,
    pub indexes: &'a Indexes,
    /// It knows each version's shape and size, and which documents are pgwake's.
    pub snapshot: &'a Snapshot,
    pub table: &'a Table,
    /// The serving index, refreshed since the versions that are to be copied were shipped.
    pub source: &'a str,
    /// No wave is begun after this, but for the first.
    pub deadline: Instant,
}

/// What a step has done.
pub struct Stepped {
    pub fill: Fill,
    /// A document could not be read, and was left out.
    pub is_damaged: bool,
}

impl Step<'_> {
    pub fn run(&self, fill: &Fill) -> Result<Stepped> {
        let mut destinations = Destinations::of_fill(self.indexes, self.table, fill)?;
        let mut stepped = Stepped {
            fill: fill.clone(),
            is_damaged: false,
        };
        let mut next_wave = || -> Result<Vec<Item>> {
            let mut wave = Vec::new();
            while wave.is_empty() && !stepped.fill.is_complete() {
                if stepped.fill.after > fill.after && Instant::now() >= self.deadline {
                    break;
                }
                wave = self.read(&mut stepped)?;
                failpoint::hold("refill-read");
            }
            destinations.items(wave)
        };
        let names = BTreeMap::from([(self.table.id, self.table.name().to_string())]);
        let send = |items: &[Item]| bulk::send(&self.cluster.client, items, &names);
        culprit::overlap(self.index, &mut next_wave, &send)?;
        failpoint::hold("refill-sent");
        Ok(stepped)
    }

    /// The next documents as writes. It lists them first, so that their size is known beforehand.
    fn read(&self, stepped: &mut Stepped) -> Result<Vec<Queued>> {
        let fill = &mut stepped.fill;
        let listed = search::ids(
            self.cluster,
            self.source,
            fill.after,
            fill.end,
            WAVE_VERSIONS,
        )?;
        if listed.is_empty() {
            fill.after = fill.end;
        }
        let mut wanted = BTreeSet::new();
        let mut bytes = 0;
        for id in listed {
            if bytes >= WAVE_BYTES {
                break;
            }
            fill.after = id;
            match self.snapshot.row_bytes(id)? {
                Some(size) => {
                    bytes += size;
                    wanted.insert(id);
                }
                // It is a stray, or its removal is on the way.
                None => fill.is_removing = true,
            }
        }
        fill.done += wanted.len() as u64;
        let mut copies = Vec::new();
        for stored in search::stored(self.cluster, self.source, &wanted)? {
            let copy = copy_of(self.table.id, stored);
            stepped.is_damaged |= copy.is_none();
            copies.extend(copy);
        }
        Ok(copies)
    }
}

/// The write that creates this document, or brings an older copy up to it.
fn copy_of(table: TableId, mut stored: Value) -> Option<Queued> {
    let meta = Meta::deserialize(&stored).ok()?;
    let Value::String(row) = stored.get_mut("row")?.take() else {
        return None;
    };
    members(&row).ok()?;
    let sequence = meta.ending.sequence;
    let (version, digest) = meta.into_version(table);
    let write = Write {
        sequence,
        kind: WriteKind::Change,
        version,
        expected_xmax: None,
    };
    let row = Some((row, digest));
    Some(Queued { write, row })
}

/// The indexes that have been succeeded, each with when this session found it without aliases.
#[derive(Default)]
pub struct Retired(BTreeMap<IndexId, Instant>);

impl Retired {
    /// Deletes the indexes that `plans` have no use for. Those must be recorded, and shown.
    pub fn sweep(
        &mut self,
        cluster: &OpenSearch,
        indexes: &mut Indexes,
        plans: &Plans,
    ) -> Result<()> {
        let grace = cluster.client.access.refresh.saturating_mul(10);
        let unused = indexes.ids().filter(|id| !is_written(plans, *id));
        for id in Vec::from_iter(unused) {
            if let Some(successor) = serving(plans, id.table).filter(|serving| *serving > id) {
                if !self.0.contains_key(&id) {
                    indexes.hand_over(cluster, id, successor)?;
                }
                // A search would leave out a shard that is deleted under it, and not fail.
                let since = self.0.entry(id).or_insert_with(Instant::now);
                if since.elapsed() < grace.clamp(GRACE_MIN, GRACE_MAX) {
                    continue;
                }
                failpoint::hold("refill-shown");
            }
            // If the cluster will not let it go yet, a later round tries again.
            if indexes.delete(cluster, id)? {
                self.0.remove(&id);
            }
        }
        Ok(())
    }

    /// The refills that are not over, for `status` and `wait`.
    pub fn statuses(&self, state: &State) -> Vec<RefillStatus> {
        let retiring: BTreeSet<TableId> = self.0.keys().map(|id| id.table).collect();
        let status = |table: &Table| {
            let plan = state.plans.get(&table.id)?;
            let refill = plan.refill.as_ref().filter(|_| !table.replaced);
            let fill = refill.and_then(|refill| refill.fill.as_ref());
            let phase = match (refill, fill) {
                (Some(_), Some(_)) => RefillPhase::Copying,
                (Some(_), None) => RefillPhase::Waiting,
                (None, _) if retiring.contains(&table.id) => RefillPhase::Retiring,
                (None, _) => return None,
            };
            let (done, all) = fill.map_or((0, 0), |fill| (fill.done, fill.all.max(fill.done)));
            Some(RefillStatus {
                table: table.name().to_string(),
                phase,
                reason: refill.map(|refill| refill.reason.clone()),
                done,
                all,
            })
        };
        state.tables.values().filter_map(status).collect()
    }
}
