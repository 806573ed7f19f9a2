//! The data directory: what is where, who may use it, and what it remembers.

pub mod format;
mod layout;
mod locks;
mod manifest;
mod orders;
pub mod pins;
mod terms;

pub use layout::DataDir;
pub use locks::{Lock, RunLocks};
pub use manifest::{
    Announcement, EarlierStart, Manifest, Phase, Recovery, SettingValues, SettingsFile, owner_of,
};
pub use pins::Pin;
pub use terms::Terms;
