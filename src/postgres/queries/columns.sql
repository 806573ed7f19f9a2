-- Every column of tables $1, of those of $2 that are no partitions, of any table with a column
-- named in $3, and of the ancestors of all these.
WITH RECURSIVE wanted(oid) AS (
    (SELECT oid FROM pg_class WHERE oid = ANY ($1)
     UNION SELECT oid FROM pg_class WHERE oid = ANY ($2) AND NOT relispartition
     UNION SELECT attrelid FROM pg_attribute
           WHERE cardinality($3::name[]) > 0 AND attname = ANY ($3))
    UNION SELECT inhparent FROM wanted JOIN pg_inherits ON inhrelid = oid
)
SELECT c.oid, nspname::text, relname::text, relispartition, c.xmax::text::int8 AS altered_by,
       ARRAY(SELECT inhparent FROM pg_inherits WHERE inhrelid = c.oid) AS parents,
       EXISTS (SELECT FROM pg_publication_rel r WHERE prrelid = c.oid
               AND to_jsonb(r) ->> 'prattrs' IS NOT NULL) AS has_column_list,
       pg_snapshot_xmax(pg_current_snapshot())::text::int8 AS near,
       attnum, attname::text, attlen, attisdropped, attgenerated <> '' AS generated,
       a.xmin::text::int8 AS xmin, a.xmax::text::int8 AS xmax,
       -- A column that is as its table was created has the xmin and cmin of the system columns.
       (SELECT s.xmin = a.xmin AND s.cmin = a.cmin FROM pg_attribute s
        WHERE s.attrelid = c.oid AND s.attnum = -1) AS original,
       ARRAY(SELECT found[1]::int2
             FROM pg_attrdef, regexp_matches(adbin::text, ':varattno (\d+)', 'g') found
             WHERE attgenerated <> '' AND adrelid = c.oid AND adnum = a.attnum) AS inputs
FROM wanted JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace
JOIN pg_attribute a ON attrelid = c.oid AND attnum > 0
WHERE relkind IN ('r', 'p') AND relpersistence <> 't' AND c.oid >= 16384
ORDER BY c.oid, attnum
