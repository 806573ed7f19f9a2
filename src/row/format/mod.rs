//! The stored forms of a table's description, and their conversions.

#[cfg(test)]
mod samples;
pub mod v1;
pub mod v2;

use super::fingerprint::{Details, Fingerprint, Label};
use super::relation::{Column, MissingValue, Relation, Type};
use crate::types::format::{convert_all, convert_both_ways, convert_fields};

convert_fields!(Label, v2::Label, { oid, writer, name });

convert_both_ways!(Details, v2::Details, |details| Self {
    last_column: details.last_column,
    publishing: details.publishing,
    types: details.types,
    keys: details.keys,
    links: details.links,
    labels: convert_all(details.labels),
});

/// The details are stored beside it.
impl From<Fingerprint> for v1::Fingerprint {
    fn from(fingerprint: Fingerprint) -> Self {
        Self {
            name: fingerprint.name.into(),
            membership: fingerprint.membership,
            columns: fingerprint.columns,
            writers: fingerprint.writers,
            identity: fingerprint.identity,
            labels: fingerprint.labels,
            files: fingerprint.files,
        }
    }
}

impl From<v1::Fingerprint> for Fingerprint {
    fn from(stored: v1::Fingerprint) -> Self {
        Self {
            name: stored.name.into(),
            membership: stored.membership,
            columns: stored.columns,
            writers: stored.writers,
            identity: stored.identity,
            labels: stored.labels,
            files: stored.files,
            details: None,
        }
    }
}

impl From<Column> for v2::Column {
    fn from(column: Column) -> Self {
        Self {
            base: v1::Column {
                name: column.name,
                ty: column.ty.into(),
                typmod: column.typmod,
                required: column.required,
                default: column.default,
            },
            number: column.number,
            missing: match column.missing {
                MissingValue::Unknown => None,
                MissingValue::Null => Some(v2::MissingValue::Null),
                MissingValue::Text(text) => Some(v2::MissingValue::Text(text)),
                MissingValue::Masked(text) => Some(v2::MissingValue::Masked(text)),
            },
            renamed_labels: column.renamed_labels,
            mask_revision: Some(column.mask_revision).filter(|revision| *revision > 0),
        }
    }
}

impl From<v2::Column> for Column {
    fn from(stored: v2::Column) -> Self {
        Self {
            name: stored.base.name,
            ty: stored.base.ty.into(),
            typmod: stored.base.typmod,
            required: stored.base.required,
            default: stored.base.default,
            number: stored.number,
            missing: match stored.missing {
                None => MissingValue::Unknown,
                Some(v2::MissingValue::Null) => MissingValue::Null,
                Some(v2::MissingValue::Text(text)) => MissingValue::Text(text),
                Some(v2::MissingValue::Masked(text)) => MissingValue::Masked(text),
            },
            renamed_labels: stored.renamed_labels,
            mask_revision: stored.mask_revision.unwrap_or_default(),
        }
    }
}

convert_both_ways!(Type, v1::Type, |ty| match ty {
    Source::Builtin(oid) => Self::Builtin(oid),
    Source::Array { element, delimiter } => Self::Array {
        element: Box::new((*element).into()),
        delimiter
    },
    Source::Composite(fields) => Self::Composite(convert_composite(fields)),
    Source::Enum(labels) => Self::Enum(labels),
    Source::Hstore => Self::Hstore,
    Source::Other(name) => Self::Other(name),
    Source::Unresolved(name) => Self::Unresolved(name),
});

fn convert_composite<A, B: From<A>>(fields: Vec<(String, A)>) -> Vec<(String, B)> {
    let convert = |(name, ty): (String, A)| (name, ty.into());
    fields.into_iter().map(convert).collect()
}

convert_both_ways!(Relation, v2::Relation, |relation| Self {
    oid: relation.oid,
    name: relation.name.into(),
    columns: convert_all(relation.columns),
    key: relation.key,
    record_key: relation.record_key,
    full_identity: relation.full_identity,
    deferrable: relation.deferrable,
});

impl From<&Relation> for v2::Relation {
    fn from(relation: &Relation) -> Self {
        relation.clone().into()
    }
}

#[test]
fn relations_keep_their_json() {
    crate::types::format::golden::check(
        include_str!("golden.txt"),
        samples::relations(),
        |relation| serde_json::to_vec(&v2::Relation::from(relation)).unwrap(),
        |bytes| {
            serde_json::from_slice::<v2::Relation>(bytes)
                .unwrap()
                .into()
        },
    );
}
