//! The fuzz target for a value's text, in every encoding.

use super::debezium::Encoding;
use super::encoder::DecimalMode;
use crate::row::json::write_value;
use crate::row::{Type, oid::*};

/// The first three bytes choose the type.
pub fn value_text(bytes: &[u8]) {
    let Some((&[base, wrapping, modifier], text)) = bytes.split_first_chunk() else {
        return;
    };
    let builtin = [
        BOOL,
        BYTEA,
        CHAR,
        INT8,
        INT2,
        INT2VECTOR,
        INT4,
        TEXT,
        OID,
        OIDVECTOR,
        JSON,
        POINT,
        LSEG,
        PATH,
        BOX,
        POLYGON,
        LINE,
        FLOAT4,
        FLOAT8,
        CIRCLE,
        MONEY,
        DATE,
        TIME,
        TIMESTAMP,
        TIMESTAMPTZ,
        INTERVAL,
        TIMETZ,
        BIT,
        VARBIT,
        NUMERIC,
        JSONB,
    ];
    let base = builtin
        .get(usize::from(base % 32))
        .map_or(Type::Hstore, |oid| Type::Builtin(*oid));
    let array = |element| Type::Array {
        element: Box::new(element),
        delimiter: b',',
    };
    let pair =
        |field| Type::Composite(vec![("a".into(), field), ("b".into(), Type::Builtin(TEXT))]);
    let ty = match wrapping % 4 {
        0 => base,
        1 => array(base),
        2 => pair(base),
        _ => array(pair(array(base))),
    };
    let mut json = Vec::new();
    write_value(&mut json, &ty, text);
    // A composite may be of another type than its text.
    if wrapping % 4 >= 2 && str::from_utf8(text).is_ok() {
        assert!(serde_json::from_slice::<serde::de::IgnoredAny>(&json).is_ok());
    }
    let typmod = [
        -1,
        1,
        3,
        6,
        64,
        (10 << 16 | 2) + 4,
        (1000 << 16 | 1000) + 4,
        (5 << 16 | 0x7FE) + 4,
    ][usize::from(modifier % 8)];
    for mode in [
        DecimalMode::Precise,
        DecimalMode::Double,
        DecimalMode::String,
    ] {
        Encoding::of(&ty, typmod, mode).write(&mut Vec::new(), text);
    }
}
