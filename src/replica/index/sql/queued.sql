-- The outbox after a sequence number. A version that has been removed has no digest, and of its
-- writes only the removal (kind 2) is wanted. Only a creation (kind 0) needs the row.
SELECT o.*, bytes, digest, row
FROM pgwake_outbox o
LEFT JOIN pgwake_digests USING (id)
LEFT JOIN pgwake_documents d ON kind = 0 AND d.id = o.id
WHERE sequence > ? AND (kind = 2 OR bytes IS NOT NULL)
ORDER BY sequence
