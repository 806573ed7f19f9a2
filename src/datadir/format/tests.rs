//! Golden bytes. The first manifest is the released fixture's; the others add each variant.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::v1;
use crate::capture::Treatment;
use crate::datadir::{Announcement, EarlierStart, Manifest, Phase};
use crate::runtime::files::{from_versioned_json, to_versioned_json};
use crate::types::Error;

const PLAIN: &str = include_str!("golden/manifest_plain.json");
const MASKED: &str = include_str!("golden/manifest_masked.json");
const ANNOUNCEMENT: &str = include_str!("golden/announcement.json");
const EARLIER_START: &str = include_str!("golden/selection.json");

/// Reads `golden` into a working type, and checks that this writes the same bytes.
fn round_trip<Stored, Working>(golden: &str) -> Working
where
    Stored: Serialize + DeserializeOwned + From<Working>,
    Working: Clone + From<Stored>,
{
    let stored: Stored = from_versioned_json("it", v1::VERSION, golden.as_bytes()).unwrap();
    let working = Working::from(stored);
    let written = to_versioned_json(v1::VERSION, &Stored::from(working.clone())).unwrap();
    assert_eq!(String::from_utf8(written).unwrap(), golden.trim_end());
    working
}

#[test]
fn manifests_keep_their_bytes() {
    let plain = round_trip::<v1::Manifest, Manifest>(PLAIN);
    assert_eq!(plain.phase, Phase::Following);
    assert_eq!(plain.topic_prefix(), "fixture");

    let masked = round_trip::<v1::Manifest, Manifest>(MASKED);
    assert_eq!(masked.phase, Phase::Copying { source_pid: 77 });
    assert_eq!(
        masked.halt,
        Some(Error::unavailable("it is away").remedy("wait"))
    );
    let treatments: Vec<Treatment> = masked
        .binding
        .masks
        .iter()
        .map(|mask| mask.treatment)
        .collect();
    assert_eq!(
        treatments,
        [Treatment::Exclude, Treatment::Redact, Treatment::Hash]
    );
}

#[test]
fn an_announcement_keeps_its_bytes() {
    let announcement = round_trip::<v1::Announcement, Announcement>(ANNOUNCEMENT);
    assert_eq!(announcement.phase, Phase::Dropped);
}

#[test]
fn an_earlier_start_keeps_its_bytes() {
    let start = round_trip::<v1::EarlierStart, EarlierStart>(EARLIER_START);
    assert_eq!(start.selection.masks.len(), 1);
    assert_eq!(start.binding.unwrap().masks[0].number, 2);
}
