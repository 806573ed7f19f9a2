-- Continues members.sql: each published table's fingerprint. The texts that it builds are hashed
-- and journaled, so changing one would make every table look altered after an upgrade.
files AS (
    SELECT owner, array_agg(oid ORDER BY oid) AS oids, array_agg(relfilenode ORDER BY oid) AS nodes
    FROM (SELECT DISTINCT CASE WHEN pubviaroot THEN top ELSE leaf.oid END, leaf.oid, relfilenode
          FROM leaf, p) l(owner)
    GROUP BY owner
), partitions AS (
    SELECT top AS owner, array_agg(oid ORDER BY oid) AS partitions,
           array_agg(parent ORDER BY oid) AS parents, array_agg(link ORDER BY oid) AS links,
           array_agg(is_default ORDER BY oid) AS defaults, array_agg(born ORDER BY oid) AS born,
           string_agg(DISTINCT relreplident::text, '') FILTER (WHERE relkind = 'r') AS identities,
           bool_or(relkind = 'r' AND relpersistence <> 'p') AS unlogged
    FROM (SELECT top, c.oid, parent, link, relreplident, relkind, relpersistence,
                 c.oid = partdefid AS is_default,
                 -- ATTACH rewrites the rows of all its columns and not those of its system columns,
                 -- which tells it from PARTITION OF.
                 (SELECT count(DISTINCT concat(xmin, ':', cmin)) FILTER (WHERE attnum > 0)
                       = count(DISTINCT concat(xmin, ':', cmin))
                  FROM pg_attribute
                  WHERE attrelid = c.oid AND attnum >= -1 AND NOT attisdropped) AS born
          FROM p, tree JOIN pg_class c USING (oid) JOIN pg_partitioned_table ON partrelid = parent
          WHERE pubviaroot) n
    GROUP BY top
), keys AS (
    SELECT indrelid AS owner,
           string_agg(concat_ws(':', relname, indkey, indnkeyatts, indisprimary, indimmediate,
                                indisvalid, indpred IS NULL), ',' ORDER BY relname) AS keys
    FROM t JOIN pg_index ON indrelid = t.oid AND indisunique JOIN pg_class c ON c.oid = indexrelid
    GROUP BY indrelid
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
), types AS (
    SELECT owner, array_agg(type ORDER BY type) AS types,
           array_agg(concat(typoutput::oid, (
               SELECT string_agg(concat_ws(':', attnum, attname, atttypid), ',' ORDER BY attnum)
               FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0)) ORDER BY type) AS readings
    FROM used JOIN pg_type y ON y.oid = type GROUP BY owner
), labels AS (
    SELECT owner, array_agg(enumlabel::text ORDER BY e.oid) AS labels,
           array_agg(e.oid ORDER BY e.oid) AS label_oids,
           array_agg(e.xmin::text::int8 ORDER BY e.oid) AS label_writers,
           -- These are as their type was created, and so have never had another name.
           array_agg(e.oid) FILTER (WHERE e.xmin = y.xmin AND e.cmin = y.cmin) AS trusted_labels
    FROM used JOIN pg_enum e ON enumtypid = type JOIN pg_type y ON y.oid = type GROUP BY owner
)
SELECT t.oid, nspname::text, relname::text, membership, concat(columns, fields) AS columns,
       concat(writers) AS writers, entry IS NOT NULL AS listed,
       concat(relreplident, (
           SELECT string_agg(indkey::text, ',' ORDER BY indisprimary) FROM pg_index
           WHERE indrelid = t.oid AND (indisprimary OR indisreplident))) AS identity,
       (SELECT pubinsert AND pubupdate AND pubdelete AND pubtruncate FROM p) AS complete,
       relnatts, publishing, concat(keys, identities) AS keys, unlogged IS TRUE AS unlogged,
       oids, nodes, partitions, parents, links, defaults, born, types, readings,
       labels, label_oids, label_writers, trusted_labels
FROM t JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace
LEFT JOIN files f ON f.owner = t.oid
LEFT JOIN partitions b ON b.owner = t.oid
LEFT JOIN keys u ON u.owner = t.oid
LEFT JOIN types y ON y.owner = t.oid
LEFT JOIN columns k ON k.owner = t.oid
LEFT JOIN fields d ON d.owner = t.oid
LEFT JOIN labels l ON l.owner = t.oid
