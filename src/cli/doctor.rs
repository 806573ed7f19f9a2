//! `doctor`. It takes the settings that `run` would.

use clap::Args;

use super::output::{Json, Output, printable};
use crate::datadir::{DataDir, Phase};
use crate::doctor::{self, Finding, Findings, Level, Wanted};
use crate::journal::Journal;
use crate::settings::{
    JournalSizeSetting, KafkaSettings, ScopeSettings, SourceSettings, StoreSettings,
};
use crate::types::Result;

/// The flags of `doctor`.
#[derive(Args)]
pub struct Doctor {
    #[command(flatten)]
    source: SourceSettings,
    #[command(flatten)]
    scope: ScopeSettings,
    #[command(flatten)]
    journal_size: JournalSizeSetting,
    #[command(flatten)]
    output: Json,
    #[command(flatten, next_help_heading = "Feed")]
    broker: KafkaSettings,
    #[command(flatten, next_help_heading = "Store")]
    store: StoreSettings,
}

pub async fn doctor(directory: &DataDir, arguments: Doctor, out: &mut Output) -> Result<()> {
    let Doctor {
        source,
        scope,
        journal_size,
        output,
        broker,
        store,
    } = arguments;
    let manifest = directory.find_manifest()?;
    let mut findings = Findings::default();
    if let Some(halt) = manifest.as_ref().and_then(|manifest| manifest.halt.clone()) {
        findings.note("last run", Level::Error, halt);
    }
    let binding = manifest
        .as_ref()
        .filter(|manifest| manifest.phase != Phase::Dropped)
        .map(|manifest| &manifest.binding);
    if manifest
        .as_ref()
        .is_none_or(|manifest| manifest.has_capture)
    {
        let before = binding.map(|binding| binding.patterns.clone());
        let wanted = Wanted {
            binding,
            patterns: (scope.selection()).patterns_after(&before.unwrap_or_default()),
            tables: scope.table.concat(),
            publication: scope.publication,
            slot: scope.slot,
            take_over: scope.take_over,
        };
        doctor::check_source(&source.open()?, &wanted, &mut findings).await;
    }
    if let Some(cluster) = broker.config()? {
        doctor::check_kafka(&cluster, &mut findings);
    }
    if let Some(store) = store.config()? {
        let id = binding.map_or("", |binding| &binding.id);
        doctor::check_store(&directory.store(), &store, id, &mut findings);
    }
    let journal = directory
        .journal()
        .exists()
        .then(|| Journal::observe(&directory.journal()));
    let journal_bytes = findings
        .pass("journal", journal.transpose())
        .flatten()
        .map_or(0, |journal| journal.size_bytes());
    doctor::check_disk(
        directory.path(),
        journal_size.journal_max_size.saturating_sub(journal_bytes),
        &mut findings,
    );

    out.found_something = findings
        .0
        .iter()
        .any(|finding| finding.level == Level::Error);
    findings.0.iter().try_for_each(|finding| {
        if output.json {
            out.json(finding)
        } else {
            print(finding, out)
        }
    })
}

fn print(
    Finding {
        check,
        level,
        detail,
        remedy,
    }: &Finding,
    out: &mut Output,
) -> Result<()> {
    let level = match level {
        Level::Ok => "ok",
        Level::Warning => "WARNING",
        Level::Error => "ERROR",
    };
    out.line(format_args!("{level:<8}{check}: {}", printable(detail)))?;
    remedy
        .iter()
        .try_for_each(|remedy| out.line(format_args!("{:8}remedy: {}", "", printable(remedy))))
}
