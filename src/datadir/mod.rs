//! The data directory: what is where, who may use it, and what it remembers.

pub mod format;
mod layout;
mod locks;
mod manifest;
mod orders;
pub mod pins;
mod recovery;
mod terms;

pub use layout::DataDir;
pub use locks::{Lock, RunLocks};
pub use manifest::{
    Announcement, EarlierStart, Manifest, Phase, SettingValues, SettingsFile, owner_of,
};
pub use pins::Pin;
pub use recovery::{Cause, NewJournal, Recovery, Witness};
pub use terms::Terms;
