-- Type $1, with its element type if it is an array, and its labels if it is an enum.
SELECT t.typtype::text, t.typname::text, t.typbasetype, t.typtypmod, e.oid, ascii(e.typdelim::text),
       ARRAY(SELECT enumlabel::text FROM pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder),
       t.typrelid
FROM pg_type t LEFT JOIN pg_type e ON e.oid = t.typelem AND e.typarray = t.oid
WHERE t.oid = $1
