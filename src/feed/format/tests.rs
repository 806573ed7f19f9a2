//! The bytes that version 1 was released with, written and read through the working types.

use std::fmt::Debug;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{key_layout, v1};
use crate::feed::encode::{DecimalMode, Format};
use crate::feed::sink::kafka::gap::{Behind, Gap};
use crate::feed::sink::kafka::owner::{Lease, Owner};
use crate::feed::sink::kafka::receipts::{Receipts, TopicReceipts};
use crate::feed::topic::Claims;
use crate::journal::{Address, Checkpoint, Cursor};
use crate::kafka::Ack;
use crate::row::TableOid;
use crate::runtime::files::{from_versioned_json, to_versioned_json};
use crate::types::{Position, TableName};

fn assert_stored_as<S, W>(working: W, json: &str)
where
    S: Serialize + DeserializeOwned + From<W>,
    W: Clone + Debug + PartialEq + From<S>,
{
    let written = to_versioned_json(v1::VERSION, &S::from(working.clone())).unwrap();
    assert_eq!(String::from_utf8(written).unwrap(), json);
    let read: S = from_versioned_json("it", v1::VERSION, json.as_bytes()).unwrap();
    assert_eq!(W::from(read), working);
}

fn checkpoint(number: u64) -> Checkpoint {
    Checkpoint {
        cursor: Cursor {
            batch: Address(number),
            offset: 8,
        },
        changes_done: 9,
        position: Position((1 << 32) + number),
    }
}

fn table(name: &str) -> TableName {
    name.parse().unwrap()
}

#[test]
fn a_checkpoint_keeps_its_bytes() {
    assert_stored_as::<v1::Checkpoint, _>(
        checkpoint(7),
        r#"{"version":1,"cursor":{"batch":7,"offset":8},"changes_done":9,"position":"1/7"}"#,
    );
}

#[test]
fn claims_keep_their_bytes() {
    let mut claims = Claims::default();
    claims
        .topic("p", &[], &table("a"), Some(TableOid(5)))
        .unwrap();
    claims.topic("p", &[], &table("b"), None).unwrap();
    let json = concat!(
        r#"{"version":1,"topics":{"p_public_a":[{"schema":"public","table":"a"},5],"#,
        r#""p_public_b":[{"schema":"public","table":"b"},null]}}"#,
    );
    assert_stored_as::<v1::Claims, _>(claims, json);
}

#[test]
fn a_lease_keeps_its_bytes() {
    let holder = Owner {
        terms: None,
        pipeline_id: "id".into(),
        system: "73".into(),
        database: "shop".into(),
        slot: "pgwake".into(),
    };
    let start = r#"{"version":1,"pipeline_id":"id","system":"73","database":"shop","#;
    for (is_released, end) in [
        (false, r#""slot":"pgwake","is_released":false}"#),
        (true, r#""slot":"pgwake","is_released":true}"#),
    ] {
        let holder = holder.clone();
        assert_stored_as::<v1::Lease, _>(
            Lease {
                holder,
                is_released,
            },
            &[start, end].concat(),
        );
    }
}

#[test]
fn empty_receipts_keep_their_bytes() {
    let json = concat!(
        r#"{"version":1,"checkpoint":{"cursor":{"batch":0,"offset":0},"changes_done":0,"#,
        r#""position":"0/0"},"cluster_id":null,"key_layout":"","topics":{}}"#,
    );
    assert_stored_as::<v1::Receipts, _>(Receipts::default(), json);
}

#[test]
fn full_receipts_keep_their_bytes() {
    let behind = Behind {
        name: table("a"),
        is_being_backfilled: true,
    };
    let topic = TopicReceipts {
        tables: [(TableOid(5), table("a"))].into(),
        since: checkpoint(3),
        partition_count: 2,
        repartitioned: Position(4),
        last: [(
            0,
            Ack {
                offset: 11,
                checksum: 12,
            },
        )]
        .into(),
        resending: [1].into(),
        gap: Some(Gap {
            from: Position(16),
            to: Position(32),
            behind: [(TableOid(5), behind)].into(),
        }),
    };
    let topics = [
        ("p.message".into(), TopicReceipts::default()),
        ("p.public.a".into(), topic),
    ];
    let receipts = Receipts {
        checkpoint: checkpoint(7),
        cluster_id: Some("c".into()),
        key_layout: "Json Precise murmur2_random".into(),
        topics: topics.into(),
    };
    let json = concat!(
        r#"{"version":1,"checkpoint":{"cursor":{"batch":7,"offset":8},"changes_done":9,"#,
        r#""position":"1/7"},"cluster_id":"c","key_layout":"Json Precise murmur2_random","#,
        r#""topics":{"p.message":{"tables":{},"since":{"cursor":{"batch":0,"offset":0},"#,
        r#""changes_done":0,"position":"0/0"},"partition_count":0,"repartitioned":"0/0","#,
        r#""last":{},"resending":[],"gap":null},"#,
        r#""p.public.a":{"tables":{"5":{"schema":"public","table":"a"}},"#,
        r#""since":{"cursor":{"batch":3,"offset":8},"changes_done":9,"position":"1/3"},"#,
        r#""partition_count":2,"repartitioned":"0/4","last":{"0":{"offset":11,"checksum":12}},"#,
        r#""resending":[1],"gap":{"from":"0/10","to":"0/20","behind":{"5":{"#,
        r#""name":{"schema":"public","table":"a"},"is_being_backfilled":true}}}}}}"#,
    );
    assert_stored_as::<v1::Receipts, _>(receipts, json);
}

#[test]
fn a_key_layout_keeps_its_text() {
    for (format, decimal_mode, text) in [
        (Format::Json, DecimalMode::Precise, "Json Precise crc"),
        (Format::Debezium, DecimalMode::Double, "Debezium Double crc"),
        (
            Format::DebeziumSchema,
            DecimalMode::String,
            "DebeziumSchema String crc",
        ),
    ] {
        assert_eq!(key_layout(format, decimal_mode, "crc"), text);
    }
}
