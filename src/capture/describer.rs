//! Turns the stream's Relation messages into maskers, and makes those again when the masks may have
//! changed.

use std::collections::HashMap;

use super::mask::{Basis, Masks, TableMasker};
use crate::journal::Builder;
use crate::postgres::Sql;
use crate::postgres::catalog::{Catalog, RelationMessage};
use crate::row::TableOid;
use crate::types::{Context, Mark, Result};

/// What a table's masker was made from.
struct Described {
    message: RelationMessage,
    /// The masks' revision at the time.
    revision: u64,
    /// The newest mark, if a column was masked in doubt. A later one may settle that.
    in_doubt_at: Option<Mark>,
}

/// Describes the stream's tables. It lives as long as one connection.
pub struct Describer {
    pub catalog: Catalog,
    masks: Masks,
    /// Empty without masks, since a masker then never goes out of date.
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

    /// Makes a table's masker, and journals what the masks have matched for it.
    pub async fn describe(
        &mut self,
        sql: &Sql,
        message: &RelationMessage,
        journal: &mut Builder,
    ) -> Result<TableMasker> {
        let revision = self.masks.revision();
        let describe = async {
            let relation = self.catalog.describe(sql, message).await?;
            self.masks
                .masker(sql, relation, Basis::Stream(journal.state()))
                .await
        };
        let masker = describe
            .await
            .context(|| format!("cannot describe {}", message.name))?;
        if !self.masks.is_empty() {
            self.masks.record(journal);
            let in_doubt_at = masker.is_in_doubt.then_some(journal.state().mark);
            let described = Described {
                message: message.clone(),
                revision,
                in_doubt_at,
            };
            if self
                .described
                .insert(message.oid, described)
                .is_some_and(|old| old.in_doubt_at.is_some())
            {
                // Rows have been masked in doubt up to now.
                self.masks.note_remasked(message.oid);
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
            .then(|| described.message.clone())
    }
}
