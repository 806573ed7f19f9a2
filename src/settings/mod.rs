//! Settings: each is declared once, as a field with its flag, default, help and `Persistence`.
//!
//! The variable, the key in `pgwake.toml`, the file that `init` writes and what the data directory
//! remembers all follow from that field. A value comes from the first of: the flag,
//! `PGWAKE_<NAME>`, the settings file, the directory's last run, the default. The lower layers
//! become clap's defaults, so one parser checks them all.

mod backfill;
mod chosen;
mod config;
pub mod file;
mod kafka;
pub mod layers;
mod lower;
mod persistence;
pub mod report;
mod run;
mod selection;
mod source;
mod store;
mod token;
mod vacuum;
pub mod values;

pub use chosen::{Chosen, Layer};
pub use config::Config;
pub use kafka::KafkaSettings;
pub use lower::{Lower, Tense};
pub use persistence::Persistence;
pub use run::{FullRowsSetting, JournalSizeSetting, OnHalt, RunSettings, Until};
pub use selection::{HashKeySetting, ScopeSettings, TableList};
pub use source::SourceSettings;
pub use store::StoreSettings;
pub use token::Token;
pub use vacuum::{RetainSetting, VacuumSettings};
