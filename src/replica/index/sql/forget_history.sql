DELETE FROM pgwake_marks;
DELETE FROM pgwake_endings;
DELETE FROM pgwake_hidden;
DELETE FROM pgwake_savepoints;
DELETE FROM pgwake_shapes;
UPDATE pgwake_state SET unasked_xid = 0, first_snapshot = NULL, cleared_to = 0;
