-- The names of the columns of each of the user's tables.
SELECT nspname::text, relname::text, array_agg(attname::text)
FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
JOIN pg_attribute ON attrelid = c.oid AND attnum > 0 AND NOT attisdropped
WHERE relkind IN ('r', 'p') AND relpersistence <> 't' AND c.oid >= 16384
GROUP BY 1, 2
