-- The tables of publication $1 on which, or on a partition of which, updates fail. From 18 they
-- also fail under FULL if there is a virtual generated column.
WITH RECURSIVE tree(top, oid) AS (
    SELECT prrelid, prrelid FROM pg_publication p JOIN pg_publication_rel ON prpubid = p.oid
    WHERE pubname = $1
    UNION ALL
    SELECT top, inhrelid FROM tree JOIN pg_inherits ON inhparent = tree.oid
    JOIN pg_class c ON c.oid = inhrelid AND relispartition
)
SELECT DISTINCT top FROM tree JOIN pg_class c USING (oid)
WHERE relkind = 'r' AND CASE WHEN relreplident = 'f'
    THEN EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attgenerated = 'v')
    ELSE NOT EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indimmediate AND indisvalid
        AND CASE relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END) END
