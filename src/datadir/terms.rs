//! What a pipeline records outside its directory, for one that has to take its place.

use serde_json::Value;

use super::format::v2;
use super::manifest::{Manifest, Phase, owner_of};
use crate::capture::SourceBinding;
use crate::feed::Owner;
use crate::journal::{Coverage, Masked};
use crate::runtime::files;
use crate::types::Result;

/// What a pipeline follows and masks. It is kept in the publication's comment and in the lease on
/// the topic prefix, so that a directory that adopts the slot sends nothing that this one hid.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Terms {
    pub binding: SourceBinding,
    pub masked: Masked,
}

impl Terms {
    pub fn new(binding: &SourceBinding, masked: &Masked) -> Self {
        let mut binding = binding.clone();
        // The publication has them, and there may be thousands.
        if let Some(tables) = binding.tables.as_mut().filter(|_| binding.takes_all) {
            tables.clear();
        }
        let masked = Masked {
            coverage: binding.mask_rules().coverage(masked),
            ..Masked::default()
        };
        // They are the first masks of a journal that begins on these terms.
        binding.changes.first_masks = None;
        Self { binding, masked }
    }

    /// What it knows of the coverage of each of another binding's masks.
    pub fn coverage_for(&self, binding: &SourceBinding) -> Vec<Coverage> {
        binding.mask_rules().coverage(&Masked {
            stamps: Some(self.binding.mask_rules().stamps()),
            ..self.masked.clone()
        })
    }

    /// Adds the coverage that `other` has of the same masks. A lease has none.
    pub fn add_coverage_of(&mut self, other: &Self) {
        let known = other.coverage_for(&self.binding);
        for (own, known) in self.masked.coverage.iter_mut().zip(known) {
            own.add(known);
        }
    }

    /// The later of two records of one pipeline's terms. Each may have missed a start.
    pub fn or_later(mut self, mut other: Self) -> Self {
        if other.binding.changes.revision > self.binding.changes.revision {
            std::mem::swap(&mut self, &mut other);
        }
        self.add_coverage_of(&other);
        let number = &mut self.binding.journal.number;
        *number = other.binding.journal.number.max(*number);
        self
    }

    pub fn to_json(&self) -> Result<Value> {
        let stored = v2::Terms {
            id: self.binding.id.clone(),
            slot: self.binding.slot.clone(),
            journal: self.binding.journal.number,
            manifest: Manifest::new(self.binding.clone(), Phase::Following, None).into(),
            masked: self.masked.clone().into(),
        };
        let bytes = files::to_versioned_json(v2::VERSION, &stored)?;
        Ok(serde_json::from_slice(&bytes)?)
    }

    /// `what` names its place in an error.
    pub fn from_json(what: &str, json: &Value) -> Result<Self> {
        let bytes = serde_json::to_vec(json)?;
        let stored: v2::Terms = files::from_versioned_json(what, v2::VERSION, &bytes)?;
        Ok(Self {
            binding: Manifest::from(stored.manifest).binding,
            masked: stored.masked.into(),
        })
    }
}

impl Manifest {
    pub fn owner(&self) -> Owner {
        // A first start has no stage yet.
        let is_capturing =
            (self.has_capture || self.phase.is_copying()) && self.phase != Phase::Dropped;
        let terms = Terms::new(&self.binding, &Masked::default());
        Owner {
            terms: terms.to_json().ok().filter(|_| is_capturing),
            ..owner_of(&self.binding)
        }
    }
}
