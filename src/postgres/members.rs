//! Which tables a publication sends under their own names.
//!
//! `pg_publication_tables` says the same, but from Postgres 16 it locks each table in turn:
//! one long `ALTER TABLE` would keep us from all the others. It ignores our snapshot, too.

/// `tree` pairs each member with itself and its partitions; `leaf` has those of them that hold rows.
/// `t` is the answer. A table that comes with its schema is sent whole, whatever its own entry says.
const CLAUSE: &str = "
    WITH RECURSIVE p AS (SELECT * FROM pg_publication WHERE pubname = $1),
    member AS (
        SELECT c.oid, r.oid AS entry, {list} AS list, CASE WHEN {schema_entry} IS NULL THEN {filter} END AS filter,
               concat_ws(':', p.oid, r.oid, {schema_entry}, {filter_text}, {list}) AS membership
        FROM p CROSS JOIN pg_class c LEFT JOIN pg_publication_rel r ON prpubid = p.oid AND prrelid = c.oid
        WHERE {among} AND relkind IN ('r', 'p') AND relpersistence = 'p' AND c.oid >= 16384 AND (puballtables OR r.oid IS NOT NULL OR {schema_entry} IS NOT NULL)
    ), tree(top, oid) AS (
        SELECT oid, oid FROM member
        UNION ALL SELECT top, inhrelid FROM tree JOIN pg_inherits ON inhparent = tree.oid JOIN pg_class c ON c.oid = inhrelid AND relispartition
    ), leaf AS (
        SELECT top, c.oid, relfilenode FROM tree JOIN pg_class c USING (oid) WHERE relkind = 'r'
    ), t AS (
        SELECT m.* FROM member m, p WHERE pubviaroot AND NOT EXISTS (SELECT FROM tree WHERE tree.oid = m.oid AND top <> m.oid)
        UNION ALL (SELECT DISTINCT ON (leaf.oid) leaf.oid, entry, list, filter, membership FROM p, leaf JOIN member m ON m.oid = top
                   WHERE NOT pubviaroot ORDER BY leaf.oid, top <> leaf.oid, top)
    )";

/// No other member bears on how a table is sent.
const ITSELF_AND_ANCESTORS: &str = "c.oid = ANY (ARRAY (
    WITH RECURSIVE line(oid) AS (SELECT $2::oid UNION SELECT inhparent FROM line JOIN pg_inherits ON inhrelid = oid)
    TABLE line))";

#[derive(Clone, Copy)]
pub(super) enum About {
    AllTables,
    /// The answer is right for table `$2` alone, and does not cost a look at all the others.
    OneTable,
}

/// The start of a query about publication `$1`. Column lists, row filters and schemas came with Postgres 15.
pub(super) fn with_members(version: i32, about: About) -> String {
    let among = match about {
        About::AllTables => "true",
        About::OneTable => ITSELF_AND_ANCESTORS,
    };
    let [list, filter, filter_text, schema_entry] = match version {
        ..15_00_00 => ["NULL::int2[]", "NULL::pg_node_tree", "''", "NULL::oid"],
        _ => [
            "prattrs::int2[]",
            "prqual",
            "prqual::text",
            "(SELECT oid FROM pg_publication_namespace WHERE pnpubid = p.oid AND pnnspid = relnamespace)",
        ],
    };
    (CLAUSE
        .replace("{list}", list)
        .replace("{filter}", filter)
        .replace("{filter_text}", filter_text))
    .replace("{schema_entry}", schema_entry)
    .replace("{among}", among)
}
