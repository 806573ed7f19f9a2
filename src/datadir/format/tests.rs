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

#[test]
fn patterns_and_later_changes_keep_their_bytes() {
    const SCOPE: &str = concat!(
        r#""scope":{"patterns":{"include":["shop\\..*"],"exclude":[".*_old"],"#,
        r#""masks":[[".*email","hash"]]},"mask_revisions":[0,2,0,3],"revision":3,"removed":[7],"#,
        r#""former":{"name":"p","until":90,"shared":[[8,18446744073709551615]]},"#,
        r#""obsolete":{"p":9},"first_masks":[{"mask":5,"revision":0,"laxity":1,"table":8}]}"#
    );
    let golden = format!("{},{SCOPE}}}", MASKED.trim_end().strip_suffix('}').unwrap());
    let manifest = round_trip::<super::v2::Manifest, Manifest>(&golden);
    let stamps = manifest.binding.mask_rules().stamps();
    let revisions: Vec<u32> = stamps.iter().map(|stamp| stamp.revision).collect();
    assert_eq!(revisions, [0, 2, 0, 3]);

    let announced = super::v2::Announcement::from(manifest.announcement());
    assert_eq!(Announcement::from(announced).binding, manifest.binding);

    let patterns = r#""patterns":{"include":[],"exclude":["a"],"masks":[["b","redact"]]}"#;
    let start = EARLIER_START.trim_end().strip_suffix('}').unwrap();
    let start =
        round_trip::<super::v2::EarlierStart, EarlierStart>(&format!("{start},{patterns}}}"));
    assert_eq!(start.selection.pattern_masks.len(), 1);
}
