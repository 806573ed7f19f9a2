-- The tables named $2 in the schemas $1, each with its column $3, whether that column is part of
-- its key, and the table's descendants.
SELECT c.oid, nspname::text, relname::text, attnum,
       EXISTS (SELECT FROM pg_index
               WHERE indrelid = c.oid AND attnum = ANY (indkey[:indnkeyatts - 1])
                 AND CASE relreplident WHEN 'i' THEN indisreplident ELSE indisprimary END),
       ARRAY(WITH RECURSIVE family(member) AS (
                 SELECT c.oid
                 UNION SELECT inhrelid FROM family JOIN pg_inherits ON inhparent = member)
             SELECT member FROM family)
FROM pg_class c
JOIN pg_namespace n ON n.oid = relnamespace
LEFT JOIN pg_attribute
       ON attrelid = c.oid AND attname = $3::text AND attnum > 0 AND NOT attisdropped
WHERE nspname = ANY ($1::text[]) AND relname = ANY ($2::text[])
