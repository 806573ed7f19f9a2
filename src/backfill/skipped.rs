//! What a repair does about a row that the store lacks under a dead letter.
//!
//! It may have been corrected since, so the store is offered it once. But it is no difference: one
//! that stayed would end in a backfill of the whole table, and says nothing of what consumers have.

use std::sync::Arc;

use super::catch_up::{CatchUp, Truncation, Unseen};
use super::context::ReplicaAccess;
use super::spool::Spool;
use super::worker::Worker;
use crate::dead_letter::RowId;
use crate::journal::Audience;
use crate::row::{Layout, Relation};
use crate::types::Result;
use crate::verify::{Compared, Counts, Kind};

impl<S: ReplicaAccess> Worker<'_, S> {
    /// Offers the store the skipped rows, and gives `spool` the differences that are left.
    pub(super) async fn sort_differences(
        &self,
        compared: &Compared,
        relation: &Arc<Relation>,
        spool: &Spool,
    ) -> Result<Counts> {
        let layout = Layout::new(relation.clone());
        let (mut skipped, mut skipped_count) = (None, 0);
        let mut counts = compared.report("", |difference| {
            let missing = difference
                .source
                .filter(|_| difference.kind == Kind::Missing);
            let absence = missing.map(|row| {
                let row = || RowId::of_json(&layout, row.get());
                self.context.letters.absence(relation.oid, None, row)
            });
            if absence.transpose()?.flatten().is_none() {
                return spool.add_difference(&difference);
            }
            skipped_count += 1;
            let new = || Spool::new(&self.context.scratch, relation.clone());
            let spool = skipped.take().map_or_else(new, Ok)?;
            skipped.insert(spool).add_difference(&difference)
        })?;
        counts.missing -= skipped_count;
        if let Some((spool, found)) = skipped.zip(compared.found.as_ref()) {
            found.suspects.source_rows(|tuple| spool.complete(tuple))?;
            let unseen = Unseen::new(found.snapshot.clone(), found.seen_up_to);
            let rows = CatchUp::new(spool, unseen, Truncation::None, Audience::Store);
            (self.injector)
                .write_rows(self.sql, rows, Vec::new(), Vec::new())
                .await?;
        }
        Ok(counts)
    }
}
