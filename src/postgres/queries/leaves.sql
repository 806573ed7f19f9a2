-- Table $1 or its partitions, each with its file, its pages, whether the role can read it, and the
-- pages of its TOAST table.
WITH RECURSIVE tree(oid) AS (
    SELECT $1::oid
    UNION ALL
    SELECT inhrelid FROM tree JOIN pg_inherits ON inhparent = tree.oid AND NOT inhdetachpending
    JOIN pg_class c ON c.oid = inhrelid AND relispartition
)
SELECT c.oid, nspname::text, relname::text, relfilenode,
       coalesce(pg_relation_size(c.oid), 0) / current_setting('block_size')::int,
       (relkind = 'r' AND has_table_privilege(c.oid, 'select') AND NOT row_security_active(c.oid)
        AND has_schema_privilege(n.oid, 'usage')) IS TRUE,
       coalesce(pg_relation_size(reltoastrelid), 0) / current_setting('block_size')::int
FROM tree JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace
WHERE relkind <> 'p' ORDER BY c.oid
