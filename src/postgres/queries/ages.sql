-- The oldest database, the age of slot $1, and a recent xid to widen others against.
SELECT datname::text, age(datfrozenxid)::int8,
       (SELECT max(mxid_age(datminmxid))::int8 FROM pg_database),
       (SELECT age(catalog_xmin)::int8 FROM pg_replication_slots WHERE slot_name = $1),
       current_setting('autovacuum_freeze_max_age')::int8,
       pg_snapshot_xmax(pg_current_snapshot())::text::int8
FROM pg_database ORDER BY 2 DESC LIMIT 1
