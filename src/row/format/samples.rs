//! A value of each variant, with and without each optional field.

use crate::row::{Column, Relation, TableOid, Type};

fn column(name: &str, ty: Type) -> Column {
    Column {
        name: name.into(),
        ty,
        typmod: -1,
        required: false,
        default: None,
    }
}

pub fn relations() -> Vec<(&'static str, Relation)> {
    let plain = Relation {
        oid: TableOid(16384),
        name: "shop.orders".parse().unwrap(),
        columns: vec![column("id", Type::Builtin(20))],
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
                ..column("a", array)
            },
            Column {
                default: Some("''".into()),
                ..column("b", Type::Hstore)
            },
            column("c", Type::Composite(vec![("x".into(), Type::Builtin(23))])),
            column("d", Type::Enum(vec!["on".into(), "off".into()])),
            column("e", Type::Other("ltree".into())),
            column("f", Type::Unresolved("gone".into())),
        ],
        key: vec![1, 2],
        record_key: vec![2, 1],
        full_identity: false,
        deferrable: true,
        ..plain.clone()
    };
    vec![("relation-plain", plain), ("relation-full", full)]
}
