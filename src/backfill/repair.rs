//! The steps of a repair, which sends the rows in which store and source differ.
//!
//! | for | the source is read |
//! | --- | --- |
//! | partition maintenance | those leaves, once |
//! | a schema change of a small or keyless table | once |
//! | one of a large table | a sample; then once, to add it up or to backfill it |
//! | anything else | until a round finds no difference |

use std::collections::BTreeSet;
use std::sync::Arc;

use tracing::{info, warn};

use super::catch_up::{CatchUp, Truncation, Unseen};
use super::context::ReplicaAccess;
use super::cost::{self, Load};
use super::omitted::{Among, may_have_omitted};
use super::spool::Spool;
use super::worker::{Ending, OpenTable, Rows, Step, Worker, unpublished};
use crate::journal::{Audience, Op, Work};
use crate::row::{Relation, TableOid};
use crate::types::{Lsn, Position, Result};
use crate::verify::{Compared, Counts, Found};

/// Rows that still differ after this many rounds cannot be named by their key, and the table is
/// backfilled.
const REPAIR_ROUNDS: usize = 3;

/// What a comparison has found.
struct Differences {
    relation: Arc<Relation>,
    counts: Counts,
    /// What to journal, and all the rows that the comparison kept. `None` if nothing differs.
    found: Option<(Rows, Found)>,
}

fn in_sync(relation: Arc<Relation>, has_sent_all: bool) -> Step {
    Step::Last(Ending {
        changes: vec![(relation, Op::Declare)],
        gone: None,
        has_sent_all,
    })
}

impl<S: ReplicaAccess> Worker<'_, S> {
    pub(super) async fn repair(&mut self) -> Result<Step> {
        if let Some(leaves) = self.table.job.as_ref().and_then(|job| job.leaves.clone())
            && let Some(step) = self.repair_leaves(&leaves).await?
        {
            return Ok(step);
        }
        let OpenTable {
            reading, relation, ..
        } = self.begin().await?;
        // A table that is locked fails here, before anything is journaled for it.
        let size = reading.size().await?;
        reading.end().await?;
        let is_small = cost::is_small(size, self.context.rate);
        let job = self.table.job.as_ref();
        let is_of_leaves = job.is_some_and(|job| job.leaves.is_some());
        // One that joins lacks all its rows. It is repaired only so that it needs no truncate.
        let may_be_new = job.is_some_and(|job| job.awaits_writers)
            && relation.key.is_empty()
            && (self.table.topic.is_empty || is_small);
        let began = self.declare(&relation, self.at(Work::Repair)).await?;
        if !self.is_schema_change() && !may_be_new {
            return self.repair_in_rounds().await;
        }
        if relation.key.is_empty() || is_small {
            let compared = self.comparison().run_once().await?;
            return self.repair_table(compared, Some(began)).await;
        }
        // A backfill would send the rows of every leaf, for the sake of a few.
        if !is_of_leaves && self.comparison().run_on_sample().await?.found.is_some() {
            return self.start().await;
        }
        let compared = self.comparison().run().await?;
        self.repair_table(compared, None).await
    }

    /// Whether a suspected schema change has left store and source equal, as VACUUM FULL of a
    /// partition does. `--on-schema-change` then has nothing to report.
    pub async fn is_false_alarm(&self) -> Result<bool> {
        let job = self.table.job.as_ref();
        let Some(job) = job.filter(|job| job.work == Work::Repair && self.has_store()) else {
            return Ok(false);
        };
        self.context.replica_access.check_store().await?;
        let compared = match &job.leaves {
            Some(leaves) => self.compare_leaves(leaves).await?,
            None => None,
        };
        let compared = match compared {
            Some(compared) => compared,
            None => self.comparison().run().await?,
        };
        Ok(compared.found.is_none())
    }

    /// `None` if the whole table has to be compared.
    async fn compare_leaves(&self, leaves: &BTreeSet<TableOid>) -> Result<Option<Compared>> {
        let wanted = |leaf| leaves.contains(&leaf);
        let mut reading = self.begin().await?.reading;
        let Some(selection) = reading.select(wanted).await? else {
            return reading.end().await.map(|()| None);
        };
        // Most of what is read only for want of a route is in sync, and need not wait in a file.
        let unroutable = selection.leaves.iter().filter(|leaf| !wanted(**leaf));
        reading.leaves = Some(unroutable.copied().collect());
        let surplus = reading.size().await?;
        reading.end().await?;
        if !cost::is_small(surplus, None) {
            return Ok(None);
        }
        let compared = self.comparison().run_on_leaves(wanted).await?;
        if compared.is_none() {
            warn!(
                "a row of {} does not fit its partitions' bounds, so the whole table is compared",
                self.table.fingerprint.name
            );
        }
        Ok(compared)
    }

    /// `None` if the whole table has to be repaired.
    async fn repair_leaves(&mut self, leaves: &BTreeSet<TableOid>) -> Result<Option<Step>> {
        let Some(compared) = self.compare_leaves(leaves).await? else {
            return Ok(None);
        };
        let Differences {
            relation,
            counts,
            found,
        } = self.differences(compared).await?;
        match found {
            Some((rows, _)) if !rows.spool.is_complete()? => return Ok(None),
            Some((rows, _)) => _ = self.send_differences(&relation, rows, counts).await?,
            // Apply may have met a row of these leaves that the stream has put right since.
            None => _ = self.declare(&relation, self.table.clone()).await?,
        }
        Ok(Some(in_sync(relation, false)))
    }

    /// Acts on one comparison of the whole table. If that has kept all of the source's rows,
    /// `began` is where the table was declared before it.
    async fn repair_table(&mut self, compared: Compared, began: Option<Lsn>) -> Result<Step> {
        let Differences {
            relation,
            counts,
            found,
        } = self.differences(compared).await?;
        let Some((rows, found)) = found else {
            return Ok(in_sync(relation, false));
        };
        let is_repeat = self.is_schema_change() && cost::repeats_keyless_rows(&relation, counts);
        if !is_repeat && rows.spool.is_complete()? {
            let audience = self.send_differences(&relation, rows, counts).await?;
            self.remove_strays(counts).await?;
            self.complete_inserts(&relation, found.seen_up_to, audience)
                .await?;
            let has_sent_all = audience == Audience::All
                && !relation.key.is_empty()
                && counts.missing + counts.different == counts.rows;
            return Ok(in_sync(relation, has_sent_all));
        }
        let Some(began) = began else {
            return self.start().await;
        };
        let spool = Spool::new(&self.context.scratch, relation.clone())?;
        found.suspects.source_rows(|tuple| spool.add(tuple))?;
        let audience = self.admit(&relation, self.whole(&relation, counts.rows));
        let rows = Rows { spool, ..rows };
        self.replace_all(&relation, rows, audience, began, None)
            .await
    }

    async fn repair_in_rounds(&mut self) -> Result<Step> {
        for _ in 0..REPAIR_ROUNDS {
            self.context.replica_access.check_store().await?;
            let differences = self.differences(self.comparison().run().await?).await?;
            let Some((rows, _)) = differences.found else {
                return Ok(in_sync(differences.relation, false));
            };
            self.send(rows, self.addressees(), None).await?;
            self.remove_strays(differences.counts).await?;
        }
        self.start().await
    }

    /// One round that leaves apply's stale mark alone. Returns the differences that it found.
    pub(super) async fn closing_round(&self, audience: Audience) -> Result<Counts> {
        self.context.replica_access.check_store().await?;
        let differences = self.differences(self.comparison().run().await?).await?;
        if let Some((rows, _)) = differences.found {
            let catch_up = CatchUp::new(rows.spool, rows.unseen, rows.truncation, audience);
            (self.injector)
                .write_rows(self.sql, catch_up, Vec::new(), Vec::new())
                .await?;
            self.remove_strays(differences.counts).await?;
        }
        Ok(differences.counts)
    }

    /// Repairs the rows that have come without a TOAST value since `from`. Apply has marked the
    /// table stale for them, but the job's last batch has wiped that mark.
    pub(super) async fn complete_inserts(
        &self,
        relation: &Relation,
        from: Position,
        audience: Audience,
    ) -> Result<()> {
        if self.has_store()
            && may_have_omitted(&self.context.journal, relation, from, Among::Inserts)?
        {
            self.closing_round(audience).await?;
        }
        Ok(())
    }

    async fn differences(&self, compared: Compared) -> Result<Differences> {
        self.context.check_store_is_whole(self.table.oid)?;
        let relation = compared.relation.clone().ok_or_else(unpublished)?;
        let spool = Spool::new(&self.context.scratch, relation.clone())?;
        let counts = self.sort_differences(&compared, &relation, &spool).await?;
        let found = compared.found.filter(|_| counts.differences() > 0);
        let complete = |found: Found| -> Result<(Rows, Found)> {
            found.suspects.source_rows(|tuple| spool.complete(tuple))?;
            let differences = counts.differences();
            info!("repairing {differences} rows of {}", relation.name);
            let rows = Rows {
                spool,
                unseen: Unseen::new(found.snapshot.clone(), found.seen_up_to),
                truncation: Truncation::None,
            };
            Ok((rows, found))
        };
        Ok(Differences {
            found: found.map(complete).transpose()?,
            relation,
            counts,
        })
    }

    /// Returns who got them.
    async fn send_differences(
        &mut self,
        relation: &Arc<Relation>,
        rows: Rows,
        counts: Counts,
    ) -> Result<Audience> {
        let audience = self.admit(relation, Load::Records(counts.differences()));
        if audience == Audience::Store && counts.extra > 0 {
            self.owe_deletes(relation);
        }
        self.send(rows, audience, None).await?;
        Ok(audience)
    }

    async fn remove_strays(&self, counts: Counts) -> Result<()> {
        match counts.extra {
            0 => Ok(()),
            _ => (self.context.replica_access.remove_strays(self.table.oid)).await,
        }
    }
}
