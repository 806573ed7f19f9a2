//! What a table's index is created with.

use std::collections::BTreeMap;
use std::path::Path;

use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::names::field;
use crate::replica::mvcc::Table;
use crate::row::{Type, oid};
use crate::types::{Context, Result, TableName};

const TEMPLATE: &str = include_str!("../../../../migrations/opensearch/0001_versions.json");
/// A term may have 32,766 bytes, and a character four.
const KEYWORD_CHARACTERS_MAX: u32 = 8191;

/// `--index-template`: the user's own settings and fields, for all tables and for single ones.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Overrides {
    settings: Map<String, Value>,
    fields: Map<String, Value>,
    tables: BTreeMap<String, Overrides>,
}

/// The default field for a type. A value that does not fit goes unindexed, and rejects nothing.
fn of_type(ty: &Type) -> Value {
    let lenient = |kind: &str| json!({"type": kind, "ignore_malformed": true});
    match ty {
        Type::Array { element, .. } => of_type(element),
        Type::Builtin(oid::BOOL) => json!({"type": "boolean"}),
        Type::Builtin(oid::INT2 | oid::INT4 | oid::INT8 | oid::INT2VECTOR) => lenient("long"),
        Type::Builtin(oid::FLOAT4 | oid::FLOAT8 | oid::NUMERIC) => lenient("double"),
        Type::Builtin(oid::DATE | oid::TIMESTAMP | oid::TIMESTAMPTZ) => lenient("date"),
        Type::Builtin(oid::TEXT | oid::VARCHAR | oid::BPCHAR) => {
            json!({"type": "text", "fields": {"keyword": {"type": "keyword", "ignore_above": 256}}})
        }
        // Kept, and never parsed, so that data cannot grow the mapping or conflict with it.
        Type::Builtin(oid::JSON | oid::JSONB) | Type::Composite(_) | Type::Hstore => {
            json!({"type": "object", "enabled": false})
        }
        _ => json!({"type": "keyword", "ignore_above": KEYWORD_CHARACTERS_MAX}),
    }
}

/// Normalizes settings: `{"index": {"a": 1}}`, `{"a": 1}` and `{"index.a": 1}` are the same.
fn flatten(name: &str, value: &Value, into: &mut Value) {
    match value.as_object() {
        Some(members) => members
            .iter()
            .for_each(|(member, value)| flatten(&format!("{name}.{member}"), value, into)),
        None => {
            into[format!("index.{}", name.strip_prefix("index.").unwrap_or(name))] = value.clone()
        }
    }
}

impl Overrides {
    pub fn load(path: Option<&Path>) -> Result<Self> {
        let read = |path: &Path| -> Result<Self> {
            let text = std::fs::read_to_string(path)?;
            let overrides: Self = serde_json::from_str(text.trim_start_matches('\u{FEFF}'))?;
            overrides
                .tables
                .keys()
                .try_for_each(|name| name.parse::<TableName>().map(drop))
                .map(|()| overrides)
        };
        path.map_or(Ok(Self::default()), |path| {
            read(path).context(|| path.display())
        })
    }

    /// The overrides that apply to a table, the general ones first.
    fn layers(&self, table: &Table) -> impl Iterator<Item = &Self> {
        let is_meant = |name: &str| {
            name.parse::<TableName>()
                .is_ok_and(|name| name.find(&[table.name()], |each| each).is_some())
        };
        std::iter::once(self).chain(
            self.tables
                .iter()
                .filter(move |(name, _)| is_meant(name))
                .map(|(_, own)| own),
        )
    }

    /// A field for each column.
    pub fn fields(&self, table: &Table) -> Map<String, Value> {
        let own = |name: &String| {
            self.layers(table)
                .filter_map(|layer| layer.fields.get(name))
                .last()
                .cloned()
        };
        table
            .relation
            .columns
            .iter()
            .map(|column| {
                (
                    field(&column.name).into(),
                    own(&column.name).unwrap_or_else(|| of_type(&column.ty)),
                )
            })
            .collect()
    }

    /// The body of the request that creates the table's index.
    pub fn index(&self, table: &Table) -> Result<Value> {
        let mut body: Value = serde_json::from_str(TEMPLATE)?;
        for (name, value) in self.layers(table).flat_map(|layer| &layer.settings) {
            flatten(name, value, &mut body["settings"]);
        }
        if body["settings"].get("index.number_of_replicas").is_some() {
            body["settings"]["index.auto_expand_replicas"] = false.into();
        }
        for (name, mapping) in self.fields(table) {
            body["mappings"]["properties"][name] = mapping;
        }
        Ok(body)
    }
}
