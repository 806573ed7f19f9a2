-- The start of a query about publication $1; members.rs fills in the braces. `t` has the tables
-- that are sent under their own names.
WITH RECURSIVE p AS (SELECT xmin AS writer, * FROM pg_publication WHERE pubname = $1),
member AS (
    -- A table that comes with its schema is sent whole, whatever its own entry says.
    SELECT c.oid, r.oid AS entry, {list} AS list,
           CASE WHEN {schema_entry} IS NULL THEN {filter} END AS filter,
           concat_ws(':', p.oid, r.oid, {schema_entry}, {filter_text}, {list}) AS membership,
           -- The xids that show a change of options or of schema, even once it is undone.
           concat(p.writer, ':', CASE WHEN {schema_entry} IS NOT NULL THEN (
               SELECT min(xmin::text) FROM pg_depend WHERE classid = c.tableoid AND objid = c.oid
               AND refclassid = 'pg_namespace'::regclass) END) AS publishing
    FROM p CROSS JOIN pg_class c
    LEFT JOIN pg_publication_rel r ON prpubid = p.oid AND prrelid = c.oid
    WHERE {among} AND relkind IN ('r', 'p') AND relpersistence = 'p' AND c.oid >= 16384
      AND (puballtables OR r.oid IS NOT NULL OR {schema_entry} IS NOT NULL)
), tree(top, oid, parent, link, path) AS (
    -- Each member with itself and its partitions, and the xids that attached them. One that is
    -- being detached is no longer sent through its parent.
    SELECT oid, oid, 0::oid, 0::int8, '' FROM member
    UNION ALL
    SELECT top, inhrelid, inhparent, i.xmin::text::int8, concat(path, ':', i.xmin)
    FROM tree JOIN pg_inherits i ON inhparent = tree.oid AND NOT inhdetachpending
    JOIN pg_class c ON c.oid = inhrelid AND relispartition
), leaf AS (
    SELECT top, c.oid, relfilenode, path FROM tree JOIN pg_class c USING (oid) WHERE relkind = 'r'
), t AS (
    SELECT m.* FROM member m, p
    WHERE pubviaroot AND NOT EXISTS (SELECT FROM tree WHERE tree.oid = m.oid AND top <> m.oid)
    UNION ALL
    (SELECT DISTINCT ON (leaf.oid) leaf.oid, entry, list, filter, membership, publishing || path
     FROM p, leaf JOIN member m ON m.oid = top
     WHERE NOT pubviaroot ORDER BY leaf.oid, top <> leaf.oid, top)
)
