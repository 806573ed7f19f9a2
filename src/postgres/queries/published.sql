{members}
-- Each published table, or table $2 alone, as the stream would describe it, and whether the role
-- can read all of it. published.rs fills in the braces.
SELECT c.oid, nspname::text, relname::text, relreplident = 'f', pg_get_expr(filter, c.oid),
       greatest(reltuples, 0)::int8, names, types, typmods, in_identity,
       readable IS NOT FALSE AND has_column_privilege(c.oid, 'ctid', 'select')
           AND has_column_privilege(c.oid, 'xmin', 'select')
           AND has_schema_privilege(n.oid, 'usage'),
       row_security_active(c.oid), quote_ident(current_user)
FROM p CROSS JOIN t JOIN pg_class c ON c.oid = t.oid JOIN pg_namespace n ON n.oid = relnamespace
LEFT JOIN pg_index ON indrelid = c.oid AND indimmediate
    AND CASE relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END,
LATERAL (
    SELECT array_agg(attname::text ORDER BY attnum) AS names,
           array_agg(atttypid ORDER BY attnum) AS types,
           array_agg(atttypmod ORDER BY attnum) AS typmods,
           array_agg((attnum = ANY (indkey[:indnkeyatts - 1])) IS TRUE ORDER BY attnum)
               AS in_identity,
           bool_and(has_column_privilege(c.oid, attnum, 'select')) AS readable
    FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND {sent}
) a
WHERE (c.oid = $2) IS NOT FALSE
ORDER BY 2, 3
