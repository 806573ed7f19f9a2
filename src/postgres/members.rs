//! Which tables a publication sends under their own names.
//!
//! `pg_publication_tables` says the same, but from Postgres 16 it locks each table in turn:
//! one long `ALTER TABLE` would keep us from all the others. It ignores our snapshot, too.

/// Table `$2` and its ancestors. No other member bears on how that table is sent.
const ITSELF_AND_ANCESTORS: &str = "c.oid = ANY (ARRAY (
    WITH RECURSIVE line(oid) AS (
        SELECT $2::oid UNION SELECT inhparent FROM line JOIN pg_inherits ON inhrelid = oid)
    TABLE line))";

/// The entry by which a table's schema is published.
const SCHEMA_ENTRY: &str =
    "(SELECT oid FROM pg_publication_namespace WHERE pnpubid = p.oid AND pnnspid = relnamespace)";

/// Which tables a query must be right for.
#[derive(Clone, Copy)]
pub(super) enum About {
    AllTables,
    /// The answer is right for table `$2` alone, and does not cost a scan of all the others.
    OneTable,
}

/// The start of a query about publication `$1`. Column lists, row filters and schemas came with
/// Postgres 15.
pub(super) fn with_members(version: i32, about: About) -> String {
    let among = match about {
        About::AllTables => "true",
        About::OneTable => ITSELF_AND_ANCESTORS,
    };
    let [list, filter, filter_text, schema_entry] = match version {
        ..15_00_00 => ["NULL::int2[]", "NULL::pg_node_tree", "''", "NULL::oid"],
        _ => ["prattrs::int2[]", "prqual", "prqual::text", SCHEMA_ENTRY],
    };
    format!(
        include_str!("queries/members.sql"),
        among = among,
        list = list,
        filter = filter,
        filter_text = filter_text,
        schema_entry = schema_entry,
    )
}
