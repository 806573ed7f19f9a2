//! `query`, `inspect` and `filter`, which read the store directly.

use clap::Args;

use super::output::{Json, Output, or_dash};
use super::past::{LocalStore, PointInTime};
use crate::datadir::{DataDir, Pin};
use crate::replica::{Filter, Inspected, Scope, StoreSnapshot, Table, opensearch};
use crate::row::Layout;
use crate::settings::StoreSettings;
use crate::types::{Moment, Result, TableName};

/// Which rows of which table.
#[derive(Args)]
pub struct Rows {
    #[arg(value_name = "SCHEMA.TABLE")]
    pub name: TableName,
    /// Only rows whose column has this value, written as it is printed; may be repeated
    #[arg(long = "where", value_name = "COLUMN=VALUE")]
    pub conditions: Vec<String>,
    #[command(flatten, next_help_heading = "Store (by default as in the last run)")]
    pub store: StoreSettings,
}

/// The flags of `query`.
#[derive(Args)]
pub struct Query {
    #[command(flatten)]
    pub past: PointInTime,
    /// Accepted for symmetry: rows are always JSON
    #[arg(long, hide = true)]
    pub json: bool,
    #[command(flatten)]
    pub rows: Rows,
}

/// The flags of `filter`.
#[derive(Args)]
pub struct FilterArguments {
    #[command(flatten)]
    pub past: PointInTime,
}

/// The flags of `inspect`.
#[derive(Args)]
pub struct Inspect {
    #[command(flatten)]
    pub output: Json,
    #[command(flatten)]
    pub rows: Rows,
}

pub async fn query(
    directory: &DataDir,
    Query { rows, past, .. }: &Query,
    out: &mut Output,
) -> Result<()> {
    directory.manifest()?;
    let _pin = Pin::new(directory, "query");
    let local = LocalStore::for_reading(directory)?;
    let (store, view) = past.open(&local).await?;
    let store = rows.store.connect(directory, store, local.is_former)?;
    let table = Table::find(store.tables(), &rows.name)?;
    if let Some(reason) = table.stale_reason() {
        tracing::warn!("the replica of {} is stale: {reason}", table.name());
    }
    let filter = Filter::in_shape(table, table.shape_at(&view), &rows.conditions)?;
    filter.visible_rows(&store, &view, |row| out.line(row))
}

pub async fn filter(
    directory: &DataDir,
    FilterArguments { mut past }: FilterArguments,
    out: &mut Output,
) -> Result<()> {
    directory.manifest()?;
    let _pin = Pin::new(directory, "filter");
    // The clause is for the cluster, which is behind the local index.
    let shipped = past.shipped(directory).await?;
    let local = LocalStore::new(directory)?;
    let (store, view) = match (past.as_of, &past.snapshot) {
        (None, None) => {
            past.as_of = shipped.map(Moment::Position);
            past.take(&local, Scope::NoTable).await?
        }
        _ => past.open(&local).await?,
    };
    out.json(&opensearch::filter(store.hidden(), &view))
}

pub fn inspect(
    directory: &DataDir,
    Inspect { rows, output }: &Inspect,
    out: &mut Output,
) -> Result<()> {
    directory.manifest()?;
    let _pin = Pin::new(directory, "inspect");
    let local = LocalStore::for_reading(directory)?;
    let store = local.take(Scope::AllTables)?;
    let store = rows.store.connect(directory, store, local.is_former)?;
    let table = Table::find(store.tables(), &rows.name)?;
    let filter = Filter::new(table, &rows.conditions)?;
    let layout = Layout::new(table.relation.clone());

    if !output.json {
        out.line(format_args!(
            "{:>12}  {:<11}  {:>12}  {:<11}  row",
            "xmin", "state", "xmax", "state"
        ))?;
    }
    filter.all_versions(&store, |version, row| {
        let inspected = Inspected::new(&layout, store.hidden(), version, row)?;
        if output.json {
            return out.json(&inspected);
        }
        let Inspected {
            xmin,
            xmin_state,
            xmax,
            xmax_state,
            ..
        } = inspected;
        let (xmax, xmax_state) = (or_dash(xmax), or_dash(xmax_state));
        out.line(format_args!(
            "{xmin:>12}  {xmin_state:<11}  {xmax:>12}  {xmax_state:<11}  {row}"
        ))
    })
}
