-- The open or prepared transaction with the oldest xid.
SELECT xid::text::int8, pid, gid, extract(epoch FROM now() - since)::int8, age(xid)::int8
FROM (SELECT backend_xid, pid, NULL, xact_start FROM pg_stat_activity WHERE backend_xid IS NOT NULL
      UNION ALL SELECT transaction, NULL, gid, prepared FROM pg_prepared_xacts
) open(xid, pid, gid, since)
ORDER BY 5 DESC LIMIT 1
