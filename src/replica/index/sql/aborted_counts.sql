-- The aborted work of transaction ?1 in each table: versions created, ended, and visible again.
-- ?2 says that all of it has aborted, and not only its rolled-back savepoints.
SELECT table_id, count(*), 0, 0
FROM pgwake_live INDEXED BY pgwake_live_staged
WHERE xmin_top = ?1
  AND (?2 OR EXISTS (SELECT 1 FROM pgwake_savepoints WHERE top = ?1 AND xid = xmin))
GROUP BY table_id
UNION ALL
SELECT table_id, 0, count(*), sum(
    xmin_top IS NOT ?1
    OR NOT (?2 OR EXISTS (SELECT 1 FROM pgwake_savepoints WHERE top = ?1 AND xid = xmin)))
FROM pgwake_ended INDEXED BY pgwake_ended_staged
WHERE xmax_top = ?1
  AND (?2 OR EXISTS (SELECT 1 FROM pgwake_savepoints WHERE top = ?1 AND xid = xmax))
GROUP BY table_id
