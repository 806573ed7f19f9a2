//! The stored forms of a table's description, and their conversions.

#[cfg(test)]
mod samples;
pub mod v1;

use super::fingerprint::Fingerprint;
use super::relation::{Column, Relation, Type};
use crate::types::format::{convert_all, convert_both_ways, convert_fields};

convert_fields!(Column, v1::Column, { name, ty, typmod, required, default });
convert_fields!(Fingerprint, v1::Fingerprint, {
    name, membership, columns, writers, identity, labels, files
});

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

convert_both_ways!(Relation, v1::Relation, |relation| Self {
    oid: relation.oid,
    name: relation.name.into(),
    columns: convert_all(relation.columns),
    key: relation.key,
    record_key: relation.record_key,
    full_identity: relation.full_identity,
    deferrable: relation.deferrable,
});

impl From<&Relation> for v1::Relation {
    fn from(relation: &Relation) -> Self {
        relation.clone().into()
    }
}

#[test]
fn relations_keep_their_json() {
    crate::types::format::golden::check(
        include_str!("golden.txt"),
        samples::relations(),
        |relation| serde_json::to_vec(&v1::Relation::from(relation)).unwrap(),
        |bytes| {
            serde_json::from_slice::<v1::Relation>(bytes)
                .unwrap()
                .into()
        },
    );
}
