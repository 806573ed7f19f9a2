//! `run`: from flags to the pipeline's configuration.

use super::args::{JournalKind, Run};
use crate::capture::{HashKey, Selection, Treatment};
use crate::journal::{JournalTopic, Retention};
use crate::pipeline::{self, Config, Directory, Settings, Stage, Token};
use crate::runtime::Shutdown;
use crate::types::{Error, Result};

pub async fn run(
    directory: &Directory,
    run: Run,
    mut settings: Settings,
    shutdown: &Shutdown,
) -> Result<()> {
    let runs = |stage| run.stage.is_empty() || run.stage.contains(&stage);
    let cluster = run.broker.cluster()?;
    let journal_topic = match (run.journal, &cluster) {
        (JournalKind::Kafka, Some(cluster)) => Some(JournalTopic::new(
            cluster,
            JournalTopic::name_for(&run.style.topic_prefix),
        )),
        (JournalKind::Kafka, None) => {
            return Err(
                Error::halt("--journal kafka needs a broker").remedy("pass --kafka HOST:PORT")
            );
        }
        (JournalKind::Local, _) if runs(Stage::Capture) => None,
        (JournalKind::Local, _) => {
            return Err(
                Error::halt("a stage without capture has no local journal to read")
                    .remedy("pass --journal kafka to every stage"),
            );
        }
    };
    let source = runs(Stage::Capture)
        .then(|| run.source.open())
        .transpose()?;
    // What was typed may hold a password.
    settings.remove("source");
    settings.extend(
        source
            .as_ref()
            .map(|source| ("source".into(), vec![source.describe()])),
    );
    let opensearch = run.store.config()?;
    if !matches!(opensearch, crate::replica::StoreConfig::Sqlite) {
        settings.insert("store".into(), vec![opensearch.describe()]);
    }
    settings.insert("kafka-property".into(), run.broker.public_properties());
    let masks = [
        (run.exclude_column, Treatment::Exclude),
        (run.redact_column, Treatment::Redact),
        (run.hash_column, Treatment::Hash),
    ];
    let masks = masks.into_iter().flat_map(|(lists, treatment)| {
        lists
            .concat()
            .into_iter()
            .map(move |name| (name, treatment))
    });
    let config = Config {
        source,
        journal_topic,
        aborts_topic: run.aborts_topic,
        selection: Selection {
            tables: run.table.concat(),
            publication: run.publication,
            slot: run.slot,
            take_over: run.take_over,
            masks: masks.collect(),
            earlier_masks: Default::default(),
            hash_key: run.hash_key.as_deref().map(HashKey::new).transpose()?,
        },
        decoding_memory_bytes: run.decoding_memory,
        row_bytes_max: run.max_row_size as usize,
        copy_workers: run.backfill.copy_workers.into(),
        on_schema_change: run.backfill.on_schema_change,
        schema_poll: run.backfill.schema_poll,
        resync: run.backfill.resync,
        verify: run.backfill.schedule(directory),
        retention: Retention {
            age_max: run.journal_max_age,
            bytes_max: run.journal_max_size,
        },
        store: Some(opensearch).filter(|_| runs(Stage::Apply) && !run.store.is_none()),
        vacuum: run.vacuum.limits(),
        autovacuum: run.autovacuum.policy(),
        listen: run.listen,
        token: Token::new(run.api_token.as_deref())?,
        stall_after: run.stall_after,
        audit_age_max: run.audit_max_age,
        kafka: cluster.filter(|_| runs(Stage::Feed)),
        delivery: run.delivery,
        full_rows: run.full_rows && runs(Stage::Feed),
        style: run.style,
        logical_messages: run.logical_messages,
        until: run.until,
        settings,
    };
    pipeline::run(directory, &config, shutdown).await
}
