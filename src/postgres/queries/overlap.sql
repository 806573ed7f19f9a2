-- The last commit that slot $1 has before position $7, and whether one has LSN $5 and time $6.
-- Commit (67) and Commit Prepared (75) both have their LSN at byte 3, and their time at byte 19.
SELECT max(encode(at, 'hex') COLLATE "C"),
       bool_or(at = int8send($5) AND substr(data, 19, 8) = int8send($6)) IS TRUE
FROM pg_logical_slot_peek_binary_changes($1, $2::text::pg_lsn, NULL,
         'proto_version', $3, 'publication_names', $4, 'messages', $8),
     substr(data, 3, 8) at
WHERE get_byte(data, 0) IN (67, 75) AND at < int8send($7)
