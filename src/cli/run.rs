//! `run`: from flags to the pipeline's configuration.

use super::args::{JournalKind, Run, StoreKind};
use crate::base::{Result, Stop};
use crate::capture::Selection;
use crate::feed::Kafka;
use crate::journal::Retention;
use crate::pipeline::{self, Config, Directory, Settings};

pub async fn run(directory: &Directory, run: Run, mut settings: Settings, stop: &Stop) -> Result<()> {
    let source = run.source.open()?;
    settings.insert("source".into(), vec![source.describe()]);
    let JournalKind::Local = run.journal;
    let config = Config {
        source,
        selection: Selection { tables: run.table.concat(), publication: run.publication, slot: run.slot },
        decoding_memory_bytes: run.decoding_memory,
        retention: Retention { age_max: run.journal_max_age, bytes_max: run.journal_max_size },
        has_store: run.store == StoreKind::Sqlite,
        retain: run.retain.retain,
        naptime: run.naptime,
        audit_age_max: run.audit_max_age,
        kafka: run.kafka.filter(|brokers| brokers != "none").map(|brokers| Kafka { brokers }),
        style: run.style,
        logical_messages: run.logical_messages,
        until: run.until,
        settings,
    };
    pipeline::run(directory, &config, stop).await
}
