//! Pins the clog's bytes. Those in `golden.txt` were written by the released format's code.

use std::fmt::Debug;

use super::convert::Value;
use super::{samples, v1};
use crate::clog::damage::ContentChecksum;
use crate::runtime::files::{from_versioned_json, to_versioned_json};
use crate::types::format::golden::check;
use crate::types::{Position, Timestamp};

const GOLDEN: &str = include_str!("golden.txt");

fn check_values<T: Value + Clone + Debug + PartialEq>(samples: Vec<(&str, T)>) {
    check(
        GOLDEN,
        samples,
        |value| value.encode().unwrap(),
        |bytes| T::decode(bytes).unwrap(),
    );
}

#[test]
fn values_keep_their_bytes() {
    check_values(samples::pages());
    check_values(samples::aborts());
    check_values(vec![("ended", 300_u64)]);
    check_values(vec![(
        "checksum",
        ContentChecksum {
            bytes: 300,
            checksums: 7,
        },
    )]);
}

#[test]
fn the_head_and_the_generation_keep_their_json() {
    check(
        GOLDEN,
        samples::heads(),
        |head| to_versioned_json(v1::VERSION, &v1::Head::from(head)).unwrap(),
        |bytes| {
            from_versioned_json::<v1::Head>("it", v1::VERSION, bytes)
                .unwrap()
                .into()
        },
    );
    check(
        GOLDEN,
        vec![("current", 3)],
        |generation| to_versioned_json(v1::VERSION, &v1::Current { generation }).unwrap(),
        |bytes| {
            from_versioned_json::<v1::Current>("it", v1::VERSION, bytes)
                .unwrap()
                .generation
        },
    );
}

#[test]
fn keys_keep_their_bytes() {
    let prefixes = [
        v1::STATES,
        v1::ABORTS,
        v1::ENDED,
        v1::POSITION_INDEX,
        v1::TIME_INDEX,
    ];
    assert_eq!(prefixes, *b"parlt");
    assert_eq!(v1::HEAD_KEY, b"head");
    assert_eq!(v1::CHECKSUM_KEY, b"sum");
    let buckets = [
        v1::wal_bucket(Position(0x2FF_FFFF)),
        v1::minute(Timestamp(239_999_999)),
    ];
    assert_eq!(
        v1::key(b'l', &buckets),
        b"l\0\0\0\0\0\0\0\x02\0\0\0\0\0\0\0\x03"
    );
}

/// The audit and the aborts topic show this JSON, whatever becomes of the stored form.
#[test]
fn an_abort_keeps_its_public_json() {
    let (_, records) = samples::aborts().pop().unwrap();
    check(
        GOLDEN,
        vec![("public-abort-record", records[0].clone())],
        |record| serde_json::to_vec(&record).unwrap(),
        |bytes| serde_json::from_slice(bytes).unwrap(),
    );
}
