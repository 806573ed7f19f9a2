//! Turns the stream's Relation messages into maskers, and makes those again when the masks, or what
//! the last poll knew of the table, may have changed.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::filter::TableFilter;
use super::lookout::Lookout;
use super::mask::{Basis, Masks, TableMasker};
use super::tracker::Transaction;
use crate::journal::{Builder, JournalState, Membership};
use crate::postgres::catalog::{Catalog, RelationMessage};
use crate::postgres::numbering::StreamPlace;
use crate::postgres::{Sql, missing};
use crate::row::{Relation, TableOid};
use crate::types::{Context, Mark, Result};

/// What a table's masker was made from.
struct Described {
    message: RelationMessage,
    /// The masks' revision at the time.
    revision: u64,
    /// The newest mark, if a column was masked in doubt. A later one may settle that.
    in_doubt_at: Option<Mark>,
    polled: Polled,
}

/// A table's membership and shape at the last poll.
type Polled = Option<(Membership, Option<Arc<Relation>>)>;

fn polled(state: &JournalState, oid: TableOid) -> Polled {
    let table = state.tables.get(&oid)?;
    Some((table.membership, table.shape.clone()))
}

/// Describes the stream's tables. It lives as long as one connection.
pub struct Describer {
    pub catalog: Catalog,
    pub lookout: Lookout,
    masks: Masks,
    filter: TableFilter,
    /// The tables whose changes are not journaled.
    skipped: HashSet<TableOid>,
    described: HashMap<TableOid, Described>,
    /// The tables that a poll has changed since they were described.
    repolled: HashSet<TableOid>,
}

impl Describer {
    pub fn new(masks: Masks, filter: TableFilter) -> Self {
        Self {
            catalog: Catalog::default(),
            masks,
            filter,
            skipped: HashSet::new(),
            lookout: Lookout::default(),
            described: HashMap::new(),
            repolled: HashSet::new(),
        }
    }

    /// Makes a table's masker, and journals what the masks have matched for it. A table that is
    /// left out gets none.
    pub async fn describe(
        &mut self,
        sql: &Sql,
        message: &RelationMessage,
        transaction: Transaction,
        journal: &mut Builder,
    ) -> Result<Option<TableMasker>> {
        let revision = self.masks.revision();
        let context = || format!("cannot describe {}", message.name);
        let admitted = self.filter.admits(sql, message, journal.state()).await;
        let mut masker = None;
        if admitted.context(context)? {
            let made = self.masker(sql, message, transaction, journal.state());
            masker = Some(made.await.context(context)?);
            self.skipped.remove(&message.oid);
        } else {
            self.skipped.insert(message.oid);
        }
        if !self.masks.is_empty() {
            self.masks.record(journal);
        }
        let is_in_doubt = masker.as_ref().is_some_and(|masker| masker.is_in_doubt);
        let described = Described {
            message: message.clone(),
            revision,
            in_doubt_at: is_in_doubt.then_some(journal.state().mark),
            polled: polled(journal.state(), message.oid),
        };
        self.repolled.remove(&message.oid);
        let old = self.described.insert(message.oid, described);
        if old.is_some_and(|old| old.in_doubt_at.is_some()) {
            // Rows have been masked in doubt up to now.
            self.masks.note_remasked(message.oid);
        }
        Ok(masker)
    }

    async fn masker(
        &mut self,
        sql: &Sql,
        message: &RelationMessage,
        transaction: Transaction,
        state: &JournalState,
    ) -> Result<TableMasker> {
        let table = state.tables.get(&message.oid);
        let place = StreamPlace {
            xid: transaction.xid,
            commits: transaction.commits,
            had_ended: &|xid| state.had_ended(xid),
            known: table.and_then(|table| table.shape.as_deref()),
        };
        let mut source = self.catalog.describe_at(sql, message, &place).await?;
        if let Some(table) = table {
            missing::fill(sql, &mut source, &table.fingerprint).await?;
        }
        if let Some(known) = place.known {
            source.inherit(known);
        }
        let masker = self.masks.masker(sql, source.clone(), Basis::Stream(state));
        let masker = masker.await?.with_objection(self.catalog.take_objection());
        self.lookout.describe(&source, &masker.relation, state);
        Ok(masker)
    }

    /// Whether the table's changes are left out, as it was last described.
    pub fn skips(&self, table: TableOid) -> bool {
        self.skipped.contains(&table)
    }

    /// Takes note that tables may have been journaled anew.
    pub fn note_opening(&mut self, state: &JournalState) {
        // An ancestor may be back within the patterns, and no Relation message says so.
        let is_disputed = |oid: &TableOid, now: &Polled| {
            self.skipped.contains(oid) && matches!(now, Some((Membership::Published, _)))
        };
        let changed = self.described.iter().filter(|(oid, described)| {
            let now = polled(state, **oid);
            described.polled != now || is_disputed(oid, &now)
        });
        self.repolled.extend(changed.map(|(oid, _)| *oid));
    }

    /// The table's last Relation message, if it has to be described again before its next change.
    pub fn outdated(&self, table: TableOid, journal: &Builder) -> Option<RelationMessage> {
        let is_repolled = self.repolled.contains(&table);
        if self.masks.is_empty() && !is_repolled {
            return None;
        }
        let described = self.described.get(&table)?;
        let may_be_settled = described
            .in_doubt_at
            .is_some_and(|mark| mark != journal.state().mark);
        (is_repolled || may_be_settled || described.revision != self.masks.revision())
            .then(|| described.message.clone())
    }
}
