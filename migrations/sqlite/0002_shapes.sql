-- A row stays in the shape under which it was written, and is projected when it is read. The shapes
-- are in `pgwake_tables.definition`. A table of version 1 has one, so no row is touched here.

-- A source's table may have had one of the new names as its bare name. It keeps its qualified one.
DELETE FROM pgwake_views WHERE name IN
    ('pgwake_shapes', 'pgwake_projected', 'pgwake_members', 'pgwake_labels', 'pgwake_visible');
DROP VIEW IF EXISTS pgwake_shapes;
DROP VIEW IF EXISTS pgwake_projected;
DROP VIEW IF EXISTS pgwake_members;
DROP VIEW IF EXISTS pgwake_labels;
DROP VIEW IF EXISTS pgwake_visible;

-- How many versions each earlier shape still has. One that is not listed has none.
CREATE TABLE pgwake_shapes (
    table_id INTEGER NOT NULL,
    first_id INTEGER NOT NULL,
    versions INTEGER NOT NULL,
    PRIMARY KEY (table_id, first_id)
) WITHOUT ROWID;

-- Set if the ended row was from before a rewrite, and had not been compared with the source's yet.
ALTER TABLE pgwake_endings ADD in_doubt INTEGER NOT NULL DEFAULT 0;

-- A dropped table's entry goes once the horizon has passed. No new table gets an id up to this one.
ALTER TABLE pgwake_state ADD reserved_table_id INTEGER NOT NULL DEFAULT 0;

-- JSON: the fills that the store waits for, and from where on its past is right.
ALTER TABLE pgwake_state ADD attachment TEXT;
-- JSON: the cluster and the prefix, if the documents are in OpenSearch.
ALTER TABLE pgwake_state ADD location TEXT;

-- The store has no value left of the exposures that had ended by this position.
ALTER TABLE pgwake_state ADD cleared_to INTEGER NOT NULL DEFAULT 0;

-- Version 1 did not tell a dropped table from one that had lost its name. Either has nothing to
-- lose if it has no rows.
UPDATE pgwake_tables SET definition = json_set(definition, '$.dropped', json_object(
    'lsn', (SELECT printf('%X/%X', position >> 32, position & 0xFFFFFFFF) FROM pgwake_state),
    'xid', 2))
WHERE json_extract(definition, '$.replaced') AND json_extract(statistics, '$.live') = 0
  AND NOT EXISTS (SELECT 1 FROM pgwake_rows WHERE table_id = pgwake_tables.id);

-- The next three tell the views how to project. They follow from the definitions.
-- A version below this id may not be stored as it reads now.
CREATE TABLE pgwake_projected (table_id INTEGER PRIMARY KEY, below_id INTEGER NOT NULL);

-- Where each present column gets its value in the versions `from_id <= id < to_id`.
CREATE TABLE pgwake_members (
    table_id   INTEGER NOT NULL,
    place      INTEGER NOT NULL,
    from_id    INTEGER NOT NULL,
    to_id      INTEGER NOT NULL,
    name       TEXT NOT NULL, -- JSON
    path       TEXT,          -- in the stored row, with a quote or a backslash as \uXXXX
    missing    TEXT,          -- JSON, where there is no path
    has_labels INTEGER NOT NULL,
    PRIMARY KEY (table_id, place, from_id)
) WITHOUT ROWID;

CREATE TABLE pgwake_labels (
    table_id INTEGER NOT NULL,
    place    INTEGER NOT NULL,
    former   TEXT NOT NULL,
    label    TEXT NOT NULL,
    PRIMARY KEY (table_id, place, former)
) WITHOUT ROWID;

-- The visibility rule at the applied position, with each row as it is `stored` and as it reads now.
-- Each table's view selects from this one.
--
-- Clients may be old, and one expression that they cannot parse closes the whole file to them. So
-- there is no `->`: given two paths, `json_extract` keeps a value's text, with every digit, as
-- `[value,null]`. Nor can an old path spell a quote, so both sides get it as \u0022.
CREATE VIEW pgwake_visible AS
SELECT v.table_id, v.key, v.id, (SELECT row FROM pgwake_documents WHERE id = v.id) AS stored, (
    SELECT CASE WHEN v.id < (SELECT below_id FROM pgwake_projected WHERE table_id = v.table_id) THEN (
        SELECT '{' || coalesce(group_concat(m.name || ':' || coalesce(m.missing, substr(substr(
            CASE WHEN m.has_labels OR instr(m.path, '\') THEN (
                -- Each step renames one label.
                WITH RECURSIVE steps (step, pair) AS (
                    SELECT 0, json_extract(
                        replace(replace(d.row, '\\', '\u005C'), '\"', '\u0022'), m.path, '$[0]')
                    UNION ALL
                    SELECT step + 1, (
                        SELECT json_replace(pair, t.fullkey, l.label)
                        FROM json_tree(pair) AS t CROSS JOIN pgwake_labels AS l
                        WHERE l.table_id = m.table_id AND l.place = m.place AND l.former = t.atom)
                    FROM steps WHERE pair IS NOT NULL)
                SELECT pair FROM steps WHERE pair IS NOT NULL ORDER BY step DESC LIMIT 1
            ) ELSE json_extract(d.row, m.path, '$[0]') END,
        -6, -2000000000), 2))), '') || '}'
        FROM pgwake_members AS m
        WHERE m.table_id = v.table_id AND m.from_id <= v.id AND v.id < m.to_id
    ) ELSE d.row END
    FROM pgwake_documents AS d WHERE d.id = v.id
) AS row
FROM (
    SELECT table_id, key, id, xmin, xmin_top, xmin_at FROM pgwake_live
    UNION ALL
    SELECT table_id, key, id, xmin, xmin_top, xmin_at FROM pgwake_ended
    WHERE xmax_at >= (SELECT position FROM pgwake_state)
    UNION ALL
    SELECT table_id, key, id, xmin, xmin_top, xmin_at FROM pgwake_ended INDEXED BY pgwake_ended_staged
    WHERE xmax_top IS NOT NULL AND xmax_top IN (SELECT xid FROM pgwake_hidden WHERE commit_lsn IS NULL OR rolled_back)
      AND +xmax_at < (SELECT position FROM pgwake_state)
      AND (EXISTS (SELECT 1 FROM pgwake_hidden WHERE xid = xmax_top AND commit_lsn IS NULL)
           OR EXISTS (SELECT 1 FROM pgwake_savepoints WHERE top = xmax_top AND xid = xmax))
) AS v
WHERE v.xmin_at < (SELECT position FROM pgwake_state)
  AND (v.xmin_top IS NULL
       OR NOT EXISTS (SELECT 1 FROM pgwake_hidden WHERE xid = v.xmin_top AND commit_lsn IS NULL)
          AND NOT EXISTS (SELECT 1 FROM pgwake_savepoints WHERE top = v.xmin_top AND xid = v.xmin));

-- The tables' views of version 1 select from this one until their table next changes.
DROP VIEW pgwake_rows;
CREATE VIEW pgwake_rows AS SELECT table_id, key, row FROM pgwake_visible;
