//! Which of the stream's tables reach the journal.
//!
//! The stream is judged by the names that it carries, so no row passes that was written while its
//! table was outside the patterns. Leaving a table out is always safe: one that the poll follows
//! gets a sighting and a repair, and any other is backfilled when it joins.

use std::collections::BTreeSet;

use super::binding::SourceBinding;
use super::changes::FormerPublication;
use super::patterns::Patterns;
use crate::journal::{JournalState, Membership};
use crate::postgres::catalog::RelationMessage;
use crate::postgres::{Sql, lineages};
use crate::row::TableOid;
use crate::types::Result;

/// Judges the tables of one connection.
pub struct TableFilter {
    patterns: Patterns,
    /// The WAL still has their changes from when they were published.
    removed: BTreeSet<TableOid>,
    /// The user may add a removed table to a publication of their own.
    is_publication_ours: bool,
    /// Through a former publication, only the tables that the present one would send alike.
    only: Option<BTreeSet<TableOid>>,
}

impl TableFilter {
    /// For a stream through the binding's publication, or through a `former` one.
    pub fn new(binding: &SourceBinding, former: Option<&FormerPublication>) -> Self {
        Self {
            patterns: binding.patterns.clone(),
            removed: binding.changes.removed.clone(),
            is_publication_ours: binding.tables.is_some(),
            only: former.map(|former| former.shared.keys().copied().collect()),
        }
    }

    /// Whether the changes that follow `message` are journaled.
    pub async fn admits(
        &self,
        sql: &Sql,
        message: &RelationMessage,
        state: &JournalState,
    ) -> Result<bool> {
        let known = state.tables.get(&message.oid);
        let is_removed = self.removed.contains(&message.oid);
        if known.is_some_and(|known| known.membership == Membership::Excluded)
            || (is_removed && self.is_publication_ours)
            || (self.only.as_ref()).is_some_and(|only| !only.contains(&message.oid))
        {
            return Ok(false);
        }
        if self.patterns.is_empty() {
            return Ok(true);
        }
        let passes = |ancestors| self.patterns.objection(&message.name, ancestors).is_none();
        let lineage = lineages(sql, Some(message.oid)).await?.remove(&message.oid);
        // The catalog does not show a table that is dropped, or not yet committed.
        Ok(match (&lineage, known) {
            (Some(lineage), _) => passes(&lineage.ancestors),
            (None, Some(known)) => {
                !is_removed && (known.fingerprint.name == message.name || passes(&[]))
            }
            // It may be a partition of an excluded table.
            (None, None) => self.patterns.exclude.is_empty() && passes(&[]),
        })
    }
}
