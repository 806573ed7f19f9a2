//! Checks the condition of `backfill --where`, before it is journaled or put into a statement.

use super::context::Context;
use super::worker::unpublished;
use crate::journal::TableState;
use crate::postgres::Sql;
use crate::types::{Error, Result, quote_identifier};
use crate::verify::Reading;

/// Refuses all but one boolean expression over the columns that pgwake sends in clear. One on a
/// masked column would bring that column's values into the journal. It reads no row.
pub async fn check<S>(context: &Context<S>, tables: &[TableState], condition: &str) -> Result<()> {
    let [table] = tables else {
        return Err(Error::invalid_input("--where needs one table"));
    };
    let name = &table.fingerprint.name;
    let sql = Sql::connect(&context.source).await?;
    let publication = &context.binding.publication;
    let reading = Reading::begin(&sql, publication, table.oid, &context.masks).await?;
    let relation = reading.relation().ok_or_else(unpublished)?;
    if relation.key.is_empty() {
        let cause = format!("{name} has no key, so the rows that are sent would be doubled");
        return Err(Error::precondition(cause).remedy("backfill all of it, without --where"));
    }
    let columns: Vec<String> = reading.clear_columns().map(quote_identifier).collect();
    // Each copy stands in another kind of bracket, so text that closes its own fits only one.
    let query = format!(
        "SELECT ARRAY[{condition}\n] FROM (SELECT {} FROM {}) AS pgwake_row \
         WHERE ({condition}\n) LIMIT 0",
        columns.join(", "),
        name.quoted()
    );
    match sql.rows(&query, &[]).await {
        Err(error) if !error.is_retryable() => {
            let cause = format!("--where does not fit {name}: {}", error.cause);
            Err(Error::invalid_input(cause).remedy(
                "write one SQL condition on published columns that have no mask, \
                 without the table's name",
            ))
        }
        checked => checked.map(drop),
    }?;
    reading.end().await
}
