//! A stored value back to the text that Postgres prints. Consumers need it for a row that comes
//! from the store.
//!
//! `to_jsonb` drops a little: whether a null is JSON's or SQL's, the spelling of a `json` value, an
//! array's bounds, and the sign of a zero. `survives` says when it has not.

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
                value => match text_of(element, value) {
                    Some(text) => array_element(text, *delimiter),
                    None => "NULL".into(),
                },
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
                let text = values.get(name).and_then(|value| text_of(ty, value.get()));
                text.map(composite_field).unwrap_or_default()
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
                .map(|(key, value)| {
                    format!(
                        "{}=>{}",
                        quoted(&key),
                        value.as_deref().map_or("NULL".into(), quoted)
                    )
                })
                .collect::<Vec<_>>()
                .join(", ")
        }
        _ => string().unwrap_or_else(|| json.into()),
    })
}

fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

/// Whether an element or a field needs quotes, where `special` is the syntax around it.
fn needs_quotes(text: &str, special: &[u8]) -> bool {
    let is_special = |byte: u8| b"\"\\ \t\n\r\x0B\x0C".contains(&byte) || special.contains(&byte);
    text.is_empty() || text.bytes().any(is_special)
}

/// As `array_out` prints it.
fn array_element(text: String, delimiter: u8) -> String {
    match needs_quotes(&text, &[b'{', b'}', delimiter]) || text.eq_ignore_ascii_case("NULL") {
        true => quoted(&text),
        false => text,
    }
}

/// As `record_out` prints it.
fn composite_field(text: String) -> String {
    match needs_quotes(&text, b"(),") {
        true => format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\"\"")),
        false => text,
    }
}

/// Whether `text_of` gives every value of this type back as it was.
pub fn always_survives(ty: &Type) -> bool {
    match ty {
        Type::Builtin(oid::FLOAT4 | oid::FLOAT8 | oid::JSON | oid::JSONB) | Type::Array { .. } => {
            false
        }
        Type::Composite(fields) => fields.iter().all(|(_, ty)| always_survives(ty)),
        _ => true,
    }
}

/// Whether `text_of` makes of `json` a text that every format encodes as it does `text`, which
/// `json` was made of. It errs towards no, and allocates nothing: apply asks it of every value.
pub fn survives(ty: &Type, text: &[u8], json: &[u8]) -> bool {
    let has = |part: &[u8]| memchr::memmem::find(text, part).is_some();
    match ty {
        Type::Builtin(oid::FLOAT4 | oid::FLOAT8) => text != b"-0",
        Type::Builtin(oid::JSONB) => text != b"null",
        Type::Builtin(oid::JSON) => text != b"null" && text == json,
        Type::Array { .. } if text == b"{}" => true,
        Type::Array { .. } if text.starts_with(b"[") => false,
        // An array with two dimensions may be sent as its text, in which an exponent shows.
        Type::Array { element, .. } => match **element {
            Type::Builtin(oid::FLOAT4 | oid::FLOAT8) => {
                !(has(b"-0,") || has(b"-0}") || (text.starts_with(b"{{") && has(b"e")))
            }
            _ => always_survives(element),
        },
        _ => always_survives(ty),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::row::json::write_value;

    /// The texts are as Postgres prints them.
    #[test]
    fn a_value_comes_back_as_it_was_or_is_known_not_to() {
        let array = |element| Type::Array {
            element: Box::new(element),
            delimiter: b',',
        };
        let [text, float, json, jsonb] =
            [oid::TEXT, oid::FLOAT8, oid::JSON, oid::JSONB].map(Type::Builtin);
        let time = Type::Builtin(oid::TIMESTAMPTZ);
        let pair = Type::Composite(vec![("a".into(), text.clone()), ("b".into(), time)]);
        for (ty, value, is_kept) in [
            (
                &array(text.clone()),
                r#"{a,"",NULL,"null","a b","\"\\"}"#,
                true,
            ),
            (&array(text.clone()), "{{a},{(b)}}", true),
            (&array(text), "[0:0]={a}", false),
            (&pair, r#"("a""\\","2020-01-02 03:04:05+00 BC")"#, true),
            (&pair, "({a},)", true),
            (&array(pair.clone()), r#"{"(\"\",infinity)"}"#, true),
            (&Type::Hstore, r#""b"=>NULL, "aa"=>"\"""#, true),
            (&float, "-0.5", true),
            (&float, "-0", false),
            (&array(float.clone()), "{-0.5,NaN}", true),
            (&array(float.clone()), "{1,-0}", false),
            (&array(float.clone()), "{{1e+30}}", false),
            (&json, r#"{"a":[1]}"#, true),
            (&json, r#"{"b": 1, "a": 1}"#, false),
            (&jsonb, r#"{"a": null}"#, true),
            (&jsonb, "null", false),
            (&array(jsonb.clone()), r#"{"null"}"#, false),
        ] {
            let mut stored = Vec::new();
            assert!(write_value(&mut stored, ty, value.as_bytes()));
            let back = text_of(ty, str::from_utf8(&stored).unwrap());
            assert_eq!(back.as_deref() == Some(value), is_kept, "{value}: {back:?}");
            assert_eq!(survives(ty, value.as_bytes(), &stored), is_kept, "{value}");
        }
    }
}
