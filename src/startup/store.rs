//! Makes the store that the settings name the one that apply writes.

use crate::datadir::{DataDir, Manifest};
use crate::replica::{Location, Wanted};
use crate::settings::Config;
use crate::types::Result;

/// `last` is the manifest as the last run left it, which must not be replaced before this is done.
pub fn arrange(directory: &DataDir, last: &Manifest, config: &Config) -> Result<()> {
    let Some(store) = &config.store else {
        return Ok(());
    };
    // With the journal in Kafka, every job allows for a store elsewhere.
    if last.has_capture && !last.has_store && last.journal_topic.is_none() {
        directory.stores().begin_turn()?;
    }
    let setting = |name: &str| last.settings.get(name).map(|values| values.concat());
    let urls = setting("store").filter(|store| store.contains("://"));
    directory.stores().arrange(&Wanted {
        config: store,
        pipeline_id: &last.binding.id,
        last: urls.map(|urls| Location {
            urls,
            prefix: setting("index-prefix").unwrap_or_else(|| "pgwake".into()),
        }),
    })
}
