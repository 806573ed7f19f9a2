//! Describes a table as a poll's snapshot sees it.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::capture::{Basis, Masks};
use crate::journal::TableState;
use crate::postgres::catalog::{Catalog, RelationMessage};
use crate::postgres::{Sql, missing};
use crate::row::labels::{label_hash, labels_of};
use crate::row::{Column, Relation, Type};
use crate::types::Result;

/// A table's shape, and what its masks hide of its enums.
#[derive(Clone)]
pub struct Description {
    pub shape: Arc<Relation>,
    /// The `label_hash` of every label that a column can have.
    pub labels: BTreeSet<u64>,
    /// An enum may be where capture does not look for labels: in a composite, a range or a masked
    /// column.
    pub has_hidden_labels: bool,
    /// The numbers of the masked columns.
    pub masked: BTreeSet<i16>,
}

impl Description {
    /// `source` is the table before its masks, and `shape` after.
    pub fn new(source: &Relation, shape: Arc<Relation>, masked: BTreeSet<i16>) -> Self {
        let enums = || {
            let columns = source.columns.iter();
            columns.filter_map(|column| Some((column, labels_of(&column.ty)?)))
        };
        let is_masked = |column: &Column| {
            shape.index_of(column).is_some() && column.number.is_some_and(|n| masked.contains(&n))
        };
        let hashes = enums().flat_map(|(column, labels)| {
            (labels.iter()).map(move |label| label_hash(column, label.as_bytes()))
        });
        Self {
            labels: hashes.collect(),
            has_hidden_labels: enums().any(|(column, _)| is_masked(column))
                || (source.columns.iter())
                    .any(|column| labels_of(&column.ty).is_none() && may_hold_labels(&column.ty)),
            shape,
            masked,
        }
    }

    pub async fn read(
        sql: &Sql,
        catalog: &mut Catalog,
        masks: &Masks,
        message: &RelationMessage,
        known: Option<&TableState>,
    ) -> Result<Self> {
        let mut source = catalog.describe(sql, message).await?;
        if let Some(known) = known {
            missing::fill(sql, &mut source, &known.fingerprint).await?;
            known.shape.iter().for_each(|shape| source.inherit(shape));
        }
        let masker = masks.masker(sql, source.clone(), Basis::Snapshot).await?;
        let columns = source.columns.iter().enumerate();
        let masked = columns.filter(|(index, _)| masker.is_masked(*index));
        let masked = masked.filter_map(|(_, column)| column.number).collect();
        Ok(Self::new(&source, masker.relation, masked))
    }
}

fn may_hold_labels(ty: &Type) -> bool {
    match ty {
        Type::Enum(_) => true,
        // A range of the user's is known only by its name, as an extension's types are.
        Type::Other(name) => {
            !["citext", "ltree", "vector", "geometry", "geography"].contains(&&**name)
        }
        Type::Array { element, .. } => may_hold_labels(element),
        Type::Composite(fields) => fields.iter().any(|(_, ty)| may_hold_labels(ty)),
        Type::Builtin(_) | Type::Hstore | Type::Unresolved(_) => false,
    }
}
