-- Each table's own name, and then those of its ancestors. lineage.rs fills in the braces.
WITH RECURSIVE line(start, member, depth) AS (
    SELECT oid, oid, 0 FROM pg_class
    WHERE relkind IN ('r', 'p') AND oid >= 16384 AND relpersistence <> 't' AND {only}
    UNION SELECT start, inhparent, depth + 1 FROM line JOIN pg_inherits ON inhrelid = member
)
SELECT start, array_agg(nspname::text ORDER BY depth, member),
       array_agg(relname::text ORDER BY depth, member)
FROM line JOIN pg_class c ON c.oid = member JOIN pg_namespace n ON n.oid = relnamespace
GROUP BY start
