-- Continues members.sql: each published table's fingerprint. The texts that it builds are hashed
-- and journaled, so changing one would make every table look altered after an upgrade.
files AS (
    SELECT owner, array_agg(oid ORDER BY oid) AS oids, array_agg(relfilenode ORDER BY oid) AS nodes,
           -- ATTACH rewrites a table's column rows and not those of its system columns, which
           -- tells it from PARTITION OF.
           array_agg(oid) FILTER (WHERE relfilenode = oid AND (
               SELECT count(DISTINCT concat(xmin, ':', cmin)) = 1
               FROM pg_attribute WHERE attrelid = l.oid AND attnum <> 0)) AS born
    FROM (SELECT DISTINCT CASE WHEN pubviaroot THEN top ELSE leaf.oid END, leaf.oid, relfilenode
          FROM leaf, p) l(owner)
    GROUP BY owner
), a AS (
    SELECT attrelid, attnum, attname, atttypid, atttypmod, attisdropped, pg_attribute.xmin AS writer
    FROM t JOIN pg_attribute ON attrelid = t.oid
    WHERE attnum > 0 AND (list IS NULL OR attnum = ANY (list))
), columns AS (
    SELECT attrelid AS owner,
           string_agg(concat_ws(':', attnum, attname, atttypid, atttypmod), ',' ORDER BY attnum)
               AS columns,
           string_agg(writer::text, ',' ORDER BY attnum) AS writers
    FROM a GROUP BY attrelid
), used(owner, type) AS (
    -- The user's types in a table, however deep in domains, arrays, composites and ranges.
    SELECT attrelid, atttypid FROM a WHERE atttypid >= 16384
    UNION
    SELECT owner, part FROM used JOIN pg_type y ON y.oid = type, LATERAL (
        SELECT typbasetype
        UNION ALL SELECT typelem
        UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0
        UNION ALL SELECT rngsubtype FROM pg_range WHERE y.oid IN (rngtypid, rngmultitypid)
    ) i(part)
    WHERE part >= 16384
), fields AS (
    SELECT owner,
           string_agg(concat_ws(':', type, attnum, attname, atttypid), ',' ORDER BY type, attnum)
               AS fields
    FROM used JOIN pg_type y ON y.oid = type JOIN pg_attribute ON attrelid = typrelid AND attnum > 0
    GROUP BY owner
), labels AS (
    SELECT owner, array_agg(enumlabel::text ORDER BY e.oid) AS labels
    FROM used JOIN pg_enum e ON enumtypid = type GROUP BY owner
)
SELECT t.oid, nspname::text, relname::text, membership, concat(columns, fields) AS columns,
       concat(writers) AS writers, entry IS NOT NULL AS listed,
       concat(relreplident, (
           SELECT string_agg(indkey::text, ',' ORDER BY indisprimary) FROM pg_index
           WHERE indrelid = t.oid AND (indisprimary OR indisreplident))) AS identity,
       coalesce(labels, '{}') AS labels, coalesce(oids, '{}') AS oids,
       coalesce(nodes, '{}') AS nodes, coalesce(born, '{}') AS born
FROM t JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace
LEFT JOIN files f ON f.owner = t.oid
LEFT JOIN columns k ON k.owner = t.oid
LEFT JOIN fields d ON d.owner = t.oid
LEFT JOIN labels l ON l.owner = t.oid
