-- Slot $1: its reader, its position, whether it is lost, and whether it can be taken over.
SELECT active_pid, coalesce(confirmed_flush_lsn, '0/0')::text,
       wal_status IS NOT DISTINCT FROM 'lost',
       (plugin = 'pgoutput' AND database = current_database() AND NOT two_phase) IS TRUE
FROM pg_replication_slots WHERE slot_name = $1
