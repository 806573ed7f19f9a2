SELECT to_regclass({name})::oid = {oid}::oid
   AND NOT EXISTS (SELECT FROM (VALUES {files}) f(oid, file)
                   WHERE coalesce(pg_relation_filenode(oid), 0) <> file)
   AND NOT EXISTS (SELECT FROM pg_attribute,
                        pg_identify_object_as_address('pg_class'::regclass, attrelid, attnum)
                   WHERE attrelid = {oid}::oid AND attname = ANY (ARRAY[{columns}]::name[])
                     AND object_names[3] IS DISTINCT FROM attname::text)
