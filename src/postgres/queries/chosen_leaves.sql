-- The leaves $1 as leaves.sql gives them, each with the condition that its rows meet.
SELECT c.oid, nspname::text, relname::text, relfilenode,
       coalesce(pg_relation_size(c.oid), 0) / current_setting('block_size')::int,
       (relkind = 'r' AND has_table_privilege(c.oid, 'select') AND NOT row_security_active(c.oid)
        AND has_schema_privilege(n.oid, 'usage')) IS TRUE,
       coalesce(pg_relation_size(reltoastrelid), 0) / current_setting('block_size')::int,
       pg_get_partition_constraintdef(c.oid)
FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = ANY ($1) ORDER BY c.oid
