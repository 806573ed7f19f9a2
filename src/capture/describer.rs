//! Turns the stream's Relation messages into inlets, and makes those again when their masks may have changed.

use std::collections::HashMap;

use super::mask::{Basis, Masks, TableMasker};
use crate::journal::Builder;
use crate::postgres::Sql;
use crate::postgres::catalog::{Catalog, RelationMessage};
use crate::row::TableOid;
use crate::types::{Context, Mark, Result};

/// What a table's inlet was made from.
struct Described {
    outline: RelationMessage,
    /// Of the masks.
    revision: u64,
    /// The newest mark, if a column was masked in doubt. A later one may settle that.
    in_doubt_at: Option<Mark>,
}

/// Lives as long as one connection.
pub struct Describer {
    pub catalog: Catalog,
    masks: Masks,
    /// Empty without masks.
    described: HashMap<TableOid, Described>,
}

impl Describer {
    pub fn new(masks: Masks) -> Self {
        Self {
            catalog: Catalog::default(),
            masks,
            described: HashMap::new(),
        }
    }

    pub async fn describe(
        &mut self,
        sql: &Sql,
        outline: &RelationMessage,
        journal: &mut Builder,
    ) -> Result<TableMasker> {
        let revision = self.masks.revision();
        let describe = async {
            let relation = self.catalog.describe(sql, outline).await?;
            self.masks
                .masker(sql, relation, Basis::Stream(journal.state()))
                .await
        };
        let masker = describe
            .await
            .context(|| format!("cannot describe {}", outline.name))?;
        if !self.masks.is_empty() {
            self.masks.record(journal);
            let in_doubt_at = masker.is_in_doubt.then_some(journal.state().mark);
            let described = Described {
                outline: outline.clone(),
                revision,
                in_doubt_at,
            };
            if self
                .described
                .insert(outline.oid, described)
                .is_some_and(|old| old.in_doubt_at.is_some())
            {
                // Rows have been masked in doubt up to now.
                self.masks.note_remasked(outline.oid);
            }
        }
        Ok(masker)
    }

    /// The table's last Relation message, if it has to be described again before its next change.
    pub fn outdated(&self, table: TableOid, journal: &Builder) -> Option<RelationMessage> {
        let described = self.described.get(&table)?;
        let may_be_settled = described
            .in_doubt_at
            .is_some_and(|mark| mark != journal.state().mark);
        (may_be_settled || described.revision != self.masks.revision())
            .then(|| described.outline.clone())
    }
}
