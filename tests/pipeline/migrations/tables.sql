-- Each table that is no partition, as the JSON of a `Table`. It locks none of them.
SELECT json_build_object(
    'name', relname,
    'is_partitioned', relkind = 'p',
    'has_slots', EXISTS (SELECT FROM pg_partitioned_table
                         WHERE partrelid = t.oid AND partstrat = 'r'),
    'is_full', relreplident = 'f',
    'primary_key', (SELECT conname FROM pg_constraint WHERE conrelid = t.oid AND contype = 'p'),
    'indexes', ARRAY(SELECT indexrelid::regclass::text FROM pg_index
                     WHERE indrelid = t.oid AND NOT indisprimary ORDER BY indexrelid),
    'former_slot', obj_description(t.oid, 'pg_class')::int,
    'columns', ARRAY(
        SELECT json_build_object('name', attname, 'ty', format_type(atttypid, atttypmod),
                                 'is_required', attnotnull)
        FROM pg_attribute WHERE attrelid = t.oid AND attnum > 0 AND NOT attisdropped
        ORDER BY attnum),
    'partitions', ARRAY(
        SELECT json_build_object(
            'name', p.relname,
            'slot', substring(pg_get_expr(p.relpartbound, 0) FROM '\d+')::int / 50,
            'children', ARRAY(SELECT inhrelid::regclass::text FROM pg_inherits
                              WHERE inhparent = p.oid ORDER BY inhrelid))
        FROM pg_inherits JOIN pg_class p ON p.oid = inhrelid WHERE inhparent = t.oid
        ORDER BY p.oid))
FROM pg_class t
WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p') AND NOT relispartition
ORDER BY relname
