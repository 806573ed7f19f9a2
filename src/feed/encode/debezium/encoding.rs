//! Which encoding a column has, and one value's text to it.

use super::decimal::{Decimal, plain_money, small_unscaled, write_float};
use super::geometry::{self, Figure};
use super::temporal;
use crate::feed::encode::encoder::DecimalMode;
use crate::feed::encode::envelope::{UNAVAILABLE, write_base64};
use crate::row::json::{self, write_integer, write_joined, write_string, write_value};
use crate::row::{Type, oid};

/// The name-based UUID of `UNAVAILABLE`.
const UNAVAILABLE_UUID: &str = "b68a35a7-17ad-35b3-af2a-ae46edb4545a";

/// How Debezium represents the values of one column.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Encoding {
    Bool,
    /// Of this many bits.
    Integer(u8),
    Float,
    Double,
    /// With the name of its semantic type, if it has one.
    Text(Option<&'static str>),
    Enum(Vec<String>),
    Hstore,
    Bytea,
    /// A type that Debezium does not know: its text, as bytes.
    Unknown,
    /// Of this declared length.
    Bits(i32),
    /// With the precision and the scale, if they are declared.
    Numeric(DecimalMode, Option<(i32, i32)>),
    Money(DecimalMode),
    Date,
    Time {
        millis: bool,
    },
    Timestamp {
        millis: bool,
    },
    ZonedTime,
    ZonedTimestamp {
        digits: usize,
    },
    Interval,
    Geometry(Figure),
    Array {
        element: Box<Encoding>,
        delimiter: u8,
    },
    /// `int2vector` and `oidvector`.
    Vector(Box<Encoding>),
}

impl Encoding {
    pub fn of(ty: &Type, typmod: i32, mode: DecimalMode) -> Self {
        match ty {
            Type::Builtin(type_oid) => Self::of_builtin(*type_oid, typmod, mode),
            Type::Array { element, delimiter } => Self::Array {
                element: Box::new(Self::of(element, typmod, mode)),
                delimiter: *delimiter,
            },
            Type::Enum(labels) => Self::Enum(labels.clone()),
            Type::Hstore => Self::Hstore,
            Type::Other(name) if name == "ltree" => Self::Text(Some("Ltree")),
            Type::Other(name) if name == "citext" || name == "isbn" => Self::Text(None),
            Type::Composite(_) | Type::Other(_) | Type::Unresolved(_) => Self::Unknown,
        }
    }

    fn of_builtin(type_oid: u32, typmod: i32, mode: DecimalMode) -> Self {
        let millis = (0..=3).contains(&typmod);
        match type_oid {
            oid::BOOL => Self::Bool,
            oid::INT2 => Self::Integer(16),
            oid::INT4 => Self::Integer(32),
            oid::INT8 | oid::OID => Self::Integer(64),
            oid::INT2VECTOR => Self::Vector(Box::new(Self::Integer(16))),
            oid::OIDVECTOR => Self::Vector(Box::new(Self::Integer(64))),
            oid::FLOAT4 => Self::Float,
            oid::FLOAT8 => Self::Double,
            oid::NUMERIC => {
                // The scale is the low eleven bits, signed.
                let declared = |packed: i32| (packed >> 16, ((packed & 0x7FF) ^ 0x400) - 0x400);
                Self::Numeric(mode, (typmod >= 4).then(|| declared(typmod - 4)))
            }
            oid::MONEY => Self::Money(mode),
            oid::JSON | oid::JSONB => Self::Text(Some("Json")),
            oid::XML => Self::Text(Some("Xml")),
            oid::UUID => Self::Text(Some("Uuid")),
            oid::TSVECTOR => Self::Text(Some("Tsvector")),
            oid::TEXT | oid::VARCHAR | oid::BPCHAR | oid::CHAR | oid::NAME => Self::Text(None),
            oid::INET | oid::CIDR | oid::MACADDR | oid::MACADDR8 => Self::Text(None),
            range if oid::RANGES.contains(&range) => Self::Text(None),
            oid::BYTEA => Self::Bytea,
            oid::BIT | oid::VARBIT if typmod == 1 => Self::Bool,
            oid::BIT | oid::VARBIT => Self::Bits(if typmod < 0 { i32::MAX } else { typmod }),
            oid::DATE => Self::Date,
            oid::TIME => Self::Time { millis },
            oid::TIMESTAMP => Self::Timestamp { millis },
            oid::TIMETZ => Self::ZonedTime,
            oid::TIMESTAMPTZ => Self::ZonedTimestamp {
                digits: usize::try_from(typmod).unwrap_or(6).min(6),
            },
            oid::INTERVAL => Self::Interval,
            oid::POINT => Self::Geometry(Figure::Point),
            oid::LINE => Self::Geometry(Figure::Line),
            oid::LSEG => Self::Geometry(Figure::Segment),
            oid::BOX => Self::Geometry(Figure::Box),
            oid::PATH => Self::Geometry(Figure::Path),
            oid::POLYGON => Self::Geometry(Figure::Polygon),
            oid::CIRCLE => Self::Geometry(Figure::Circle),
            _ => Self::Unknown,
        }
    }

    /// Appends the value. `None` if the encoding cannot hold it; the caller then takes back what
    /// was written.
    pub fn write(&self, out: &mut Vec<u8>, bytes: &[u8]) -> Option<()> {
        let text = || str::from_utf8(bytes).ok();
        match self {
            Self::Bool => out.extend_from_slice(if matches!(bytes, b"t" | b"true" | b"1") {
                b"true"
            } else {
                b"false"
            }),
            Self::Integer(_) => write_integer(out, text()?.parse::<i64>().ok()?),
            Self::Float => write_float::<f32>(out, text()?)?,
            Self::Double => write_float::<f64>(out, text()?)?,
            Self::Text(_) | Self::Enum(_) => write_string(out, bytes),
            Self::Hstore => {
                let mut object = Vec::new();
                write_value(&mut object, &Type::Hstore, bytes)
                    .then(|| write_string(out, &object))?;
            }
            Self::Bytea => write_base64(out, &unhex(bytes.strip_prefix(b"\\x")?)?),
            Self::Unknown => write_base64(out, bytes),
            Self::Bits(_) => write_base64(out, &pack_bits(bytes)),
            Self::Numeric(DecimalMode::Precise, Some((_, scale)))
                if let Some(unscaled) = small_unscaled(bytes, *scale) =>
            {
                // Two's complement, in as few bytes as keep the sign.
                let spare = (unscaled ^ unscaled >> 63).leading_zeros() as usize - 1;
                write_base64(out, &unscaled.to_be_bytes()[spare / 8..]);
            }
            Self::Numeric(mode, declared) => {
                write_decimal(out, text()?, *mode, declared.map(|(_, scale)| scale))?
            }
            Self::Money(mode) => write_decimal(out, &plain_money(text()?), *mode, Some(2))?,
            Self::Date => write_integer(out, temporal::days(text()?)?),
            Self::Time { millis } => {
                write_integer(
                    out,
                    temporal::clock_micros(text()?)? / if *millis { 1000 } else { 1 },
                );
            }
            Self::Timestamp { millis } => {
                write_integer(out, temporal::timestamp(text()?, *millis)?)
            }
            Self::ZonedTime => temporal::write_zoned_time(out, text()?)?,
            Self::ZonedTimestamp { digits } => {
                temporal::write_zoned_timestamp(out, text()?, *digits)?
            }
            Self::Interval => write_integer(out, temporal::interval_micros(text()?)?),
            Self::Geometry(figure) => geometry::write(out, *figure, text()?)?,
            Self::Array { element, delimiter } => write_array(out, element, *delimiter, bytes)?,
            Self::Vector(element) => {
                write_joined(out, *b"[]", text()?.split_whitespace(), |out, word| {
                    element.write(out, word.as_bytes())
                })?;
            }
        }
        Some(())
    }

    /// Appends what stands for an unchanged TOAST value; `None` if the encoding has nothing for
    /// that.
    pub fn write_unavailable(&self, out: &mut Vec<u8>) -> Option<()> {
        match self {
            Self::Text(Some("Uuid")) => write_string(out, UNAVAILABLE_UUID.as_bytes()),
            Self::Text(_) | Self::Enum(_) | Self::Numeric(DecimalMode::String, _) => {
                write_string(out, UNAVAILABLE.as_bytes());
            }
            Self::Bytea | Self::Unknown => write_base64(out, UNAVAILABLE.as_bytes()),
            Self::Hstore => write_string(
                out,
                format!("{{\"{UNAVAILABLE}\":\"{UNAVAILABLE}\"}}").as_bytes(),
            ),
            Self::Array { element, .. } if matches!(**element, Self::Integer(_)) => {
                write_joined(out, *b"[]", UNAVAILABLE.bytes(), |out, byte| {
                    write_integer(out, byte);
                    Some(())
                })?;
            }
            Self::Array { element, .. } => write_joined(out, *b"[]", [element], |out, one| {
                one.write_unavailable(out)
            })?,
            _ => return None,
        }
        Some(())
    }
}

fn unhex(digits: &[u8]) -> Option<Vec<u8>> {
    let value = |digit: u8| char::from(digit).to_digit(16);
    digits
        .as_chunks()
        .0
        .iter()
        .map(|&[high, low]| Some((value(high)? << 4 | value(low)?) as u8))
        .collect()
}

/// Little-endian, with no byte for leading zeros.
fn pack_bits(bits: &[u8]) -> Vec<u8> {
    let significant = &bits[memchr::memchr(b'1', bits).unwrap_or(bits.len())..];
    significant
        .rchunks(8)
        .map(|eight| eight.iter().fold(0, |byte, bit| byte << 1 | bit & 1))
        .collect()
}

fn write_decimal(
    out: &mut Vec<u8>,
    text: &str,
    mode: DecimalMode,
    scale: Option<i32>,
) -> Option<()> {
    match (mode, scale) {
        // Beyond the range of a double, a finite number would pass for infinity.
        (DecimalMode::Double, _)
            if text.parse::<f64>().ok()?.is_infinite() && !text.ends_with('y') =>
        {
            return None;
        }
        (DecimalMode::Double, _) => write_float::<f64>(out, text)?,
        (DecimalMode::String, _) => write_string(
            out,
            match text {
                "NaN" => b"NAN",
                "Infinity" => b"POSITIVE_INFINITY",
                "-Infinity" => b"NEGATIVE_INFINITY",
                _ => text.as_bytes(),
            },
        ),
        (DecimalMode::Precise, Some(scale)) => {
            write_base64(
                out,
                &Decimal::parse(text)?.with_scale(scale)?.unscaled_bytes()?,
            );
        }
        (DecimalMode::Precise, None) => {
            let mut decimal = Decimal::parse(text)?;
            decimal.drop_zeros(0);
            out.extend_from_slice(b"{\"scale\":");
            write_integer(out, decimal.scale);
            out.extend_from_slice(b",\"value\":");
            write_base64(out, &decimal.unscaled_bytes()?);
            out.push(b'}');
        }
    }
    Some(())
}

/// The schema has one dimension, so an array with more does not fit.
fn write_array(out: &mut Vec<u8>, element: &Encoding, delimiter: u8, text: &[u8]) -> Option<()> {
    json::write_array(out, text, delimiter, 1, |out, text| {
        element.write(out, text)
    })
}

#[cfg(test)]
mod tests {
    use base64::Engine;
    use base64::engine::general_purpose::STANDARD;

    use super::*;

    #[test]
    fn any_text_gives_valid_json_or_nothing() {
        let alphabet = b"0019:.-+ ,(){}\"\\xBCinfity";
        let mut random = fastrand::Rng::with_seed(1);
        let mut encodings: Vec<Encoding> = (16..4000)
            .flat_map(|type_oid| {
                [-1, 3, 0x5_0006]
                    .map(|typmod| Encoding::of_builtin(type_oid, typmod, DecimalMode::Precise))
            })
            .filter(|encoding| *encoding != Encoding::Unknown)
            .collect();
        encodings.dedup();
        for _ in 0..5000 {
            let text: Vec<u8> = (0..random.usize(..10))
                .map(|_| alphabet[random.usize(..alphabet.len())])
                .collect();
            for encoding in &encodings {
                let mut out = Vec::new();
                if encoding.write(&mut out, &text).is_some() {
                    let parsed = serde_json::from_slice::<serde_json::Value>(&out);
                    assert!(
                        parsed.is_ok(),
                        "{encoding:?} of {:?}",
                        str::from_utf8(&text)
                    );
                }
            }
        }
    }

    #[test]
    fn a_small_decimal_has_the_bytes_that_a_big_integer_gives() {
        for unscaled in (0..56)
            .flat_map(|bits| [-1, 0, 1].map(|step| (1_i64 << bits) + step))
            .flat_map(|value| [value, -value])
        {
            let text = format!(
                "{}{}.{:02}",
                if unscaled < 0 { "-" } else { "" },
                unscaled.abs() / 100,
                unscaled.abs() % 100
            );
            let expected = STANDARD.encode(num_bigint::BigInt::from(unscaled).to_signed_bytes_be());
            let mut out = Vec::new();
            Encoding::Numeric(DecimalMode::Precise, Some((20, 2))).write(&mut out, text.as_bytes());
            assert_eq!(out, format!("\"{expected}\"").as_bytes(), "{text}");
        }
    }
}
