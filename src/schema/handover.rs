//! The schema watch's part in going from one publication to another.

use std::collections::{BTreeMap, BTreeSet};

use tracing::{info, warn};

use crate::capture::SourceBinding;
use crate::journal::{Journal, TableState};
use crate::postgres::fingerprints::{self, Observed};
use crate::postgres::{Sql, publication, xacts};
use crate::row::TableOid;
use crate::types::{Error, Result};

/// It does nothing for a pipeline that has had one publication only.
pub struct Handover<'a> {
    binding: &'a SourceBinding,
    is_finished: bool,
}

impl<'a> Handover<'a> {
    pub fn new(binding: &'a SourceBinding) -> Self {
        Self {
            binding,
            is_finished: false,
        }
    }

    /// Fails while the stream goes through the former publication. It would miss the changes to a
    /// table that was backfilled meanwhile.
    pub async fn check_is_over(&self, sql: &Sql, journal: &Journal) -> Result<()> {
        match &self.binding.changes.former {
            Some(former) if former.is_needed(&journal.state()?) => {
                xacts::nudge(sql).await?;
                let name = &former.name;
                Err(Error::busy(format!(
                    "the stream still needs publication {name}"
                )))
            }
            _ => Ok(()),
        }
    }

    /// The tables of which the stream has missed no change: the former publication has had each
    /// since it was last polled, and the present one since before the stream went over to it.
    pub async fn still_members(
        &self,
        sql: &Sql,
        tracked: &BTreeMap<TableOid, TableState>,
        published: &BTreeMap<TableOid, Observed>,
    ) -> Result<BTreeSet<TableOid>> {
        let former = self.binding.changes.former.as_ref();
        let Some(former) = former.filter(|_| !self.is_finished) else {
            return Ok(BTreeSet::new());
        };
        let before = fingerprints::observe(sql, &former.name).await?;
        let has_stayed = |(oid, place): (&TableOid, &u64)| {
            let known = tracked.get(oid)?.fingerprint.place();
            let has_stayed = before.get(oid)?.fingerprint.place() == known
                && published.get(oid)?.fingerprint.place() == *place;
            has_stayed.then_some(*oid)
        };
        Ok(former.shared.iter().filter_map(has_stayed).collect())
    }

    /// Drops pgwake's own former publications. A poll must have been journaled first.
    pub async fn drop_obsolete(&mut self, sql: &Sql) -> Result<()> {
        let obsolete = &self.binding.changes.obsolete;
        if !self.is_finished && !obsolete.is_empty() {
            match publication::remove_obsolete(sql, obsolete).await {
                Ok(names) => (names.iter()).for_each(|name| info!("dropped publication {name}")),
                Err(error) if error.is_retryable() => return Err(error),
                Err(error) => warn!("a former publication is left on the source: {error}"),
            }
        }
        self.is_finished = true;
        Ok(())
    }
}
