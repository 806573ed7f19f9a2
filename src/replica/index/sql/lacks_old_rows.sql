-- A version with a staged xmax may come to life again.
SELECT 1 FROM pgwake_live v
WHERE table_id = ?1 AND NOT EXISTS (SELECT 1 FROM pgwake_tuples WHERE id = v.id)
UNION ALL
SELECT 1 FROM pgwake_ended v
WHERE table_id = ?1
  AND xmax_top IN (SELECT xid FROM pgwake_hidden WHERE commit_lsn IS NULL OR rolled_back)
  AND NOT EXISTS (SELECT 1 FROM pgwake_tuples WHERE id = v.id)
LIMIT 1
