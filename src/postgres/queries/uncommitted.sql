-- Each xid from $1[n] to $2[n] that has not committed. The status of one that is too old is NULL.
SELECT xid, status
FROM (SELECT generate_series(first, last) AS xid
      FROM unnest($1::int8[], $2::int8[]) r(first, last)) x,
     pg_xact_status(xid::text::xid8) status
WHERE status IS DISTINCT FROM 'committed' ORDER BY xid
