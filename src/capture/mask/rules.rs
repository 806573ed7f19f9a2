//! A pipeline's masks as one list, and what follows when that differs from the journal's. Pure.

use std::collections::BTreeSet;
use std::fmt;

use super::setting::{Mask, PatternMask, Treatment};
use crate::journal::{Coverage, MaskStamp, Masked};
use crate::row::Fingerprint;

/// One mask of either kind.
#[derive(Clone)]
pub enum Rule {
    Column(Mask),
    Pattern(PatternMask),
}

/// All that a binding says of masks.
#[derive(Clone, Default)]
pub struct Rules {
    pub all: Vec<Rule>,
    /// As `Changes::first_masks`.
    pub first: Option<Vec<MaskStamp>>,
}

impl Rule {
    pub fn treatment(&self) -> Treatment {
        match self {
            Self::Column(mask) => mask.treatment,
            Self::Pattern(mask) => mask.treatment,
        }
    }

    /// The hashed texts are journaled, so changing one would make every mask look new. They
    /// have names and no OIDs, which a restored source gives anew.
    pub fn stamp(&self) -> MaskStamp {
        let (identity, revision, table) = match self {
            Self::Column(mask) => (mask.name.to_string(), mask.revision, Some(mask.table)),
            Self::Pattern(mask) => (format!("~{}", mask.pattern.as_str()), mask.revision, None),
        };
        MaskStamp {
            mask: Fingerprint::hash(&identity),
            revision,
            laxity: match self.treatment() {
                Treatment::Exclude => 0,
                Treatment::Redact => 1,
                Treatment::Hash => 2,
            },
            table,
        }
    }

    fn seed(&self) -> Coverage {
        match self {
            Self::Column(mask) => mask.seed(),
            Self::Pattern(_) => Coverage::default(),
        }
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Column(mask) => mask.name.fmt(f),
            Self::Pattern(mask) => mask.pattern.fmt(f),
        }
    }
}

impl Rules {
    pub fn stamps(&self) -> Vec<MaskStamp> {
        self.all.iter().map(Rule::stamp).collect()
    }

    /// What each of them covers, by what was `journaled` for the last run's.
    pub fn coverage(&self, journaled: &Masked) -> Vec<Coverage> {
        self.carry_over(journaled).coverage
    }

    /// What is to be journaled for these masks, after what was `journaled` for the last run's.
    pub fn carry_over(&self, journaled: &Masked) -> Masked {
        let now = self.stamps();
        let before = (journaled.stamps.as_ref()).or(self.first.as_ref());
        let before = before.unwrap_or(&now);
        let is_among = |all: &[MaskStamp], stamp: &MaskStamp| all.iter().any(|it| it.is(stamp));
        let coverage = |(nth, (rule, stamp)): (usize, (&Rule, &MaskStamp))| {
            // One name may be bound to several columns, which keep their order.
            let is_namesake = |other: &MaskStamp| other.mask == stamp.mask;
            let rank = now[..nth].iter().filter(|it| is_namesake(it)).count();
            let kept = before.iter().zip(&journaled.coverage);
            let kept = kept.filter(|(old, _)| is_namesake(old)).nth(rank);
            kept.map_or_else(|| rule.seed(), |(_, coverage)| coverage.clone())
        };
        let is_tightened = |stamp: &&MaskStamp| {
            let was_stricter =
                |old: &MaskStamp| old.mask == stamp.mask && old.laxity < stamp.laxity;
            journaled.tightened.contains(&stamp.mask)
                || !(is_among(before, stamp) || before.iter().any(was_stricter))
        };
        let mut to_resend: BTreeSet<_> = journaled.to_resend.clone();
        for (nth, gone) in before.iter().enumerate() {
            if !is_among(&now, gone) {
                let covered = journaled.coverage.get(nth).into_iter();
                to_resend.extend(covered.flat_map(Coverage::masked_tables).chain(gone.table));
            }
        }
        Masked {
            coverage: self
                .all
                .iter()
                .zip(&now)
                .enumerate()
                .map(coverage)
                .collect(),
            to_repair: journaled.to_repair.clone(),
            tightened: now
                .iter()
                .filter(is_tightened)
                .map(|new| new.mask)
                .collect(),
            to_resend,
            stamps: self.first.is_some().then_some(now.clone()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::row::TableOid;

    fn rule(table: u32, treatment: Treatment, revision: u32) -> Rule {
        Rule::Column(Mask {
            name: format!("t{table}.card").parse().unwrap(),
            treatment,
            table: TableOid(table),
            number: 2,
            revision,
        })
    }

    #[test]
    fn coverage_stays_with_its_mask_and_each_change_is_found_once() {
        use Treatment::{Hash, Redact};
        let first = Rules {
            all: vec![rule(1, Redact, 0), rule(2, Hash, 0), rule(3, Redact, 0)],
            first: None,
        };
        let mut grown = first.carry_over(&Masked::default());
        assert!(grown.tightened.is_empty() && grown.to_resend.is_empty());
        grown.coverage[0].tables.insert(TableOid(11), [5].into());
        grown.coverage[1].tables.insert(TableOid(12), [5].into());

        let later = Rules {
            all: vec![rule(2, Redact, 1), rule(3, Hash, 1), rule(4, Hash, 1)],
            first: Some(first.stamps()),
        };
        let stamps = later.stamps();
        // The first release journaled no coverage.
        for (journaled, resent) in [
            (&grown, &[1, 2, 3, 11, 12][..]),
            (&Masked::default(), &[1, 2, 3]),
        ] {
            let changed = later.carry_over(journaled);
            assert_eq!(changed.tightened, [stamps[0].mask, stamps[2].mask].into());
            assert_eq!(
                changed.to_resend,
                resent.iter().copied().map(TableOid).collect()
            );
            assert_eq!(later.carry_over(&changed), changed);
        }
        let mut done = later.carry_over(&grown);
        assert_eq!(done.coverage[0], grown.coverage[1]);
        done.tightened.clear();
        done.to_resend.clear();
        assert_eq!(later.carry_over(&done), done);
    }
}
