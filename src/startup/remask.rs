//! What a later run's settings make of the masks. Pure.
//!
//! A mask can be added or made stricter by naming it. Only `--unmask` takes one away or weakens it:
//! a flag that is forgotten, or a line that is lost from a file, must not send values in clear.

use std::collections::{BTreeMap, BTreeSet};

use super::bind::{SourceTable, given_up, key_check};
use crate::capture::{
    ColumnName, Mask, MaskTarget, PatternMask, Selection, SourceBinding, Treatment,
};
use crate::types::{ErrorKind, Result, quote_literal};

/// What is to be logged of a change.
#[derive(Default)]
pub struct Notes {
    pub changes: Vec<String>,
    pub warnings: Vec<String>,
}

/// What the source says of the columns that `to_look_up` has listed.
#[derive(Default)]
pub struct Columns {
    pub targets: BTreeMap<ColumnName, Vec<MaskTarget>>,
    pub followed: Vec<SourceTable>,
}

/// The strictest treatment of each.
fn strictest<K: Ord>(masks: impl IntoIterator<Item = (K, Treatment)>) -> BTreeMap<K, Treatment> {
    let mut strictest = BTreeMap::new();
    for (key, treatment) in masks {
        let known = strictest.entry(key).or_insert(treatment);
        *known = treatment.min(*known);
    }
    strictest
}

/// The masks that are given, each spelled as the binding has it.
fn given(binding: &SourceBinding, selection: &Selection) -> BTreeMap<ColumnName, Treatment> {
    let respell = |(name, treatment): (ColumnName, Treatment)| {
        let mut bound = binding.masks.iter().map(|mask| &mask.name);
        let exact = bound.clone().find(|bound| **bound == name);
        let known = exact.or_else(|| bound.find(|bound| bound.is_meant_by(&name.spelled())));
        (known.cloned().unwrap_or(name), treatment)
    };
    strictest(
        selection
            .with_shadowed_masks()
            .masks
            .into_iter()
            .map(respell),
    )
}

/// The masks that are new or stricter.
pub fn to_look_up(
    binding: &SourceBinding,
    selection: &Selection,
) -> BTreeSet<(ColumnName, Treatment)> {
    let bound = strictest(binding.selection().masks);
    let is_new = |(name, treatment): &(ColumnName, Treatment)| {
        bound.get(name).is_none_or(|bound| treatment < bound)
    };
    given(binding, selection)
        .into_iter()
        .filter(is_new)
        .collect()
}

/// The treatment that one column or pattern is to have. `flag` is the suffix of its settings, and
/// `word` names it.
fn decide(
    (was, given): (Option<Treatment>, Option<Treatment>),
    is_unmasked: bool,
    (flag, word): (&str, &str),
    notes: &mut Notes,
) -> Option<Treatment> {
    let word = quote_literal(word);
    let mask = |treatment: Treatment| format!("--{}{flag} {word}", treatment.setting());
    let now = match (was, given) {
        (None, given) => given,
        (Some(was), Some(given)) if given <= was => Some(given),
        (Some(_), given) if is_unmasked => given,
        (Some(was), _) => {
            let stays = mask(was);
            notes.warnings.push(format!(
                "{stays} stays from an earlier run; only `pgwake run --unmask {word}` removes or \
                 weakens it"
            ));
            Some(was)
        }
    };
    match (was, now) {
        (_, Some(now)) if was == Some(now) && is_unmasked => notes.warnings.push(format!(
            "--unmask {word} changes nothing, since {} is still given",
            mask(now)
        )),
        (_, Some(now)) if was != Some(now) => {
            notes
                .changes
                .push(format!("{} holds from now on", mask(now)));
        }
        (Some(was), None) => notes.changes.push(format!("{} is removed", mask(was))),
        _ => {}
    }
    now
}

/// Changes the binding's masks and its key as `selection` asks. `revision` is the one that the
/// binding gets if anything changes.
pub fn remask(
    binding: &mut SourceBinding,
    selection: &Selection,
    columns: &Columns,
    revision: u32,
    notes: &mut Notes,
) -> Result<()> {
    let before = binding.mask_rules().stamps();
    for word in &selection.unmask {
        if !binding.masks.iter().any(|mask| mask.name.is_meant_by(word))
            && (binding.pattern_masks.iter()).all(|mask| mask.pattern.as_str() != word)
        {
            let word = quote_literal(word);
            let warning = format!("--unmask {word} names no mask; `pgwake config` lists them");
            notes.warnings.push(warning);
        }
    }
    remask_columns(binding, selection, columns, revision, notes)?;
    remask_patterns(binding, selection, revision, notes);
    let key = key_check(selection, binding)?;
    if (binding.key_check.as_ref().zip(key.as_ref())).is_some_and(|(old, new)| old != new) {
        let columns = (binding.masks.iter_mut()).map(|mask| (mask.treatment, &mut mask.revision));
        let patterns = binding.pattern_masks.iter_mut();
        let all = columns.chain(patterns.map(|mask| (mask.treatment, &mut mask.revision)));
        for (_, hashed) in all.filter(|(treatment, _)| *treatment == Treatment::Hash) {
            *hashed = revision;
        }
        notes.changes.push("the hash key is a new one".into());
    }
    binding.key_check = key;
    if binding.mask_rules().stamps() != before {
        binding.changes.first_masks.get_or_insert(before);
    }
    Ok(())
}

fn remask_columns(
    binding: &mut SourceBinding,
    selection: &Selection,
    columns: &Columns,
    revision: u32,
    notes: &mut Notes,
) -> Result<()> {
    let (bound, given) = (
        strictest(binding.selection().masks),
        given(binding, selection),
    );
    for name in BTreeSet::from_iter(bound.keys().chain(given.keys())) {
        let was = bound.get(name).copied();
        let asked = (was, given.get(name).copied());
        let targets = columns.targets.get(name).map_or(&[][..], Vec::as_slice);
        // As at a first start: it was the typo that this one corrects.
        if let (None, Some(treatment)) = asked
            && selection.earlier_masks.contains(&(name.clone(), treatment))
            && let Err(error) = Mask::resolve(name, treatment, targets, &columns.followed)
            && error.kind == ErrorKind::NotFound
        {
            notes.warnings.push(given_up(name, &error));
            continue;
        }
        let now = decide(asked, selection.unmasks(name), ("", &name.spelled()), notes);
        let Some(treatment) = now else {
            binding.masks.retain(|mask| mask.name != *name);
            continue;
        };
        if was.is_none_or(|was| treatment < was) {
            match Mask::resolve(name, treatment, targets, &columns.followed) {
                Ok(mask) if was.is_none() => {
                    binding.masks.push(Mask { revision, ..mask });
                    continue;
                }
                Err(error) if was.is_none() || error.kind != ErrorKind::NotFound => {
                    return Err(error);
                }
                // It has its column by number, whatever that is called now.
                _ => {}
            }
        }
        for mask in &mut binding.masks {
            if mask.name == *name && now != was {
                mask.treatment = treatment;
                mask.revision = revision;
            }
        }
    }
    Ok(())
}

fn remask_patterns(
    binding: &mut SourceBinding,
    selection: &Selection,
    revision: u32,
    notes: &mut Notes,
) {
    let bound = strictest(binding.selection().pattern_masks);
    let given = strictest(selection.pattern_masks.clone());
    for pattern in BTreeSet::from_iter(bound.keys().chain(given.keys())) {
        let was = bound.get(pattern).copied();
        let asked = (was, given.get(pattern).copied());
        let is_unmasked = selection.unmasks_pattern(pattern);
        let now = decide(asked, is_unmasked, ("-pattern", pattern.as_str()), notes);
        if now != was {
            let masks = &mut binding.pattern_masks;
            masks.retain(|mask| mask.pattern != *pattern);
            masks.extend(now.map(|treatment| PatternMask {
                pattern: pattern.clone(),
                treatment,
                revision,
            }));
        }
    }
}
