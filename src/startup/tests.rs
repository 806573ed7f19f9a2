//! The start-up decision, with no server.

use std::collections::BTreeMap;

use super::bind::{Bound, Catalog};
use super::plan::{
    Action, Asked, FirstCopy, Plan, Questions, SourceFacts, Stored, plan, questions,
};
use crate::capture::{ColumnName, MaskTarget, Selection, SourceBinding, Treatment};
use crate::datadir::{DataDir, EarlierStart, Manifest, Phase};
use crate::postgres::Candidate;
use crate::postgres::server::Identity;
use crate::postgres::slot::Slot;
use crate::row::TableOid;
use crate::types::{ErrorKind, Position, Result};

pub fn identity(database: &str) -> Identity {
    Identity {
        system: "7".into(),
        timeline: 1,
        database: database.into(),
    }
}

pub fn slot(confirmed: u64) -> Slot {
    Slot {
        active_pid: None,
        confirmed: Position(confirmed),
        lost: false,
        can_be_taken_over: true,
        fits: true,
    }
}

/// A database with the tables `t` and `u`. `t.card` is column `card_number`, if it exists.
fn catalog(card_number: Option<i16>) -> Catalog {
    let target = MaskTarget {
        oid: TableOid(1),
        name: "t".parse().unwrap(),
        number: card_number,
        is_key: false,
        family: [TableOid(1)].into(),
    };
    Catalog {
        identity: identity("shop"),
        slot: Ok(None),
        publication: None,
        other_slot: None,
        published: Ok(Vec::new()),
        candidates: vec![Candidate::example(1, "t"), Candidate::example(2, "u")],
        mask_targets: BTreeMap::from([(card(), vec![target])]),
    }
}

fn card() -> ColumnName {
    "t.card".parse().unwrap()
}

fn plain_run() -> Asked {
    Asked {
        has_capture: true,
        ..Asked::default()
    }
}

fn masked_run() -> Asked {
    let selection = Selection {
        tables: vec!["t".parse().unwrap()],
        masks: [(card(), Treatment::Redact)].into(),
        ..Selection::default()
    };
    Asked {
        selection,
        ..plain_run()
    }
}

fn empty() -> Stored {
    Stored {
        directory: DataDir("data".into()),
        manifest: None,
        earlier: EarlierStart::default(),
        first_copy: FirstCopy::Missing,
    }
}

fn first_start(
    stored: &Stored,
    asked: &Asked,
    catalog: Catalog,
    resumable_slot: Option<Slot>,
) -> Result<Plan> {
    let source = SourceFacts::FirstStart {
        catalog: Box::new(catalog),
        resumable_slot,
    };
    plan(stored, asked, source, "id".into())
}

fn begun(plan: Result<Plan>) -> Bound {
    match plan.unwrap().action.unwrap() {
        Action::Begin(bound) => *bound,
        Action::Resume(manifest) => panic!("it resumes {manifest:?}"),
    }
}

pub fn binding() -> SourceBinding {
    begun(first_start(&empty(), &masked_run(), catalog(Some(2)), None)).binding
}

/// A directory in which `masked_run` was killed.
fn killed(first_copy: FirstCopy) -> Stored {
    let manifest = Manifest::new(binding(), Phase::Copying { source_pid: 9 }, None);
    Stored {
        manifest: Some(manifest),
        first_copy,
        ..empty()
    }
}

fn masked_numbers(bound: &Bound) -> Vec<i16> {
    bound.binding.masks.iter().map(|mask| mask.number).collect()
}

#[test]
fn a_plain_run_follows_every_table_only_if_no_earlier_start_named_some() {
    let all = begun(first_start(&empty(), &plain_run(), catalog(Some(2)), None));
    assert_eq!(all.tables.len(), 2);

    let with_old_slot = Catalog {
        slot: Ok(Some(slot(5))),
        ..catalog(Some(2))
    };
    let again = first_start(
        &killed(FirstCopy::Missing),
        &plain_run(),
        with_old_slot,
        None,
    );
    assert!(again.as_ref().unwrap().discards_unfinished);
    let again = begun(again);
    assert_eq!(again.tables, ["t".parse().unwrap()]);
    assert_eq!(masked_numbers(&again), [2]);
}

#[test]
fn a_mask_keeps_its_column_and_takes_the_one_that_has_its_name() {
    let stored = killed(FirstCopy::Missing);
    let renamed = begun(first_start(&stored, &plain_run(), catalog(None), None));
    assert_eq!(masked_numbers(&renamed), [2]);
    let replaced = begun(first_start(&stored, &plain_run(), catalog(Some(3)), None));
    assert_eq!(masked_numbers(&replaced), [3, 2]);
    assert!(replaced.binding.serves(&masked_run().selection));
}

#[test]
fn a_part_of_a_first_copy_is_kept_only_if_its_slot_has_not_moved() {
    let stored = killed(FirstCopy::Resumable(Position(5)));
    let lost = Slot {
        lost: true,
        ..slot(5)
    };
    for (found, is_kept) in [
        (Some(slot(5)), true),
        (Some(slot(6)), false),
        (Some(lost), false),
        (None, false),
    ] {
        let plan = first_start(&stored, &plain_run(), catalog(Some(2)), found).unwrap();
        assert_eq!(plan.discards_unfinished, !is_kept);
        assert_eq!(matches!(plan.action, Ok(Action::Resume(_))), is_kept);
    }
}

#[test]
fn an_unfinished_start_is_discarded_before_a_refusal_but_not_from_another_database() {
    let stored = killed(FirstCopy::Missing);
    let mut typo = plain_run();
    typo.selection.tables = vec!["tt".parse().unwrap()];
    let refused = first_start(&stored, &typo, catalog(Some(2)), None).unwrap();
    assert!(refused.discards_unfinished);
    assert_eq!(refused.action.unwrap_err().kind, ErrorKind::NotFound);

    let elsewhere = Catalog {
        identity: identity("other"),
        ..catalog(Some(2))
    };
    let refusal = first_start(&stored, &plain_run(), elsewhere, None).unwrap_err();
    assert_eq!(refusal.kind, ErrorKind::Diverged);
}

#[test]
fn a_durable_first_copy_is_resumed_without_the_source_unless_its_address_is_new() {
    let stored = killed(FirstCopy::Done);
    assert!(matches!(questions(&stored, &plain_run()), Questions::None));
    let resumed = plan(&stored, &plain_run(), SourceFacts::None, "id".into()).unwrap();
    assert!(
        matches!(resumed.action, Ok(Action::Resume(manifest)) if manifest.phase == Phase::Following)
    );

    let mut moved = plain_run();
    moved
        .remembered
        .insert("source".into(), vec!["host=new".into()]);
    assert!(matches!(questions(&stored, &moved), Questions::Identity));
    let other = SourceFacts::Identity(identity("other"));
    assert_eq!(
        plan(&stored, &moved, other, "id".into()).unwrap_err().kind,
        ErrorKind::Diverged
    );
}

#[test]
fn an_earlier_mask_is_given_up_only_if_it_names_nothing() {
    let earlier = EarlierStart {
        selection: masked_run().selection,
        ..EarlierStart::default()
    };
    let stored = Stored { earlier, ..empty() };
    let mut corrected = masked_run();
    corrected.selection.masks.clear();
    let typo = begun(first_start(&stored, &corrected, catalog(None), None));
    assert!(typo.binding.masks.is_empty() && typo.warnings[0].contains("t.card is given up"));

    let mut on_key = catalog(Some(1));
    on_key.mask_targets.get_mut(&card()).unwrap()[0].is_key = true;
    let refusal = first_start(&stored, &corrected, on_key, None)
        .unwrap()
        .action
        .unwrap_err();
    assert!(refusal.cause.contains("part of the key"), "{refusal}");
}
