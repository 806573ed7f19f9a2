//! What Debezium makes of a column's default, and what it puts in a NOT NULL column that the source
//! did not send.

use super::encoding::Encoding;
use super::geometry::Figure;
use crate::feed::encode::encoder::DecimalMode;
use crate::row::{Column, Type, oid};

const CLOCKS: [&str; 5] = [
    "CURRENT_TIMESTAMP",
    "CURRENT_TIME",
    "CURRENT_DATE",
    "LOCALTIME",
    "LOCALTIMESTAMP",
];

/// The text of the constant that `expression` is, if it is one.
fn constant(expression: &str) -> Option<String> {
    let Some(quoted) = expression.strip_prefix('\'') else {
        let plain = matches!(expression, "true" | "false") || expression.parse::<f64>().is_ok();
        return plain.then(|| expression.into());
    };
    Some(quoted.rsplit_once('\'')?.0.replace("''", "'"))
}

fn is_computed(expression: &str) -> bool {
    let name = expression
        .trim_start_matches('(')
        .split_once('(')
        .map(|(name, _)| name);
    let is_name = |name: &str| {
        !name.is_empty()
            && name
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "_.".contains(c))
    };
    CLOCKS.contains(&expression) || name.is_some_and(is_name)
}

/// A value of the type with nothing in it, as Postgres would print it.
fn zero(encoding: &Encoding) -> &'static str {
    match encoding {
        Encoding::Text(_)
        | Encoding::Enum(_)
        | Encoding::Hstore
        | Encoding::Unknown
        | Encoding::Vector(_) => "",
        Encoding::Bytea => "\\x",
        Encoding::Date => "1970-01-01",
        Encoding::Timestamp { .. } => "1970-01-01 00:00:00",
        Encoding::ZonedTimestamp { .. } => "1970-01-01 00:00:00+00",
        Encoding::ZonedTime => "00:00:00+00",
        Encoding::Array { .. } => "{}",
        Encoding::Geometry(Figure::Point) => "(0,0)",
        Encoding::Geometry(Figure::Line) => "{0,1,0}",
        Encoding::Geometry(Figure::Segment | Figure::Path) => "[(0,0),(1,0)]",
        Encoding::Geometry(Figure::Box) => "(0,0),(1,1)",
        Encoding::Geometry(Figure::Polygon) => "((0,0),(1,0),(0,1))",
        Encoding::Geometry(Figure::Circle) => "<(0,0),0>",
        _ => "0",
    }
}

fn encode(encoding: &Encoding, text: &str) -> Option<String> {
    let scale = match encoding {
        Encoding::Numeric(DecimalMode::String, Some((_, scale))) => {
            usize::try_from(*scale).unwrap_or(0)
        }
        Encoding::Money(DecimalMode::String) => 2,
        _ => 0,
    };
    // A constant is not yet at its column's scale.
    let padded = (scale > 0 && text.ends_with(|c: char| c.is_ascii_digit())).then(|| {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        format!("{whole}.{fraction:0<scale$}")
    });
    let mut out = Vec::new();
    encoding.write(&mut out, padded.as_deref().unwrap_or(text).as_bytes())?;
    String::from_utf8(out).ok()
}

/// The JSON of the schema's `default`. Debezium gives one only for some types, and a computed one
/// is a zero.
pub fn default_value(column: &Column, encoding: &Encoding) -> Option<String> {
    let expression = column.default.as_deref()?;
    let computed = match (&column.ty, encoding) {
        (Type::Enum(_), _) => return encode(encoding, &constant(expression)?),
        (_, Encoding::Numeric(DecimalMode::Precise, None)) => return None,
        (Type::Builtin(oid::JSON | oid::JSONB), _) => "{}",
        (Type::Builtin(oid::UUID), _) => "00000000-0000-0000-0000-000000000000",
        (Type::Builtin(oid::NUMERIC), _) => "0.0",
        (Type::Builtin(oid::BOOL | oid::BIT | oid::VARBIT | oid::FLOAT4 | oid::FLOAT8), _)
        | (
            Type::Builtin(
                oid::INT2
                | oid::INT4
                | oid::INT8
                | oid::TEXT
                | oid::VARCHAR
                | oid::BPCHAR
                | oid::XML,
            ),
            _,
        )
        | (
            Type::Builtin(
                oid::DATE | oid::TIME | oid::TIMESTAMP | oid::TIMESTAMPTZ | oid::INTERVAL,
            ),
            _,
        ) => zero(encoding),
        _ => return None,
    };
    if is_computed(expression) {
        encode(encoding, computed)
    } else {
        encode(encoding, &constant(expression)?)
    }
}

/// The JSON for a column outside the key, in an old row that has only its key. The schema forbids a
/// null there.
pub fn filler(column: &Column, encoding: &Encoding) -> String {
    let value = match encoding {
        _ if !column.required => None,
        Encoding::ZonedTimestamp { .. } => Some("\"1970-01-01T00:00:00Z\"".into()),
        _ => encode(encoding, zero(encoding)).map(|json| json.replace(r#","closed":"false""#, "")),
    };
    value.map_or("null".into(), |zero| {
        default_value(column, encoding).unwrap_or(zero)
    })
}
