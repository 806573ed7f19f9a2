-- One row for each change that a stage could not take. `id` is never used twice, since users name
-- letters by it.
CREATE TABLE letters (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    stage TEXT NOT NULL CHECK (stage IN ('capture', 'feed', 'apply')),
    state TEXT NOT NULL CHECK (state IN ('halting', 'skipped', 'open', 'sent', 'discarded')),
    table_oid INTEGER NOT NULL,
    -- Digests of the row's key, and of that with the change's place. Both are empty in the one
    -- letter that stands for a table's changes beyond the limit.
    row_id BLOB NOT NULL,
    change_id BLOB NOT NULL,
    -- Up to this LSN the journal may have the row in a form that the stage cannot take.
    through INTEGER NOT NULL,
    -- Goes up whenever a stage leaves the row out.
    omissions INTEGER NOT NULL,
    -- JSON.
    description TEXT NOT NULL
) STRICT;

CREATE INDEX letters_by_row ON letters (table_oid, row_id);
CREATE INDEX letters_by_state ON letters (state, stage);

-- Where the journal ended at each change of the masks. An earlier record may have values that are
-- hidden now.
CREATE TABLE mask_changes (journal_end INTEGER PRIMARY KEY) STRICT;
