//! A value of each variant, with and without each optional field.

use crate::row::{Column, MissingValue, Relation, TableOid, Type};

pub fn relations() -> Vec<(&'static str, Relation)> {
    let plain = Relation {
        oid: TableOid(16384),
        name: "shop.orders".parse().unwrap(),
        columns: vec![Column::new("id", Type::Builtin(20))],
        key: vec![0],
        record_key: vec![],
        full_identity: true,
        deferrable: false,
    };
    let array = Type::Array {
        element: Box::new(Type::Builtin(603)),
        delimiter: b';',
    };
    let full = Relation {
        columns: vec![
            Column {
                typmod: 7,
                required: true,
                ..Column::new("a", array)
            },
            Column {
                default: Some("''".into()),
                ..Column::new("b", Type::Hstore)
            },
            Column::new("c", Type::Composite(vec![("x".into(), Type::Builtin(23))])),
            Column::new("d", Type::Enum(vec!["on".into(), "off".into()])),
            Column::new("e", Type::Other("ltree".into())),
            Column::new("f", Type::Unresolved("gone".into())),
        ],
        key: vec![1, 2],
        record_key: vec![2, 1],
        full_identity: false,
        deferrable: true,
        ..plain.clone()
    };
    let added = |number, missing| Column {
        number: Some(number),
        missing,
        ..Column::new("a", Type::Builtin(25))
    };
    let numbered = Relation {
        columns: vec![
            added(1, MissingValue::Unknown),
            added(2, MissingValue::Null),
            added(3, MissingValue::Masked("*".into())),
            Column {
                renamed_labels: [("red".into(), "rose".into())].into(),
                ..added(5, MissingValue::Text("red".into()))
            },
        ],
        ..plain.clone()
    };
    vec![
        ("relation-plain", plain),
        ("relation-full", full),
        ("relation-numbered", numbered),
    ]
}
