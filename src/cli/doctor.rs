//! `doctor`. It takes the settings that `run` would.

use clap::Args;

use super::broker::BrokerArguments;
use super::output::{Json, Output, printable};
use super::source::SourceArguments;
use super::store::StoreArguments;
use super::values::size;
use crate::doctor::{self, Finding, Findings, Level, Wanted};
use crate::journal::Journal;
use crate::pipeline::{Directory, Phase};
use crate::postgres::slot;
use crate::types::{Result, TableName, parse_list};

/// An alias, so that clap takes it for one value.
type TableList = Vec<TableName>;

#[derive(Args)]
pub struct Doctor {
    #[command(flatten)]
    source: SourceArguments,
    /// As for `run`; may be repeated
    #[arg(long, value_name = "SCHEMA.TABLE", value_parser = parse_list::<TableName>)]
    table: Vec<TableList>,
    /// As for `run`
    #[arg(long, value_name = "NAME")]
    publication: Option<String>,
    /// As for `run`
    #[arg(long, value_name = "NAME", value_parser = slot::check_name)]
    slot: Option<String>,
    /// As for `run`
    #[arg(long, default_value = "false", action = clap::ArgAction::Set)]
    take_over: bool,
    /// As for `run`
    #[arg(long, default_value = "10GiB", value_parser = size, value_name = "SIZE")]
    journal_max_size: u64,
    #[command(flatten)]
    output: Json,
    #[command(flatten, next_help_heading = "Feed")]
    broker: BrokerArguments,
    #[command(flatten, next_help_heading = "Store")]
    store: StoreArguments,
}

pub async fn doctor(directory: &Directory, arguments: Doctor, out: &mut Output) -> Result<()> {
    let Doctor {
        source,
        table,
        publication,
        slot,
        take_over,
        journal_max_size,
        output,
        broker,
        store,
    } = arguments;
    let (manifest, mut findings) = (directory.find_manifest()?, Findings::default());
    if let Some(halt) = manifest.as_ref().and_then(|manifest| manifest.halt.clone()) {
        findings.note("last run", Level::Error, halt.into());
    }
    let binding = manifest
        .as_ref()
        .filter(|manifest| manifest.phase != Phase::Dropped)
        .map(|manifest| &manifest.binding);
    if manifest
        .as_ref()
        .is_none_or(|manifest| manifest.has_capture)
    {
        let wanted = Wanted {
            binding,
            tables: table.concat(),
            publication,
            slot,
            take_over,
        };
        doctor::check_source(&source.open()?, &wanted, &mut findings).await;
    }
    if let Some(cluster) = broker.cluster()? {
        doctor::check_kafka(&cluster, &mut findings);
    }
    if !store.is_none() {
        let id = binding.map_or("", |binding| &binding.id);
        doctor::check_store(&directory.store(), &store.config()?, id, &mut findings);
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
        journal_max_size.saturating_sub(journal_bytes),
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
