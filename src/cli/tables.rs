//! `tables`.

use clap::Args;
use tracing::warn;

use super::backfill::carry_out;
use super::output::{Json, Output, printable};
use crate::backfill::BackfillRequest;
use crate::capture::{Selection, SourceBinding, same_tables};
use crate::datadir::{DataDir, Phase};
use crate::journal::Journal;
use crate::postgres::{Sql, candidates, publication};
use crate::schema::census::{Entry, Scope};
use crate::settings::{ScopeSettings, SourceSettings};
use crate::types::{Result, TableName};

/// Longer names do not widen the first column.
const NAME_WIDTH_MAX: usize = 50;

/// The flags of `tables`. Those of `run` show what they would come to.
#[derive(Args)]
pub struct Tables {
    /// Delete the rows of a table that is no longer followed, in the store and for consumers
    #[arg(long, value_name = "SCHEMA.TABLE")]
    remove: Option<TableName>,
    #[command(flatten)]
    source: SourceSettings,
    #[command(flatten)]
    scope: ScopeSettings,
    #[command(flatten)]
    output: Json,
}

pub async fn tables(directory: &DataDir, arguments: &Tables, out: &mut Output) -> Result<()> {
    if let Some(name) = &arguments.remove {
        let position = carry_out(directory, BackfillRequest::Remove(name.clone())).await?;
        let name = name.to_string();
        return match arguments.output.json {
            true => out.json(&serde_json::json!({"table": name, "position": position})),
            false => out.line(printable(&format!("{name} is removed, as of {position}"))),
        };
    }
    let manifest = directory.find_manifest()?;
    let manifest = manifest.filter(|manifest| manifest.phase != Phase::Dropped);
    let source = arguments.source.open()?;
    let sql = Sql::connect(&source).await?;
    let given = arguments.scope.selection();
    let scope = match manifest.map(|manifest| manifest.binding) {
        Some(binding) => present_scope(directory, &binding, &given, &sql).await?,
        None => first_scope(&given.after(&directory.earlier_start()?.selection), &sql).await?,
    };
    let all = candidates(&sql).await?;
    for name in scope.named.iter().flatten() {
        if name.find(&all, |table| &table.name).is_none() {
            let known = all.iter().map(|table| &table.name);
            warn!("{}", name.unknown("the source", known));
        }
    }
    let entries = scope.census(&sql).await?;
    let followed = all.iter().zip(&entries).filter(|(_, entry)| entry.followed);
    if all.len() == entries.len() {
        let warnings = (scope.patterns).warnings(&all, &followed.map(|(it, _)| it.oid).collect());
        warnings.iter().for_each(|warning| warn!("{warning}"));
    }
    match arguments.output.json {
        true => entries.iter().try_for_each(|entry| out.json(entry)),
        false => print(&entries, out),
    }
}

/// What a first start would follow.
async fn first_scope(selection: &Selection, sql: &Sql) -> Result<Scope> {
    let is_users = match &selection.publication {
        Some(name) => selection.tables.is_empty() || publication::find(sql, name).await?.is_some(),
        None => false,
    };
    Ok(Scope {
        publication: selection.publication.clone().filter(|_| is_users),
        named: (!is_users).then(|| selection.tables.clone()),
        patterns: selection.patterns.clone(),
        ..Scope::default()
    })
}

/// What the pipeline follows, or would with the settings that are `given`.
async fn present_scope(
    directory: &DataDir,
    binding: &SourceBinding,
    given: &Selection,
    sql: &Sql,
) -> Result<Scope> {
    let patterns = given.patterns_after(&binding.patterns);
    let has_other_publication =
        (given.publication.as_ref()).is_some_and(|name| *name != binding.publication);
    let has_other_tables = binding.tables.is_some()
        && !given.tables.is_empty()
        && !same_tables(&given.tables, &binding.selection().tables);
    if has_other_publication || has_other_tables {
        let selection = Selection {
            publication: given.publication.clone().filter(|_| has_other_publication),
            patterns,
            ..given.clone()
        };
        return first_scope(&selection, sql).await;
    }
    let mut tracked = Default::default();
    if directory.journal().exists() {
        tracked = Journal::observe(&directory.journal())?.state()?.tables;
    }
    Ok(Scope {
        patterns,
        ..Scope::of(binding, &tracked)
    })
}

fn print(entries: &[Entry], out: &mut Output) -> Result<()> {
    let widths = entries.iter().map(|entry| entry.table.chars().count());
    let width = widths.max().unwrap_or_default().min(NAME_WIDTH_MAX);
    for entry in entries {
        let state = match (entry.followed, &entry.detail) {
            (true, None) => "followed".into(),
            (true, Some(how)) => format!("followed {how}"),
            (false, why) => format!("left out: {}", why.as_deref().unwrap_or_default()),
        };
        out.line(printable(&format!("{:width$}  {state}", entry.table)))?;
        if let Some(remedy) = &entry.remedy {
            out.line(printable(&format!("{:width$}  remedy: {remedy}", "")))?;
        }
    }
    let followed = entries.iter().filter(|entry| entry.followed).count();
    let unasked = entries.iter().filter(|entry| entry.unasked).count();
    out.line(format_args!(
        "{followed} followed, {} left out, {unasked} of those unasked",
        entries.len() - followed
    ))
}
