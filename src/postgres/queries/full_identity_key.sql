-- For table $1, whose identity is FULL: the columns of its primary key; whether all its partitions
-- are FULL too; and whether it lacks a primary key that is checked at once.
SELECT ARRAY(SELECT attname::text FROM pg_index i JOIN pg_attribute a ON attrelid = indrelid
             WHERE indrelid = $1 AND indisprimary AND attnum = ANY (indkey[:indnkeyatts - 1])),
       NOT EXISTS (SELECT FROM pg_class
                   WHERE relkind = 'r' AND relreplident <> 'f' AND relispartition AND oid <> $1
                     AND $1 IN (SELECT relid FROM pg_partition_ancestors(oid))),
       NOT EXISTS (SELECT FROM pg_index WHERE indrelid = $1 AND indisprimary AND indimmediate)
