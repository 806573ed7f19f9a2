-- Slot $1: its reader, its position, whether it is lost, whether it can be taken over, and whether
-- pgwake can read it from here.
SELECT active_pid, coalesce(confirmed_flush_lsn, '0/0')::text,
       wal_status IS NOT DISTINCT FROM 'lost', fits AND NOT two_phase, fits
FROM pg_replication_slots,
     LATERAL (SELECT (plugin = 'pgoutput' AND database = current_database()) IS TRUE) f(fits)
WHERE slot_name = $1
