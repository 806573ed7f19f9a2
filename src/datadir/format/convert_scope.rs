//! Conversions of the types in `scope`, and of the stored values that hold them.

use super::{scope, v2};
use crate::capture::{
    Changes, FormerPublication, Pattern, PatternMask, Patterns, SourceBinding, Treatment,
};
use crate::datadir::manifest::{Announcement, EarlierStart};
use crate::types::format::{convert_all, convert_both_ways};

convert_both_ways!(FormerPublication, scope::FormerPublication, |former| Self {
    name: former.name,
    until: former.until,
    shared: former.shared.into_iter().collect(),
});

impl scope::Patterns {
    fn of(tables: &Patterns, masks: impl IntoIterator<Item = (Pattern, Treatment)>) -> Self {
        let store = |all: &[Pattern]| all.iter().cloned().map(scope::Pattern).collect();
        let mask =
            |(pattern, treatment): (_, Treatment)| (scope::Pattern(pattern), treatment.into());
        Self {
            include: store(&tables.include),
            exclude: store(&tables.exclude),
            masks: masks.into_iter().map(mask).collect(),
        }
    }

    fn is_empty(&self) -> bool {
        self.include.is_empty() && self.exclude.is_empty() && self.masks.is_empty()
    }

    fn split(self) -> (Patterns, impl Iterator<Item = (Pattern, Treatment)>) {
        let read = |all: Vec<scope::Pattern>| all.into_iter().map(|stored| stored.0).collect();
        let tables = Patterns {
            include: read(self.include),
            exclude: read(self.exclude),
        };
        let masks = self.masks.into_iter();
        (
            tables,
            masks.map(|(stored, treatment)| (stored.0, treatment.into())),
        )
    }
}

impl scope::Scope {
    pub fn of(binding: &SourceBinding) -> Option<Self> {
        let masks = binding.pattern_masks.iter();
        let masks = masks.map(|mask| (mask.pattern.clone(), mask.treatment));
        let patterns = scope::Patterns::of(&binding.patterns, masks);
        let stamps = binding.mask_rules().stamps();
        let changes = binding.changes.clone();
        (!patterns.is_empty() || changes != Changes::default()).then(|| Self {
            patterns,
            mask_revisions: stamps.iter().map(|stamp| stamp.revision).collect(),
            revision: changes.revision,
            removed: changes.removed,
            former: changes.former.map(Into::into),
            obsolete: changes.obsolete,
            first_masks: changes.first_masks.map(convert_all),
        })
    }

    pub fn add_to(stored: Option<Self>, binding: &mut SourceBinding) {
        let Some(stored) = stored else { return };
        let (patterns, masks) = stored.patterns.split();
        let mut revisions = stored.mask_revisions.into_iter();
        for mask in &mut binding.masks {
            mask.revision = revisions.next().unwrap_or_default();
        }
        let mask = |(pattern, treatment)| PatternMask {
            pattern,
            treatment,
            revision: revisions.next().unwrap_or_default(),
        };
        binding.pattern_masks = masks.map(mask).collect();
        binding.patterns = patterns;
        binding.changes = Changes {
            revision: stored.revision,
            removed: stored.removed,
            former: stored.former.map(Into::into),
            obsolete: stored.obsolete,
            first_masks: stored.first_masks.map(convert_all),
        };
    }
}

impl From<Announcement> for v2::Announcement {
    fn from(announcement: Announcement) -> Self {
        Self {
            scope: scope::Scope::of(&announcement.binding),
            journal: v2::JournalName::of(&announcement.binding),
            base: announcement.into(),
        }
    }
}

impl From<v2::Announcement> for Announcement {
    fn from(stored: v2::Announcement) -> Self {
        let mut announcement = Self::from(stored.base);
        scope::Scope::add_to(stored.scope, &mut announcement.binding);
        announcement.binding.journal = stored.journal.map(Into::into).unwrap_or_default();
        announcement
    }
}

impl From<EarlierStart> for v2::EarlierStart {
    fn from(start: EarlierStart) -> Self {
        let selection = &start.selection;
        let patterns = scope::Patterns::of(&selection.patterns, selection.pattern_masks.clone());
        Self {
            patterns: Some(patterns).filter(|patterns| !patterns.is_empty()),
            base: start.into(),
        }
    }
}

impl From<v2::EarlierStart> for EarlierStart {
    fn from(stored: v2::EarlierStart) -> Self {
        let mut start = Self::from(stored.base);
        if let Some((patterns, masks)) = stored.patterns.map(scope::Patterns::split) {
            start.selection.patterns = patterns;
            start.selection.pattern_masks = masks.collect();
        }
        start
    }
}
