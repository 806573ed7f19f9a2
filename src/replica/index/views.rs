//! A plain SQL view for each table: `"schema.table"`, and in `public` also its bare name.

use rusqlite::Connection;

use crate::replica::mvcc::{Key, Table};
use crate::row::Relation;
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
    for view in [Some(&qualified), bare].into_iter().flatten() {
        db.execute("INSERT INTO pgwake_views VALUES (?, ?)", (view, id))?;
        let view = quote_identifier(view);
        let columns = columns(&table.relation);
        db.execute_batch(&format!(
            "CREATE VIEW {view} AS SELECT {columns} FROM pgwake_rows r WHERE r.table_id = {id}"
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

fn columns(relation: &Relation) -> String {
    let key = Key::plain_column(relation);
    let mut columns = Vec::new();
    for (index, column) in relation.columns.iter().enumerate() {
        let name = &column.name;
        let value = if key == Some(index) {
            "r.key".into()
        } else if name.contains(|c: char| c == '"' || c == '\\' || c.is_control()) {
            // Older SQLite versions cannot spell such a name in a path.
            format!(
                "(SELECT m.value FROM json_each(r.row) m WHERE m.key = {})",
                quote_literal(name)
            )
        } else {
            format!(
                "json_extract(r.row, {})",
                quote_literal(&format!("$.\"{name}\""))
            )
        };
        columns.push(format!("{value} AS {}", quote_identifier(name)));
    }
    if columns.is_empty() {
        "NULL".into()
    } else {
        columns.join(", ")
    }
}
