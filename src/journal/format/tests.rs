//! Pins the journal's bytes. Those in `golden.txt` were written by the released formats' code.

use super::codec::{self, Record};
use super::{samples, samples_v2, v1, v2};
use crate::journal::frame::Header;
use crate::runtime::files::{from_versioned_json, to_versioned_json};
use crate::types::format::golden::{bytes, check};

const GOLDEN: &str = include_str!("golden.txt");

fn write(record: &impl serde::Serialize) -> Vec<u8> {
    let mut payload = Vec::new();
    codec::append(&mut payload, record);
    payload
}

fn read(bytes: &[u8]) -> Record<'_> {
    let (record, rest) = codec::split(bytes).unwrap();
    assert_eq!(rest, b"");
    record
}

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap()
}

#[test]
fn changes_keep_their_bytes() {
    let relation = samples::cursor(1);
    check(
        GOLDEN,
        [samples::changes(), samples_v2::changes()].concat(),
        |change| {
            let mut payload = Vec::new();
            codec::append_change(&mut payload, relation, change);
            payload
        },
        |bytes| match read(bytes) {
            Record::Change {
                relation: found,
                change,
            } if found == relation => change,
            _ => panic!("not a change of that relation"),
        },
    );
}

#[test]
fn events_keep_their_bytes() {
    check(
        GOLDEN,
        [
            samples::transaction_events(),
            samples::other_events(),
            samples_v2::events(),
        ]
        .concat(),
        |event| {
            let mut payload = Vec::new();
            codec::append_event(&mut payload, event);
            payload
        },
        |bytes| match read(bytes) {
            Record::Event(event) => event,
            _ => panic!("not an event"),
        },
    );
}

#[test]
fn records_of_json_keep_their_tags() {
    let [state, relation, masked] =
        ["record-state", "record-relation", "record-masked"].map(|name| bytes(GOLDEN, name));
    assert_eq!(write(&v1::Record::State("{}")), state);
    assert_eq!(write(&v1::Record::Relation("{}")), relation);
    assert_eq!(write(&v2::Record::Masked("{}")), masked);
    assert!(matches!(read(state), Record::State("{}")));
    assert!(matches!(read(relation), Record::Relation("{}")));
    assert!(matches!(read(masked), Record::Masked("{}")));
}

#[test]
fn the_state_and_the_masks_keep_their_json() {
    check(
        GOLDEN,
        [samples::states(), samples_v2::states()].concat(),
        |state| codec::state_to_json(&state).into(),
        |bytes| codec::state_from_json(text(bytes)).unwrap(),
    );
    check(
        GOLDEN,
        vec![("masked", samples::masked())],
        |masked| codec::masked_to_json(&masked).into(),
        |bytes| codec::masked_from_json(text(bytes)).unwrap(),
    );
}

#[test]
fn frame_headers_keep_their_bytes() {
    check(
        GOLDEN,
        samples::headers(),
        |header| header.encode(samples::PAYLOAD).into(),
        |bytes| Header::decode(bytes.try_into().unwrap()).unwrap(),
    );
}

/// As it is in `feed.json`, `shipped.json` and Kafka's state topic.
#[test]
fn a_checkpoint_keeps_its_json() {
    check(
        GOLDEN,
        samples::checkpoints(),
        |checkpoint| to_versioned_json(1, &v1::Checkpoint::from(checkpoint)).unwrap(),
        |bytes| {
            from_versioned_json::<v1::Checkpoint>("it", 1, bytes)
                .unwrap()
                .into()
        },
    );
}

#[test]
fn a_need_keeps_its_key_and_its_json() {
    assert_eq!(v1::Need::key("a1", "feed"), "needs a1 feed");
    check(
        GOLDEN,
        samples::needs(),
        |from| {
            to_versioned_json(
                1,
                &v1::Need {
                    from: from.map(Into::into),
                },
            )
            .unwrap()
        },
        |bytes| {
            let need: v1::Need = from_versioned_json("it", 1, bytes).unwrap();
            need.from.map(Into::into)
        },
    );
}

#[test]
fn what_later_masks_and_patterns_add_keeps_its_bytes() {
    use super::v2;
    use crate::journal::{Masked, Membership, Sighted, TableState};
    use crate::row::{Fingerprint, TableOid};

    let json = concat!(
        r#"{"coverage":[],"to_repair":[],"stamps":[{"mask":1,"revision":2,"laxity":0,"table":3}],"#,
        r#""tightened":[1],"to_resend":[4]}"#
    );
    let masked = Masked::from(serde_json::from_str::<v2::Masked>(json).unwrap());
    assert_eq!(
        serde_json::to_string(&v2::Masked::from(masked)).unwrap(),
        json
    );

    let json = concat!(
        r#"{"is_excluded":true,"#,
        r#""exposure":{"time":"2026-03-01T00:00:00.000000Z","ended_at":"0/10"}}"#
    );
    let mut table = TableState::new(TableOid(1), Fingerprint::example());
    let additions: v2::TableAdditions = serde_json::from_str(json).unwrap();
    additions.add_to(&mut table);
    assert_eq!(table.membership, Membership::Excluded);
    assert_eq!(
        serde_json::to_string(&v2::TableAdditions::of(&table)).unwrap(),
        json
    );

    let skipped = serde_json::to_string(&v2::Sighted::from(Sighted::Skipped));
    assert_eq!(skipped.unwrap(), r#""skipped""#);
}
