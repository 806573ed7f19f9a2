//! The data directory's stored types, and their conversions to and from the working ones.

mod convert_scope;
pub mod orders;
mod recovery;
mod scope;
#[cfg(test)]
mod tests;
pub mod v1;
pub mod v2;

use super::manifest::{Announcement, EarlierStart, Manifest, Phase, SettingsFile};
use crate::capture::{ColumnName, Mask, Selection, SourceBinding, Treatment};
use crate::postgres::server::Identity;
use crate::types::Error;
use crate::types::format::convert_fields;

fn convert_all<A, B: From<A>>(values: Vec<A>) -> Vec<B> {
    values.into_iter().map(B::from).collect()
}

convert_fields!(SettingsFile, v2::SettingsFile, { path, names });

impl From<Manifest> for v2::Manifest {
    fn from(manifest: Manifest) -> Self {
        Self {
            settings_file: manifest.settings_file.clone().map(Into::into),
            recovery: manifest.recovery.clone().map(Into::into),
            scope: scope::Scope::of(&manifest.binding),
            journal: v2::JournalName::of(&manifest.binding),
            base: manifest.into(),
        }
    }
}

impl From<v2::Manifest> for Manifest {
    fn from(stored: v2::Manifest) -> Self {
        let mut base = Self::from(stored.base);
        scope::Scope::add_to(stored.scope, &mut base.binding);
        base.binding.journal = stored.journal.map(Into::into).unwrap_or_default();
        Self {
            settings_file: stored.settings_file.map(Into::into),
            recovery: stored.recovery.map(Into::into),
            ..base
        }
    }
}

impl From<Manifest> for v1::Manifest {
    fn from(manifest: Manifest) -> Self {
        Self {
            origin: manifest.binding.into(),
            settings: manifest.settings,
            journal_topic: manifest.journal_topic,
            has_capture: manifest.has_capture,
            has_store: manifest.has_store,
            has_feed: manifest.has_feed,
            full_rows: manifest.full_rows,
            phase: manifest.phase.into(),
            halt: manifest.halt.map(Into::into),
        }
    }
}

impl From<v1::Manifest> for Manifest {
    fn from(manifest: v1::Manifest) -> Self {
        Self {
            binding: manifest.origin.into(),
            settings_file: None,
            recovery: None,
            settings: manifest.settings,
            journal_topic: manifest.journal_topic,
            has_capture: manifest.has_capture,
            has_store: manifest.has_store,
            has_feed: manifest.has_feed,
            full_rows: manifest.full_rows,
            phase: manifest.phase.into(),
            halt: manifest.halt.map(Into::into),
        }
    }
}

impl From<Announcement> for v1::Announcement {
    fn from(announcement: Announcement) -> Self {
        Self {
            origin: announcement.binding.into(),
            phase: announcement.phase.into(),
            source: announcement.source,
        }
    }
}

impl From<v1::Announcement> for Announcement {
    fn from(announcement: v1::Announcement) -> Self {
        Self {
            binding: announcement.origin.into(),
            phase: announcement.phase.into(),
            source: announcement.source,
        }
    }
}

impl From<SourceBinding> for v1::SourceBinding {
    fn from(binding: SourceBinding) -> Self {
        Self {
            identity: binding.identity.into(),
            slot: binding.slot,
            publication: binding.publication,
            tables: binding.tables.map(convert_all),
            takes_all: binding.takes_all,
            id: binding.id,
            taken_over: binding.taken_over,
            masks: convert_all(binding.masks),
            key_check: binding.key_check,
        }
    }
}

impl From<v1::SourceBinding> for SourceBinding {
    fn from(binding: v1::SourceBinding) -> Self {
        Self {
            identity: binding.identity.into(),
            slot: binding.slot,
            publication: binding.publication,
            tables: binding.tables.map(convert_all),
            takes_all: binding.takes_all,
            journal: Default::default(),
            id: binding.id,
            taken_over: binding.taken_over,
            masks: convert_all(binding.masks),
            key_check: binding.key_check,
            patterns: Default::default(),
            pattern_masks: Vec::new(),
            changes: Default::default(),
        }
    }
}

impl From<Identity> for v1::Identity {
    fn from(identity: Identity) -> Self {
        Self {
            system: identity.system,
            timeline: identity.timeline,
            database: identity.database,
        }
    }
}

impl From<v1::Identity> for Identity {
    fn from(identity: v1::Identity) -> Self {
        Self {
            system: identity.system,
            timeline: identity.timeline,
            database: identity.database,
        }
    }
}

impl From<Mask> for v1::Mask {
    fn from(mask: Mask) -> Self {
        Self {
            name: mask.name.into(),
            treatment: mask.treatment.into(),
            table: mask.table,
            number: mask.number,
        }
    }
}

impl From<v1::Mask> for Mask {
    fn from(mask: v1::Mask) -> Self {
        Self {
            name: mask.name.into(),
            treatment: mask.treatment.into(),
            table: mask.table,
            number: mask.number,
            revision: 0,
        }
    }
}

impl From<ColumnName> for v1::ColumnName {
    fn from(name: ColumnName) -> Self {
        Self {
            table: name.table.into(),
            column: name.column,
        }
    }
}

impl From<v1::ColumnName> for ColumnName {
    fn from(name: v1::ColumnName) -> Self {
        Self {
            table: name.table.into(),
            column: name.column,
        }
    }
}

impl From<Treatment> for v1::Treatment {
    fn from(treatment: Treatment) -> Self {
        match treatment {
            Treatment::Exclude => Self::Exclude,
            Treatment::Redact => Self::Redact,
            Treatment::Hash => Self::Hash,
        }
    }
}

impl From<v1::Treatment> for Treatment {
    fn from(treatment: v1::Treatment) -> Self {
        match treatment {
            v1::Treatment::Exclude => Self::Exclude,
            v1::Treatment::Redact => Self::Redact,
            v1::Treatment::Hash => Self::Hash,
        }
    }
}

impl From<Phase> for v1::Phase {
    fn from(phase: Phase) -> Self {
        match phase {
            Phase::Copying { source_pid } => Self::Copying { source_pid },
            Phase::Following => Self::Following,
            Phase::Dropped => Self::Dropped,
        }
    }
}

impl From<v1::Phase> for Phase {
    fn from(phase: v1::Phase) -> Self {
        match phase {
            v1::Phase::Copying { source_pid } => Self::Copying { source_pid },
            v1::Phase::Following => Self::Following,
            v1::Phase::Dropped => Self::Dropped,
        }
    }
}

impl From<EarlierStart> for v1::EarlierStart {
    fn from(start: EarlierStart) -> Self {
        let selection = start.selection;
        let masks = selection.masks.into_iter();
        Self {
            tables: convert_all(selection.tables),
            publication: selection.publication,
            masks: masks
                .map(|(name, treatment)| (name.into(), treatment.into()))
                .collect(),
            origin: start.binding.map(Into::into),
            settings: start.settings,
        }
    }
}

impl From<v1::EarlierStart> for EarlierStart {
    fn from(start: v1::EarlierStart) -> Self {
        let masks = start.masks.into_iter();
        let selection = Selection {
            tables: convert_all(start.tables),
            publication: start.publication,
            masks: masks
                .map(|(name, treatment)| (name.into(), treatment.into()))
                .collect(),
            ..Selection::default()
        };
        Self {
            selection,
            binding: start.origin.map(Into::into),
            settings: start.settings,
        }
    }
}

impl From<Error> for v1::Halt {
    fn from(error: Error) -> Self {
        Self {
            transient: error.is_retryable(),
            cause: error.cause,
            remedy: error.remedy,
        }
    }
}

impl From<v1::Halt> for Error {
    fn from(halt: v1::Halt) -> Self {
        let error = if halt.transient {
            Self::unavailable(halt.cause)
        } else {
            Self::precondition(halt.cause)
        };
        Self {
            remedy: halt.remedy,
            ..error
        }
    }
}
