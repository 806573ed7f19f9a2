-- It leaves the index of an external store as a new one is. Such an index has no views.
DELETE FROM pgwake_marks;
DELETE FROM pgwake_tables;
DELETE FROM pgwake_shapes;
DELETE FROM pgwake_documents;
DELETE FROM pgwake_live;
DELETE FROM pgwake_ended;
DELETE FROM pgwake_tuples;
DELETE FROM pgwake_endings;
DELETE FROM pgwake_digests;
DELETE FROM pgwake_outbox;
DELETE FROM pgwake_hidden;
DELETE FROM pgwake_savepoints;
UPDATE pgwake_state SET
    position = 0, journal_batch = 0, journal_offset = 0, changes_done = 0,
    horizon_xmin = 0, horizon_position = 0, horizon_time = 0, unasked_xid = 0,
    first_snapshot = NULL, sequence = 0, last_id = 0, reserved_table_id = 0, attachment = NULL,
    cleared_to = 0;
