-- The missing value of each column of table $1 above number $2, where those of leaves $3 that
-- still have files $4 agree on it. No row keeps a dropped column's, so that counts as NULL.
SELECT r.attnum, min(l.attmissingval::text)
FROM unnest($3::oid[], $4::oid[]) f(oid, file)
JOIN pg_class c ON c.oid = f.oid AND relfilenode = file AND (relispartition OR c.oid = $1)
JOIN pg_attribute r ON r.attrelid = $1 AND r.attnum > $2 AND NOT r.attisdropped
JOIN pg_attribute l ON l.attrelid = c.oid AND l.attname = r.attname
GROUP BY 1 HAVING count(DISTINCT coalesce(l.attmissingval::text, '')) = 1
UNION ALL
SELECT attnum, NULL FROM pg_attribute WHERE attrelid = $1 AND attnum > $2 AND attisdropped
