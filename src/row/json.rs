//! One value's text to the JSON that `to_jsonb` gives under UTC.

use serde::de::IgnoredAny;

pub use super::json_syntax::{write_integer, write_joined, write_string};
use super::literal::{self, ArrayToken};
use super::relation::{Type, oid};
use super::{json_column, number};

/// Appends the value. Text that does not fit its type, as after `ALTER TYPE`, is
/// kept whole as a string, and the answer is false: the caller must say so.
pub fn write_value(out: &mut Vec<u8>, ty: &Type, text: &[u8]) -> bool {
    let start = out.len();
    let exact = write_typed(out, ty, text, TypeSource::Stream).is_some();
    if !exact {
        out.truncate(start);
        write_string(out, text);
    }
    exact
}

/// Where a value's type was learned, which decides whether its text needs checking.
#[derive(Clone, Copy, PartialEq, Eq)]
enum TypeSource {
    /// A column's type comes with the change, so the text fits it.
    Stream,
    /// A composite member's type is from the catalog as it is now, and may have changed since.
    Catalog,
}

fn write_typed(out: &mut Vec<u8>, ty: &Type, text: &[u8], source: TypeSource) -> Option<()> {
    match ty {
        Type::Builtin(oid) if source == TypeSource::Catalog && !fits(*oid, text) => None,
        Type::Builtin(oid) => write_builtin(out, *oid, text),
        Type::Array { element, delimiter } => {
            write_array(out, text, *delimiter, usize::MAX, |out, text| {
                write_typed(out, element, text, source)
            })
        }
        Type::Composite(fields) => {
            let values = literal::composite(text, fields.len())?;
            write_joined(
                out,
                *b"{}",
                fields.iter().zip(values),
                |out, ((name, ty), value)| write_member(out, name.as_bytes(), ty, value.as_deref()),
            )
        }
        Type::Hstore => write_joined(out, *b"{}", literal::hstore(text)?, |out, (key, value)| {
            write_member(out, &key, &Type::Builtin(oid::TEXT), value.as_deref())
        }),
        Type::Enum(_) | Type::Other(_) => write_builtin(out, oid::TEXT, text),
        Type::Unresolved(_) => None,
    }
}

fn write_member(out: &mut Vec<u8>, name: &[u8], ty: &Type, text: Option<&[u8]>) -> Option<()> {
    write_string(out, name);
    out.push(b':');
    match text {
        Some(text) => write_typed(out, ty, text, TypeSource::Catalog)?,
        None => out.extend_from_slice(b"null"),
    }
    Some(())
}

/// Whether `write_builtin`, which checks little, can be given this text.
fn fits(type_oid: u32, text: &[u8]) -> bool {
    let is_json = || {
        !text.iter().any(|byte| b"\n\r".contains(byte))
            && serde_json::from_slice::<IgnoredAny>(text).is_ok()
    };
    let is_made_of = |others: &[u8]| {
        text.iter()
            .all(|byte| byte.is_ascii_digit() || others.contains(byte))
    };
    match type_oid {
        oid::BOOL => matches!(text, b"t" | b"f"),
        oid::INT2 | oid::INT4 | oid::INT8 => is_made_of(b"-") && is_json(),
        oid::FLOAT4 | oid::FLOAT8 | oid::NUMERIC => {
            matches!(text, b"NaN" | b"Infinity" | b"-Infinity")
                || (is_made_of(b"-+.e") && is_json())
        }
        oid::TIMESTAMP | oid::TIMESTAMPTZ => {
            matches!(text, b"infinity" | b"-infinity") || is_made_of(b"-+.: BC")
        }
        oid::JSONB => is_json(),
        oid::INT2VECTOR => {
            text.is_empty()
                || text
                    .split(|&byte| byte == b' ')
                    .all(|word| fits(oid::INT2, word))
        }
        _ => true,
    }
}

fn write_builtin(out: &mut Vec<u8>, type_oid: u32, text: &[u8]) -> Option<()> {
    match type_oid {
        oid::BOOL => out.extend_from_slice(if text == b"t" { b"true" } else { b"false" }),
        oid::INT2 | oid::INT4 | oid::INT8 | oid::JSONB => out.extend_from_slice(text),
        oid::FLOAT4 | oid::FLOAT8 | oid::NUMERIC => {
            // JSON has no NaN or infinity.
            if number::write_plain(out, text).is_none() {
                write_string(out, text);
            }
        }
        oid::TIMESTAMP | oid::TIMESTAMPTZ => write_timestamp(out, text),
        oid::JSON => json_column::write(out, text)?,
        oid::INT2VECTOR | oid::OIDVECTOR => {
            let element = if type_oid == oid::INT2VECTOR {
                oid::INT2
            } else {
                oid::TEXT
            };
            let words = text
                .split(|&byte| byte == b' ')
                .filter(|word| !word.is_empty());
            write_joined(out, *b"[]", words, |out, word| {
                write_builtin(out, element, word)
            })?;
        }
        _ => write_string(out, text),
    }
    Some(())
}

/// `2024-01-02 03:04:05+00 BC` becomes `"2024-01-02T03:04:05+00:00 BC"`.
fn write_timestamp(out: &mut Vec<u8>, text: &[u8]) {
    let Some(space) = memchr::memchr(b' ', text) else {
        return write_string(out, text);
    };
    let (date, rest) = (&text[..space], &text[space + 1..]);
    let (time, era) = rest.split_at(memchr::memchr(b' ', rest).unwrap_or(rest.len()));
    let minutes: &[u8] = if time.ends_with(b"+00") { b":00" } else { b"" };
    for part in [b"\"", date, b"T", time, minutes, era, b"\""] {
        out.extend_from_slice(part);
    }
}

/// Appends an array literal as nested JSON arrays, with `element` writing each value.
/// `None` if it has more than `arrays_max` arrays, inner ones included.
pub fn write_array(
    out: &mut Vec<u8>,
    text: &[u8],
    delimiter: u8,
    mut arrays_max: usize,
    mut element: impl FnMut(&mut Vec<u8>, &[u8]) -> Option<()>,
) -> Option<()> {
    literal::array(text, delimiter, |token| {
        match token {
            ArrayToken::Open => {
                arrays_max = arrays_max.checked_sub(1)?;
                out.push(b'[');
            }
            ArrayToken::Close => out.push(b']'),
            ArrayToken::Separator => out.push(b','),
            ArrayToken::Element(None) => out.extend_from_slice(b"null"),
            ArrayToken::Element(Some(text)) => element(out, &text)?,
        }
        Some(())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_that_does_not_fit_its_type_is_kept_whole_and_reported() {
        let pair = Type::Composite(vec![("a".into(), Type::Builtin(oid::INT4))]);
        let mut out = Vec::new();
        assert!(!write_value(&mut out, &pair, b"(1,\"x y\")"));
        assert_eq!(out, br#""(1,\"x y\")""#);
    }

    #[test]
    fn a_member_of_another_type_than_the_catalog_says_is_reported() {
        for type_oid in [
            oid::BOOL,
            oid::INT4,
            oid::NUMERIC,
            oid::TIMESTAMP,
            oid::JSONB,
            oid::INT2VECTOR,
        ] {
            let ty = Type::Builtin(type_oid);
            let array = Type::Array {
                element: Box::new(ty.clone()),
                delimiter: b',',
            };
            for (ty, text) in [
                (&ty, "(hello)"),
                (&ty, r#"("a ""b")"#),
                (&array, "({hello})"),
            ] {
                let single = Type::Composite(vec![("a".into(), ty.clone())]);
                let mut out = Vec::new();
                assert!(
                    !write_value(&mut out, &single, text.as_bytes()),
                    "{ty:?} of {text}"
                );
                assert_eq!(serde_json::from_slice::<String>(&out).unwrap(), text);
            }
        }
    }

    #[test]
    fn no_text_makes_the_encoder_panic() {
        let text = Type::Builtin(oid::TEXT);
        let pair = Type::Composite(vec![("a".into(), text.clone()), ("b".into(), Type::Hstore)]);
        let types = [
            Type::Array {
                element: Box::new(pair.clone()),
                delimiter: b',',
            },
            pair,
            Type::Hstore,
            Type::Builtin(oid::JSON),
            Type::Builtin(oid::FLOAT8),
            Type::Builtin(oid::TIMESTAMPTZ),
        ];
        let alphabet = b"{}[]()\"\\,=>: -+.e01NUL";
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let length = random.usize(..12);
            let text: Vec<u8> = (0..length)
                .map(|_| alphabet[random.usize(..alphabet.len())])
                .collect();
            for ty in &types {
                let mut out = Vec::new();
                if !write_value(&mut out, ty, &text) {
                    assert_eq!(
                        serde_json::from_slice::<String>(&out).unwrap().as_bytes(),
                        text
                    );
                }
            }
        }
    }
}
