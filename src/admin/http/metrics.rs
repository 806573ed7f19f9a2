//! The status in Prometheus's text format.

use std::collections::BTreeSet;

use metrics::{counter, describe_counter, describe_gauge, gauge};
use metrics_exporter_prometheus::PrometheusBuilder;

use crate::admin::status::{Status, TableStatus};
use crate::backfill::Verification;

/// Only so many get labels of their own, those with the most versions first.
const TABLES_MAX: usize = 1000;

fn set(name: &str, help: &'static str, labels: &[(&'static str, &str)], value: f64) {
    let name = format!("pgwake_{name}");
    let labels: Vec<(&'static str, String)> = labels
        .iter()
        .map(|(label, value)| (*label, value.to_string()))
        .collect();
    describe_gauge!(name.clone(), help);
    gauge!(name, &labels).set(value);
}

fn count(name: &str, help: &'static str, value: u64) {
    let name = format!("pgwake_{name}");
    describe_counter!(name.clone(), help);
    counter!(name).absolute(value);
}

/// A recorder to each scrape, so that a table or a phase that is gone leaves no series behind.
pub fn render(status: &Status, is_ready: bool) -> String {
    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || {
        set(
            "ready",
            "1 if /readyz would succeed.",
            &[],
            f64::from(is_ready),
        );
        set(
            "build_info",
            "1, with the version.",
            &[("version", env!("CARGO_PKG_VERSION"))],
            1.0,
        );
        record_flow(status);
        record_stages(status);
        record(status);
        record_gaps(status);
        record_scope(status);
    });
    recorder.handle().render()
}

fn record_flow(status: &Status) {
    let capture = &status.capture;
    count(
        "changes_total",
        "Row changes that the stream has brought.",
        capture.changes,
    );
    count(
        "commits_total",
        "Commits that the stream has brought.",
        capture.commits,
    );
    count(
        "reconnects_total",
        "Times that capture has lost or not reached the source.",
        capture.reconnects,
    );
    let readers = status.stages.iter().map(|stage| {
        (
            stage.stage.name(),
            Some(stage.lag_bytes),
            Some(stage.lag_seconds),
        )
    });
    for (stage, bytes, seconds) in
        readers.chain([("capture", capture.lag_bytes, capture.lag_seconds)])
    {
        let labels = [("stage", stage)];
        if let Some(bytes) = bytes {
            set(
                "stage_lag_bytes",
                "What a stage has yet to read: WAL for capture, journal for the others.",
                &labels,
                bytes as f64,
            );
        }
        if let Some(seconds) = seconds {
            set(
                "stage_lag_seconds",
                "The age of the oldest commit that a stage has yet to deliver.",
                &labels,
                seconds,
            );
        }
    }
    let known = |name, help, value: Option<i64>| {
        value
            .iter()
            .for_each(|value| set(name, help, &[], *value as f64))
    };
    if let Some(wal) = status.wal {
        known(
            "slot_wal_held_bytes",
            "WAL that the source keeps for our slot.",
            wal.held_bytes,
        );
        known(
            "slot_wal_safe_bytes",
            "WAL that can be written before our slot is lost.",
            wal.safe_bytes,
        );
    }
    if let Some(transactions) = status.transactions {
        for (state, count) in [
            ("open", transactions.open),
            ("prepared", transactions.prepared),
        ] {
            set(
                "source_transactions",
                "Transactions on the source that have an xid.",
                &[("state", state)],
                count as f64,
            );
        }
        known(
            "source_oldest_transaction_seconds",
            "The age of the oldest of those.",
            transactions.oldest_seconds.or(Some(0)),
        );
    }
}

/// The cause is only the error's kind: its text may quote a row, and a scrape needs no token.
fn record_stages(status: &Status) {
    for found in &status.conditions.stage_states {
        let stage = ("stage", found.stage.name());
        let state = ("state", found.state.name());
        let cause = ("cause", found.kind.as_deref().unwrap_or_default());
        let help = "1 for the state that a stage is in, with the kind of its error.";
        set("stage_state", help, &[stage, state, cause], 1.0);
        if found.stage.can_be_detached() {
            let help = "1 if the journal keeps nothing for the stage.";
            set("stage_detached", help, &[stage], f64::from(found.detached));
        }
    }
    let is_full = status.conditions.journal_full.is_some();
    let help = "1 if capture waits, because a stage that is not running holds a full journal.";
    set("journal_full", help, &[], f64::from(is_full));
}

fn record_scope(status: &Status) {
    let help = "Tables that are not followed, though no setting asks for that.";
    set("tables_left_out", help, &[], status.left_out.len() as f64);
    for table in status.left_out.iter().take(TABLES_MAX) {
        let labels = [("table", &*table.table), ("reason", table.reason.name())];
        set(
            "table_left_out",
            "1 for each of those tables.",
            &labels,
            1.0,
        );
    }
    let help = "Tables whose values from before a mask are still in the store or the journal.";
    set("tables_exposed", help, &[], status.exposures.len() as f64);
}

fn record_gaps(status: &Status) {
    let gaps = status
        .topic_gaps
        .iter()
        .flat_map(|gap| gap.tables.iter().map(|table| (&gap.topic, table)));
    let withheld = status.topics_behind.iter();
    let withheld = withheld.map(|behind| (&behind.topic, &behind.table));
    let topics = status.topic_gaps.iter().map(|gap| &gap.topic);
    let topics: BTreeSet<_> = topics
        .chain(withheld.clone().map(|(topic, _)| topic))
        .collect();
    let help = "Topics that lack records which the feed does not send by itself.";
    set("topics_behind", help, &[], topics.len() as f64);
    let help = "Changes that a stage has gone on without, and that have not been sent since.";
    for (stage, count) in status.dead_letters.by_stage() {
        set(
            "dead_letters",
            help,
            &[("stage", stage.name())],
            count as f64,
        );
    }
    let help = "Tables whose rows or deletes are being sent to consumers after a change.";
    set("resending_tables", help, &[], status.resends.len() as f64);
    for (topic, table) in gaps.chain(withheld).take(TABLES_MAX) {
        let help = "1 for each table whose topic lacks records until it is backfilled.";
        set(
            "table_behind",
            help,
            &[("table", table), ("topic", topic)],
            1.0,
        );
    }
}

fn record(status: &Status) {
    set(
        "state",
        "1 for the state that capture is in.",
        &[("state", status.state)],
        1.0,
    );
    set(
        "position_bytes",
        "The journal's position in the source's WAL.",
        &[],
        status.position.0 as f64,
    );
    set(
        "journal_bytes",
        "The size of the journal.",
        &[],
        status.journal_bytes as f64,
    );
    set(
        "hidden_transactions",
        "Transactions on the hidden list.",
        &[],
        status.hidden.len() as f64,
    );
    if let Some(horizon) = status.horizon {
        set(
            "horizon_timestamp_seconds",
            "When the horizon's mark was taken.",
            &[],
            horizon.time.0 as f64 / 1e6,
        );
    }
    if let Some(ages) = &status.wraparound {
        set(
            "source_xid_age",
            "The highest age(datfrozenxid) on the source.",
            &[],
            ages.xid_age as f64,
        );
        set(
            "source_multixact_age",
            "The highest mxid_age(datminmxid) on the source.",
            &[],
            ages.multixact_age as f64,
        );
        ages.slot_age.iter().for_each(|age| {
            set(
                "slot_catalog_xmin_age",
                "The age of our slot's catalog_xmin.",
                &[],
                *age as f64,
            )
        });
    }
    if let Some(Verification {
        finished,
        counts,
        failed,
    }) = status.verification
    {
        set(
            "verify_last_timestamp_seconds",
            "When the last scheduled verification ended.",
            &[],
            finished.0 as f64 / 1e6,
        );
        set(
            "verify_rows",
            "The source's rows that it compared.",
            &[],
            counts.rows as f64,
        );
        set(
            "verify_failed_tables",
            "The tables that it could not compare.",
            &[],
            failed as f64,
        );
        for (kind, rows) in [
            ("missing", counts.missing),
            ("extra", counts.extra),
            ("different", counts.different),
        ] {
            set(
                "verify_differences",
                "The rows that it found to differ.",
                &[("kind", kind)],
                rows as f64,
            );
        }
    }
    set(
        "stale_tables",
        "Tables whose replica and topic may differ from the source.",
        &[],
        status.backfills.len() as f64,
    );
    for activity in &status.vacuum {
        let labels = [
            ("table", activity.table.as_deref().unwrap_or_default()),
            ("phase", &activity.phase),
        ];
        set(
            "vacuum_running",
            "1 for each phase of vacuum that is under way.",
            &labels,
            1.0,
        );
    }
    let mut tables: Vec<&TableStatus> = status.tables.iter().collect();
    tables.sort_by_key(|table| -(table.live + table.dead));
    for table in tables.into_iter().take(TABLES_MAX) {
        let set = |name, help, value| set(name, help, &[("table", &table.table)], value);
        set(
            "table_live_versions",
            "Versions that are current, or may yet be.",
            table.live as f64,
        );
        set(
            "table_dead_versions",
            "Versions that are superseded, deleted or aborted.",
            table.dead as f64,
        );
        set(
            "table_dead_not_removable_versions",
            "Dead versions that the horizon has not passed.",
            table.dead_not_removable as f64,
        );
        set(
            "table_bytes",
            "The size of the table's documents.",
            table.bytes as f64,
        );
        set(
            "table_stale",
            "1 if the replica of the table may differ from the source.",
            f64::from(table.stale.is_some()),
        );
        set(
            "table_last_vacuum_timestamp_seconds",
            "When the table was last vacuumed; 0 for never.",
            table.last_vacuum.map_or(0.0, |time| time.0 as f64 / 1e6),
        );
    }
}
