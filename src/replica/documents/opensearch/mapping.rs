//! What a table's index is created with.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::names::field;
use crate::replica::format::v1;
use crate::row::{Column, Relation, Type, oid};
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

/// The overrides that an index was created with, which its `_meta` has as JSON in a string.
#[derive(Serialize, Deserialize)]
pub struct Applied {
    settings: Value,
    fields: Map<String, Value>,
}

impl Applied {
    /// `None` for an index of the first release.
    pub fn of_meta(meta: &Value) -> Option<Self> {
        serde_json::from_str(meta["pgwake_template"].as_str()?).ok()
    }

    pub fn to_meta(&self) -> Result<Value> {
        let template = serde_json::to_string(self)?;
        Ok(json!({"pgwake_version": v1::VERSION, "pgwake_template": template}))
    }

    /// Whether an index of this shape would come out otherwise under `other`.
    pub fn differs(&self, other: &Self, shape: &Relation) -> bool {
        let mut names = shape.columns.iter().map(|column| &column.name);
        self.settings != other.settings
            || names.any(|name| self.fields.get(name) != other.fields.get(name))
    }
}

/// The mappings that pgwake chooses from.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Boolean,
    Long,
    Double,
    Date,
    Text,
    /// Kept, and never parsed, so that data cannot grow the mapping or conflict with it.
    Unindexed,
    Keyword,
}

impl Kind {
    const ALL: [Self; 7] = [
        Self::Boolean,
        Self::Long,
        Self::Double,
        Self::Date,
        Self::Text,
        Self::Unindexed,
        Self::Keyword,
    ];

    fn of(ty: &Type) -> Self {
        match ty {
            Type::Array { element, .. } => Self::of(element),
            Type::Builtin(oid::BOOL) => Self::Boolean,
            Type::Builtin(oid::INT2 | oid::INT4 | oid::INT8 | oid::INT2VECTOR) => Self::Long,
            Type::Builtin(oid::FLOAT4 | oid::FLOAT8 | oid::NUMERIC) => Self::Double,
            Type::Builtin(oid::DATE | oid::TIMESTAMP | oid::TIMESTAMPTZ) => Self::Date,
            Type::Builtin(oid::TEXT | oid::VARCHAR | oid::BPCHAR) => Self::Text,
            Type::Builtin(oid::JSON | oid::JSONB) | Type::Composite(_) | Type::Hstore => {
                Self::Unindexed
            }
            _ => Self::Keyword,
        }
    }

    /// A value that does not fit goes unindexed, and rejects nothing.
    fn mapping(self) -> Value {
        let lenient = |kind: &str| json!({"type": kind, "ignore_malformed": true});
        match self {
            Self::Boolean => json!({"type": "boolean"}),
            Self::Long => lenient("long"),
            Self::Double => lenient("double"),
            Self::Date => lenient("date"),
            Self::Text => json!({
                "type": "text",
                "fields": {"keyword": {"type": "keyword", "ignore_above": 256}},
            }),
            Self::Unindexed => json!({"type": "object", "enabled": false}),
            Self::Keyword => json!({"type": "keyword", "ignore_above": KEYWORD_CHARACTERS_MAX}),
        }
    }
}

/// What a field can be given. It follows the index's mapping, not the column's type: a version may
/// be older or newer than the mapping.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Accepts {
    Booleans,
    Scalars,
    Anything,
}

/// A field as an index has it.
#[derive(Clone, Copy)]
pub struct Field {
    pub accepts: Accepts,
    /// `None` for a mapping of the user's own.
    kind: Option<Kind>,
}

/// An index's fields by name, those of former columns included.
pub type Fields = HashMap<String, Field>;

impl Field {
    pub fn of(mapping: &Value) -> Self {
        let accepts = match mapping["type"].as_str() {
            Some("boolean") => Accepts::Booleans,
            None | Some("object" | "nested" | "flat_object" | "flattened") => Accepts::Anything,
            Some("geo_point" | "geo_shape") => Accepts::Anything,
            Some(_) => Accepts::Scalars,
        };
        let mut kinds = Kind::ALL.into_iter();
        let kind = kinds.find(|kind| kind.mapping() == *mapping);
        Self { accepts, kind }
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
    fn layers(&self, table: &TableName) -> impl Iterator<Item = &Self> {
        let is_meant = move |name: &str| {
            name.parse::<TableName>()
                .is_ok_and(|name| name.find(&[table], |each| each).is_some())
        };
        std::iter::once(self).chain(
            self.tables
                .iter()
                .filter(move |(name, _)| is_meant(name))
                .map(|(_, own)| own),
        )
    }

    /// The user's own mapping for a column.
    fn own(&self, table: &TableName, column: &Column) -> Option<&Value> {
        let layers = self.layers(table);
        layers
            .filter_map(|layer| layer.fields.get(&column.name))
            .last()
    }

    /// Whether a `column` that was `old` needs another field than it is `mapped` to. One that the
    /// user has chosen does not depend on the type.
    pub fn changes_field(
        &self,
        table: &TableName,
        old: &Column,
        column: &Column,
        mapped: &Field,
    ) -> bool {
        let has = mapped.kind.unwrap_or(Kind::of(&old.ty));
        has != Kind::of(&column.ty) && self.own(table, column).is_none()
    }

    /// A field for each column.
    pub fn fields(&self, shape: &Relation) -> Map<String, Value> {
        let entry = |column: &Column| {
            let own = self.own(&shape.name, column).cloned();
            let mapping = own.unwrap_or_else(|| Kind::of(&column.ty).mapping());
            (field(&column.name).into(), mapping)
        };
        shape.columns.iter().map(entry).collect()
    }

    /// Those that apply to a table.
    pub fn applied(&self, table: &TableName) -> Applied {
        let mut applied = Applied {
            settings: json!({}),
            fields: Map::new(),
        };
        for layer in self.layers(table) {
            let settings = layer.settings.iter();
            settings.for_each(|(name, value)| flatten(name, value, &mut applied.settings));
            applied.fields.extend(layer.fields.clone());
        }
        applied
    }

    /// The body of the request that creates an index of this shape.
    pub fn index(&self, shape: &Relation) -> Result<Value> {
        let mut body: Value = serde_json::from_str(TEMPLATE)?;
        for (name, value) in self.layers(&shape.name).flat_map(|layer| &layer.settings) {
            flatten(name, value, &mut body["settings"]);
        }
        if body["settings"].get("index.number_of_replicas").is_some() {
            body["settings"]["index.auto_expand_replicas"] = false.into();
        }
        body["mappings"]["_meta"] = self.applied(&shape.name).to_meta()?;
        for (name, mapping) in self.fields(shape) {
            body["mappings"]["properties"][name] = mapping;
        }
        Ok(body)
    }
}
