-- The WAL's end, how much slot $1 holds and may yet hold, and the counts of open transactions.
SELECT flushed::text, greatest(flushed - restart_lsn, restart_lsn - restart_lsn)::int8,
       safe_wal_size,
       (SELECT count(backend_xid) FROM pg_stat_activity), (SELECT count(*) FROM pg_prepared_xacts)
FROM pg_current_wal_flush_lsn() flushed LEFT JOIN pg_replication_slots ON slot_name = $1
