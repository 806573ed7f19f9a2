-- Every table that could be followed, with what speaks against it. $1: the server is 18 or later.
WITH t AS (
    -- `identity` lists the identity columns: NULL if there are none, empty under FULL.
    SELECT c.*, nspname,
           CASE WHEN relreplident = 'f' THEN '{}'::name[] ELSE (
               SELECT array_agg(attname) FROM pg_index JOIN pg_attribute ON attrelid = indrelid
               WHERE indrelid = c.oid AND indimmediate AND indisvalid
                 AND attnum = ANY (indkey[:indnkeyatts - 1])
                 AND CASE relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END
           ) END AS identity
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relkind IN ('r', 'p') AND c.oid >= 16384 AND relpersistence <> 't'
), leaf AS (
    SELECT a.relid::oid AS root, t.oid, t.identity FROM t, pg_partition_ancestors(t.oid) a
    WHERE t.relkind = 'r' AND t.relispartition AND a.relid <> t.oid
    UNION ALL SELECT oid, oid, identity FROM t WHERE relkind = 'r'
), silent AS MATERIALIZED (
    -- Partitions that write no WAL.
    SELECT a.relid::oid AS root, c.oid::regclass::text AS name
    FROM pg_class c, pg_partition_ancestors(c.oid) a
    WHERE relispartition AND (relkind = 'f' OR relkind = 'r' AND relpersistence = 'u')
), weak AS (
    -- Leaves whose identity is missing, or does not cover their root's.
    SELECT root, array_agg(leaf.oid::regclass::text ORDER BY leaf.oid) AS names
    FROM leaf JOIN t ON t.oid = root
    WHERE (leaf.identity = '{}'
           OR leaf.identity @> t.identity AND (t.identity <> '{}' OR leaf.identity @> (
               SELECT array_agg(attname) FROM pg_index JOIN pg_attribute ON attrelid = indrelid
               WHERE indrelid = t.oid AND indisprimary AND attnum = ANY (indkey[:indnkeyatts - 1])
           ))) IS NOT TRUE
    GROUP BY root
)
SELECT nspname::text, relname::text,
       relispartition
           OR EXISTS (SELECT FROM pg_depend WHERE deptype = 'e' AND (classid, objid) IN (
                      ('pg_class'::regclass, t.oid), ('pg_namespace'::regclass, relnamespace)))
           OR relname ~ '^pgosc_(at|op|st)_'
           OR EXISTS (SELECT FROM pg_extension WHERE extnamespace = relnamespace
                      AND (extname = 'pg_partman' AND relname ~ '^template_'
                           OR extname IN ('pg_squeeze', 'pglogical')))
           AS only_by_name,
       ARRAY(SELECT inhparent FROM pg_inherits WHERE inhrelid = t.oid AND NOT relispartition)
           AS parents,
       relkind = 'p' AND NOT EXISTS (
           SELECT FROM pg_index WHERE indrelid = t.oid AND indisprimary AND indimmediate
       ) AS keyless_root,
       relpersistence = 'u' AS unlogged,
       coalesce(weak.names,
                CASE WHEN identity IS NULL AND NOT EXISTS (SELECT FROM leaf WHERE root = t.oid)
                     THEN ARRAY[t.oid::regclass::text] END) AS without_identity,
       (SELECT min(attname::text) FROM pg_attribute
        WHERE attrelid = t.oid AND NOT attisdropped
          AND CASE WHEN $1 THEN attgenerated = 'v' AND (identity = '{}' OR attname = ANY (identity))
                   ELSE attgenerated <> '' AND attname = ANY (identity) END) AS generated,
       (SELECT min(silent.name) FROM silent WHERE silent.root = t.oid) AS silent,
       pg_has_role(relowner, 'usage') AS owned, relowner::regrole::text AS owner,
       quote_ident(current_user) AS me, t.oid, relispartition
FROM t LEFT JOIN weak ON weak.root = t.oid
ORDER BY 1, 2
