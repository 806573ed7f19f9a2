-- The columns of each unique index of table $1 that tells all rows apart, the primary key first.
SELECT array_agg(attname::text ORDER BY place)
FROM pg_index JOIN pg_class c ON c.oid = indexrelid,
     unnest(indkey[:indnkeyatts - 1]) WITH ORDINALITY k(number, place)
     LEFT JOIN pg_attribute ON attrelid = $1 AND attnum = number
WHERE indrelid = $1 AND indisunique AND indisvalid AND indpred IS NULL
GROUP BY indisprimary, relname
HAVING bool_and(attnotnull IS TRUE AND NOT EXISTS (
    SELECT FROM pg_constraint
    WHERE conrelid = $1 AND contype = 'n' AND NOT convalidated AND number = ANY (conkey)))
ORDER BY indisprimary DESC, relname
