//! A plain SQL view for each table: `"schema.table"`, and in `public` also its bare name.

use rusqlite::Connection;

use super::members::{Members, Range, Source};
use crate::replica::mvcc::{Key, Table};
use crate::row::Type;
use crate::types::{Result, quote_identifier, quote_literal};

/// Drops the table's views, and unless it has been replaced, creates them as it is now.
pub fn replace(db: &Connection, table: &Table) -> Result<()> {
    let id = table.id.0;
    let mut forget =
        db.prepare_cached("DELETE FROM pgwake_views WHERE table_id = ? RETURNING name")?;
    for name in forget
        .query_map([id], |row| row.get::<_, String>(0))?
        .collect::<Result<Vec<_>, _>>()?
    {
        db.execute_batch(&format!("DROP VIEW IF EXISTS {}", quote_identifier(&name)))?;
    }
    let members = Members::of(table);
    members.save(db, table)?;
    if table.replaced {
        return Ok(());
    }
    let name = table.name();
    let qualified = format!("{}.{}", name.schema, name.table);
    // SQLite ignores case in names, and reserves a prefix; so do we.
    let qualified = if is_free(db, &qualified)? {
        qualified
    } else {
        format!("{id}#{qualified}")
    };
    let bare = (name.schema == "public" && is_free(db, &name.table)?).then_some(&name.table);
    let columns = columns(table, &members);
    for view in [Some(&qualified), bare].into_iter().flatten() {
        db.execute("INSERT INTO pgwake_views VALUES (?, ?)", (view, id))?;
        let view = quote_identifier(view);
        db.execute_batch(&format!(
            "CREATE VIEW {view} AS SELECT {columns} FROM pgwake_visible r WHERE r.table_id = {id}"
        ))?;
    }
    Ok(())
}

fn is_free(db: &Connection, name: &str) -> Result<bool> {
    let lower = name.to_ascii_lowercase();
    let taken = db
        .prepare_cached("SELECT 1 FROM sqlite_schema WHERE name = ? COLLATE NOCASE")?
        .exists([name])?;
    Ok(!taken && !lower.starts_with("sqlite_") && !lower.starts_with("json_"))
}

fn columns(table: &Table, members: &Members) -> String {
    let key = Key::plain_column(&table.relation);
    let mut columns = Vec::new();
    for (place, ranges) in members.columns.iter().enumerate() {
        let value = match key == Some(place) {
            true => "r.key".into(),
            false => by_range(ranges, &|source| value(table, place, source)),
        };
        let name = quote_identifier(&table.relation.columns[place].name);
        columns.push(format!("{value} AS {name}"));
    }
    if columns.is_empty() {
        "NULL".into()
    } else {
        columns.join(", ")
    }
}

/// Picks a version's range by bisection, so that many cost little and nest only a few levels deep.
fn by_range(ranges: &[Range], value: &impl Fn(&Source) -> String) -> String {
    match ranges.split_at(ranges.len() / 2) {
        (_, []) => "NULL".into(),
        ([], [(_, only), ..]) => value(only),
        (older, newer @ [(first, _), ..]) => format!(
            "CASE WHEN r.id < {} THEN {} ELSE {} END",
            first.0,
            by_range(older, value),
            by_range(newer, value)
        ),
    }
}

fn value(table: &Table, place: usize, source: &Source) -> String {
    let column = &table.relation.columns[place];
    match source {
        Source::Missing(json) => format!("json_extract({}, '$')", quote_literal(json)),
        Source::Member {
            name,
            has_labels: false,
        } => member("r.stored", name),
        Source::Member { name, .. } if matches!(column.ty, Type::Enum(_)) => format!(
            "coalesce((SELECT label FROM pgwake_labels \
             WHERE table_id = {} AND place = {place} AND former = {stored}), {stored})",
            table.id.0,
            stored = member("r.stored", name)
        ),
        // An array's labels take a recursive query, which the projected row has.
        Source::Member { .. } => member("r.row", &column.name),
    }
}

fn member(row: &str, name: &str) -> String {
    if name.contains(|c: char| c == '"' || c == '\\' || c.is_control()) {
        // Older SQLite versions cannot spell such a name in a path.
        let name = quote_literal(name);
        format!("(SELECT m.value FROM json_each({row}) m WHERE m.key = {name})")
    } else {
        let path = quote_literal(&format!("$.\"{name}\""));
        format!("json_extract({row}, {path})")
    }
}
