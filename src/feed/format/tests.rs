//! The bytes that version 1 was released with, written and read through the working types.

use std::fmt::Debug;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{attachment as stored, encoding, key_layout, v1};
use crate::feed::encode::{DecimalMode, Format};
use crate::feed::gate::{Gate, Reached};
use crate::feed::sink::kafka::attachment::{Attachment, Inheritance, Refill, Site, Standing};
use crate::feed::sink::kafka::debts::{Awaited, Debts, Shortfall, Sweep, Swept};
use crate::feed::sink::kafka::gap::{Behind, Gap};
use crate::feed::sink::kafka::owner::{Lease, Owner};
use crate::feed::sink::kafka::receipts::{Receipts, TopicReceipts};
use crate::feed::topic::Claims;
use crate::journal::{Address, Checkpoint, Cursor, Extent, FillNeed};
use crate::kafka::Ack;
use crate::row::TableOid;
use crate::runtime::files::{from_versioned_json, to_versioned_json};
use crate::types::{Lsn, Position, TableName};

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
        journal: 0,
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

#[test]
fn an_attachment_and_its_shortfall_keep_their_bytes() {
    let reached = Reached {
        position: Position(2),
        changes_done: 3,
    };
    let awaited = [
        Awaited::Nothing,
        Awaited::Fill,
        Awaited::Backfill,
        Awaited::BackfillEnd,
    ];
    let sweep = Sweep {
        since: Position(4),
        due_at: Position(5),
        tables: awaited
            .map(|awaits| Swept::new(&table("a"), TableOid(5), awaits))
            .into(),
        foreign_ends: [(0, 6)].into(),
        is_done: false,
    };
    let attachment = Attachment {
        site: Site {
            prefix: "p".into(),
            cluster_id: Some("c".into()),
            brokers: "b:1".into(),
            properties: vec!["n=v".into()],
        },
        pipeline_id: "id".into(),
        standing: Standing::Attached,
        encoding: encoding(Format::Json, DecimalMode::Double),
        mixed_before: Position(1),
        debts: Debts {
            need: Some(FillNeed {
                since: Position(4),
                tables: [TableOid(5)].into(),
                extent: Extent::All,
                reason: "r".into(),
            }),
            gate: Gate {
                inherited: reached,
                opens_at: [(TableOid(5), None), (TableOid(6), Some(Lsn(7)))].into(),
            },
            sweeps: [("p.public.a".into(), sweep)].into(),
        },
        is_unpacking: true,
    };
    let swept = ["Nothing", "Fill", "Backfill", "BackfillEnd"].map(|awaits| {
        let start = r#"{"name":{"schema":"public","table":"a"},"oid":5,"#;
        format!(r#"{start}"awaits":"{awaits}","is_comparable":true}}"#)
    });
    let start = concat!(
        r#"{"version":1,"site":{"prefix":"p","cluster_id":"c","brokers":"b:1","#,
        r#""properties":["n=v"]},"pipeline_id":"id","standing":"#,
    );
    let middle = concat!(
        r#","encoding":"--format json","mixed_before":"0/1","debts":{"need":{"since":"0/4","#,
        r#""tables":[5],"extent":"All","reason":"r"},"gate":{"inherited":{"position":"0/2","#,
        r#""changes_done":3},"opens_at":{"5":null,"6":"0/7"}},"sweeps":{"p.public.a":{"#,
        r#""since":"0/4","due_at":"0/5","tables":["#,
    );
    let end = r#"],"foreign_ends":{"0":6},"is_done":false}}},"is_unpacking":true}"#;
    let heir = Inheritance {
        has: Some(reached),
        refill: Refill::Tables([TableOid(5)].into()),
        encoding: Some((
            encoding(Format::DebeziumSchema, DecimalMode::Double),
            Position(1),
        )),
    };
    for (standing, json) in [
        (Standing::New, r#""New""#),
        (Standing::Attached, r#""Attached""#),
        (
            Standing::Joined(checkpoint(7)),
            r#"{"Joined":{"cursor":{"batch":7,"offset":8},"changes_done":9,"position":"1/7"}}"#,
        ),
        (
            Standing::Heir(Inheritance::default()),
            r#"{"Heir":{"has":null,"refill":"All","encoding":null}}"#,
        ),
        (
            Standing::Heir(heir),
            concat!(
                r#"{"Heir":{"has":{"position":"0/2","changes_done":3},"refill":{"Tables":[5]},"#,
                r#""encoding":["--format debezium-schema --decimal-mode double","0/1"]}}"#,
            ),
        ),
    ] {
        let attachment = Attachment {
            standing,
            ..attachment.clone()
        };
        let json = [start, json, middle, &swept.join(","), end].concat();
        assert_stored_as::<stored::Attachment, _>(attachment, &json);
    }
    let shortfall = Shortfall {
        is_owed: true,
        encoding: "e".into(),
        mixed_before: Position(1),
    };
    assert_stored_as::<stored::Shortfall, _>(
        shortfall,
        r#"{"version":1,"is_owed":true,"encoding":"e","mixed_before":"0/1"}"#,
    );
}
