-- Table $1 and then its partitions, each with its bound and its own key; and the hash of text $2.
-- Given a table, pg_get_expr would lock it, and so would pg_partition_tree and pg_get_partkeydef.
WITH RECURSIVE tree(oid, parent) AS (
    SELECT $1::oid, 0::oid
    UNION ALL
    SELECT inhrelid, inhparent
    FROM tree JOIN pg_inherits ON inhparent = tree.oid AND NOT inhdetachpending
    JOIN pg_class c ON c.oid = inhrelid AND relispartition
), own(provider, locale) AS (
    -- The database's collation. Before 15 it is always the C library's.
    SELECT coalesce(to_jsonb(d) ->> 'datlocprovider', 'c'), datcollate::text
    FROM pg_database d WHERE datname = current_database()
)
SELECT c.oid, parent, pg_get_expr(relpartbound, 0) AS bound, partstrat::text AS strategy,
       names, class_types, collations, getdatabaseencoding() = 'UTF8' AS utf8,
       hashtextextended($2::text COLLATE "C", 8816678312871386365) AS hash,
       (has_table_privilege($1::oid, 'select')
        OR relkind = 'r' AND has_table_privilege(c.oid, 'select') AND NOT row_security_active(c.oid)
           AND has_schema_privilege(relnamespace, 'usage')) IS TRUE AS readable
FROM tree JOIN pg_class c USING (oid) LEFT JOIN pg_partitioned_table ON partrelid = c.oid,
LATERAL (
    SELECT array_agg(attname::text ORDER BY nth) AS names,
           array_agg(opcintype ORDER BY nth) AS class_types,
           array_agg(CASE
               WHEN collisdeterministic IS NOT TRUE THEN 'loose'
               WHEN collprovider = 'b' OR collprovider = 'c' AND collcollate IN ('C', 'POSIX')
                   THEN 'bytewise'
               WHEN collprovider = 'd'
                    AND (provider = 'b' OR provider = 'c' AND locale IN ('C', 'POSIX'))
                   THEN 'bytewise'
               ELSE 'deterministic' END ORDER BY nth) AS collations
    FROM own CROSS JOIN generate_series(0, partnatts - 1) nth
    LEFT JOIN pg_attribute ON attrelid = c.oid AND attnum = partattrs[nth]
    LEFT JOIN pg_opclass o ON o.oid = partclass[nth] AND opcdefault AND o.oid < 16384
    LEFT JOIN pg_collation l ON l.oid = partcollation[nth]
) k
ORDER BY parent, c.oid
