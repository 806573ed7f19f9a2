//! A stored value back to text that Postgres could have printed. A repair needs it to delete a row
//! that only the store has.

use serde_json::value::RawValue;

use super::document::members;
use super::relation::{Type, oid};

/// `None` for NULL, and for JSON that is not of this type.
pub fn text_of(ty: &Type, json: &str) -> Option<String> {
    let string = || serde_json::from_str::<String>(json).ok();
    let elements = || serde_json::from_str::<Vec<&RawValue>>(json).ok();
    Some(match ty {
        _ if json == "null" => return None,
        Type::Builtin(oid::BOOL) => if json == "true" { "t" } else { "f" }.into(),
        Type::Builtin(oid::JSON | oid::JSONB) => json.into(),
        Type::Builtin(oid::TIMESTAMP | oid::TIMESTAMPTZ) => {
            string()?.replacen('T', " ", 1).replace("+00:00", "+00")
        }
        Type::Builtin(oid::INT2VECTOR | oid::OIDVECTOR) => elements()?
            .iter()
            .map(|word| word.get().trim_matches('"'))
            .collect::<Vec<_>>()
            .join(" "),
        Type::Array { element, delimiter } => {
            let is_json = matches!(**element, Type::Builtin(oid::JSON | oid::JSONB));
            let item = |json: &RawValue| match json.get() {
                inner if inner.starts_with('[') && !is_json => {
                    text_of(ty, inner).unwrap_or_default()
                }
                value => quoted(text_of(element, value), "NULL"),
            };
            format!(
                "{{{}}}",
                elements()?
                    .into_iter()
                    .map(item)
                    .collect::<Vec<_>>()
                    .join(&char::from(*delimiter).to_string())
            )
        }
        Type::Composite(fields) => {
            let values = members(json).ok()?;
            let field = |(name, ty): &(String, Type)| {
                quoted(
                    values.get(name).and_then(|value| text_of(ty, value.get())),
                    "",
                )
            };
            format!(
                "({})",
                fields.iter().map(field).collect::<Vec<_>>().join(",")
            )
        }
        Type::Hstore => {
            // Postgres prints the shorter keys first.
            let mut pairs: Vec<(String, Option<String>)> =
                serde_json::from_str::<std::collections::BTreeMap<_, _>>(json)
                    .ok()?
                    .into_iter()
                    .collect();
            pairs.sort_by_key(|(key, _)| key.len());
            pairs
                .into_iter()
                .map(|(key, value)| format!("{}=>{}", quoted(Some(key), ""), quoted(value, "NULL")))
                .collect::<Vec<_>>()
                .join(", ")
        }
        _ => string().unwrap_or_else(|| json.into()),
    })
}

fn quoted(text: Option<String>, null: &str) -> String {
    text.map_or(null.into(), |text| {
        format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
    })
}
