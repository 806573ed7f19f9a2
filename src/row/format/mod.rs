//! The stored forms of a table's description, and their conversions.

pub mod v1;

use super::fingerprint::Fingerprint;
use super::relation::{Column, Relation, Type};
use crate::types::format::{convert_all, convert_fields};

convert_fields!(Column, v1::Column, { name, ty, typmod, required, default });
convert_fields!(Fingerprint, v1::Fingerprint, {
    name, membership, columns, writers, identity, labels, files
});

impl From<Type> for v1::Type {
    fn from(ty: Type) -> Self {
        match ty {
            Type::Builtin(oid) => Self::Builtin(oid),
            Type::Array { element, delimiter } => Self::Array {
                element: Box::new((*element).into()),
                delimiter,
            },
            Type::Composite(fields) => Self::Composite(convert_composite(fields)),
            Type::Enum(labels) => Self::Enum(labels),
            Type::Hstore => Self::Hstore,
            Type::Other(name) => Self::Other(name),
            Type::Unresolved(name) => Self::Unresolved(name),
        }
    }
}

impl From<v1::Type> for Type {
    fn from(ty: v1::Type) -> Self {
        match ty {
            v1::Type::Builtin(oid) => Self::Builtin(oid),
            v1::Type::Array { element, delimiter } => Self::Array {
                element: Box::new((*element).into()),
                delimiter,
            },
            v1::Type::Composite(fields) => Self::Composite(convert_composite(fields)),
            v1::Type::Enum(labels) => Self::Enum(labels),
            v1::Type::Hstore => Self::Hstore,
            v1::Type::Other(name) => Self::Other(name),
            v1::Type::Unresolved(name) => Self::Unresolved(name),
        }
    }
}

fn convert_composite<A, B: From<A>>(fields: Vec<(String, A)>) -> Vec<(String, B)> {
    let convert = |(name, ty): (String, A)| (name, ty.into());
    fields.into_iter().map(convert).collect()
}

impl From<Relation> for v1::Relation {
    fn from(relation: Relation) -> Self {
        Self {
            oid: relation.oid,
            name: relation.name.into(),
            columns: convert_all(relation.columns),
            key: relation.key,
            record_key: relation.record_key,
            full_identity: relation.full_identity,
            deferrable: relation.deferrable,
        }
    }
}

impl From<&Relation> for v1::Relation {
    fn from(relation: &Relation) -> Self {
        relation.clone().into()
    }
}

impl From<v1::Relation> for Relation {
    fn from(relation: v1::Relation) -> Self {
        Self {
            oid: relation.oid,
            name: relation.name.into(),
            columns: convert_all(relation.columns),
            key: relation.key,
            record_key: relation.record_key,
            full_identity: relation.full_identity,
            deferrable: relation.deferrable,
        }
    }
}
