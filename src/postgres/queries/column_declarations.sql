-- Each column of table $1: its number, whether it is required, and its default. Debezium gives no
-- default to a column of a domain. With 0 for its table, pg_get_expr takes no lock.
SELECT attname::text, attnum, attnotnull OR typnotnull,
       CASE WHEN attgenerated = '' AND typtype <> 'd' THEN pg_get_expr(adbin, 0) END
FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
WHERE attrelid = $1 AND attnum > 0
