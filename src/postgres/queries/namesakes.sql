-- The tables named by $1 and $2, with their columns, and the xid that last wrote each one's row in
-- pg_class.
SELECT c.oid, nspname::text, relname::text, c.xmin::text::int8,
       ARRAY(SELECT attname::text FROM pg_attribute
             WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
       ARRAY(SELECT attnum FROM pg_attribute
             WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum)
FROM unnest($1::text[], $2::text[]) wanted(schema, name)
JOIN pg_namespace n ON nspname = wanted.schema
JOIN pg_class c ON relnamespace = n.oid AND relname = wanted.name AND relkind IN ('r', 'p')
