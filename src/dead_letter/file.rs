//! The letters' SQLite file. Stages and commands of any process share it, a transaction at a time.

use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, OptionalExtension, Params, Transaction, TransactionBehavior};
use serde::Serialize;

use super::format;
use super::letter::{Description, Letter};
use super::refusal::RowId;
use crate::row::TableOid;
use crate::types::{Component, Context, Error, ErrorKind, Lsn, Position, Result, Stage};

/// In the data directory.
pub const FILE_NAME: &str = "dead-letters.sqlite";

/// The format version is the number of migrations applied, kept in `user_version`.
const MIGRATIONS: [&str; 1] = [include_str!(
    "../../migrations/dead_letters/0001_letters.sql"
)];
/// EXTRA, because a checkpoint may pass a change as soon as its letter has committed. Values that
/// are taken out of a letter must leave the disk too.
const PRAGMAS: &str = "PRAGMA synchronous = EXTRA; PRAGMA secure_delete = ON";
const LOCK_TIMEOUT: Duration = Duration::from_secs(30);

/// So many letters may be open, and so many others are remembered.
pub(super) const LETTERS_MAX: u64 = 10_000;

/// The open letters of each stage. It is a part of `status --json`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Counts {
    pub capture: u64,
    pub feed: u64,
    pub apply: u64,
}

impl Counts {
    /// Of one table, or of all.
    pub fn load(path: &Path, table: Option<TableOid>) -> Result<Self> {
        LetterFile::open(path)?.map_or(Ok(Self::default()), |file| file.counts(table))
    }

    pub fn by_stage(self) -> [(Stage, u64); 3] {
        [
            (Stage::Capture, self.capture),
            (Stage::Feed, self.feed),
            (Stage::Apply, self.apply),
        ]
    }

    pub fn total(self) -> u64 {
        self.capture + self.feed + self.apply
    }

    /// `None` if there is no letter.
    pub fn warning(self) -> Option<String> {
        let stages = self.by_stage().into_iter().filter(|(_, count)| *count > 0);
        let stages = Vec::from_iter(stages.map(|(stage, count)| format!("{count} of {stage}")));
        let stages = stages.join(", ");
        (self.total() > 0).then(|| format!("dead letters: {stages}; see `pgwake dead-letters`"))
    }
}

/// Where a letter belongs.
pub(super) struct Address {
    pub stage: Stage,
    pub table: TableOid,
    pub row: RowId,
    pub change: Vec<u8>,
}

/// The state in which a letter is written.
#[derive(Clone, Copy)]
pub(super) enum Fresh {
    Halting,
    Open,
}

/// An open connection to the file.
pub struct LetterFile(Connection);

/// An LSN as the file compares it. What has none is later than all.
fn bound(lsn: Option<Lsn>) -> i64 {
    lsn.and_then(|lsn| lsn.0.try_into().ok())
        .unwrap_or(i64::MAX)
}

impl LetterFile {
    /// `None` if no change has ever been refused, and no mask changed.
    pub fn open(path: &Path) -> Result<Option<Self>> {
        path.exists().then(|| Self::create(path)).transpose()
    }

    pub fn create(path: &Path) -> Result<Self> {
        let open = || -> Result<Self> {
            let file = Self(Connection::open(path)?);
            file.0.busy_timeout(LOCK_TIMEOUT)?;
            file.0.execute_batch(PRAGMAS)?;
            if file.version()? < MIGRATIONS.len() {
                file.transaction(|file| {
                    let migrations = MIGRATIONS[file.version()?..].concat();
                    let version = MIGRATIONS.len();
                    let sql = format!("{migrations}; PRAGMA user_version = {version}");
                    Ok(file.0.execute_batch(&sql)?)
                })?;
            }
            Ok(file)
        };
        let opened = open().map_err(|error| match error.kind {
            ErrorKind::Corrupt(_) => error
                .with_kind(ErrorKind::Corrupt(Component::Metadata))
                .remedy(
                    "move it away, and run `pgwake backfill` for the tables that had dead letters",
                ),
            _ => error,
        });
        opened.context(|| format!("cannot open {}", path.display()))
    }

    fn version(&self) -> Result<usize> {
        let version: u32 = (self.0).pragma_query_value(None, "user_version", |row| row.get(0))?;
        Error::check_version("the file of dead letters", version, MIGRATIONS.len() as u32)?;
        Ok(version as usize)
    }

    pub(super) fn transaction<T>(&self, work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        let run = || -> Result<T> {
            let transaction = Transaction::new_unchecked(&self.0, TransactionBehavior::Immediate)?;
            let done = work(self)?;
            transaction.commit()?;
            Ok(done)
        };
        run().context(|| "cannot write the dead letters")
    }

    fn execute(&self, sql: &str, parameters: impl Params) -> Result<bool> {
        Ok(self.0.prepare_cached(sql)?.execute(parameters)? > 0)
    }

    /// The letters that meet an SQL condition.
    fn select(&self, condition: &str, parameters: impl Params) -> Result<Vec<Letter>> {
        let sql = format!(
            "SELECT id, stage, table_oid, omissions, description FROM letters WHERE {condition}"
        );
        let mut statement = self.0.prepare_cached(&sql)?;
        let mut rows = statement.query(parameters)?;
        let mut letters = Vec::new();
        while let Some(row) = rows.next()? {
            letters.push(Letter {
                id: row.get(0)?,
                // The table admits no other name.
                stage: match &*row.get::<_, String>(1)? {
                    "capture" => Stage::Capture,
                    "feed" => Stage::Feed,
                    _ => Stage::Apply,
                },
                table: TableOid(row.get(2)?),
                omissions: row.get(3)?,
                description: format::decode(&row.get::<_, String>(4)?)?,
            });
        }
        Ok(letters)
    }

    /// Oldest first.
    pub fn open_letters(&self) -> Result<Vec<Letter>> {
        self.select("state = 'open' ORDER BY id", [])
    }

    /// Those of `letters` that are still open, as they are now.
    pub fn read_again(&self, letters: &[Letter]) -> Result<Vec<Letter>> {
        let read = |letter: &Letter| self.select("id = ? AND state = 'open'", [letter.id]);
        Ok(letters
            .iter()
            .map(read)
            .collect::<Result<Vec<_>>>()?
            .concat())
    }

    pub(super) fn counts(&self, table: Option<TableOid>) -> Result<Counts> {
        let count = |stage: Stage| -> Result<u64> {
            let sql = "SELECT count(*) FROM letters
                       WHERE state = 'open' AND stage = ?1 AND (?2 IS NULL OR table_oid = ?2)";
            let values = (stage.name(), table.map(|table| table.0));
            let mut statement = self.0.prepare_cached(sql)?;
            Ok(statement.query_row(values, |row| row.get(0))?)
        };
        Ok(Counts {
            capture: count(Stage::Capture)?,
            feed: count(Stage::Feed)?,
            apply: count(Stage::Apply)?,
        })
    }

    /// The changes at which a stage has lately halted, one for a table at most, newest first.
    pub fn culprits(&self, stage: Stage) -> Result<Vec<Letter>> {
        let condition = "state = 'halting' AND stage = ? ORDER BY id DESC";
        self.select(condition, [stage.name()])
    }

    /// A stage that meets one of them again records it again.
    pub fn forget_culprits(&self, stage: Stage, except: Option<&Letter>) -> Result<()> {
        let sql = "DELETE FROM letters WHERE state = 'halting' AND stage = ? AND id IS NOT ?";
        let values = (stage.name(), except.map(|letter| letter.id));
        self.execute(sql, values).map(drop)
    }

    /// Lets a culprit's stage pass it. Says whether it was still a culprit.
    pub fn skip(&self, culprit: &Letter) -> Result<bool> {
        if self.counts(None)?.total() >= LETTERS_MAX {
            let cause = format!("there are {LETTERS_MAX} dead letters, and no room for another");
            return Err(Error::precondition(cause)
                .remedy("run `pgwake dead-letters --discard` for some of them, by their ids"));
        }
        self.transaction(|file| {
            file.prune()?;
            let sql = "UPDATE letters SET state = 'skipped' WHERE id = ? AND state = 'halting'";
            file.execute(sql, [culprit.id])
        })
    }

    /// Closes the letters whose rows have not been left out again since they were read, and returns
    /// the others. The resend ended at `position`.
    pub fn note_sent(&self, letters: &[Letter], position: Position) -> Result<Vec<Letter>> {
        let sql = "UPDATE letters SET state = 'sent', through = max(through, ?),
                       description = json_set(description, '$.excerpts', json('[]'))
                   WHERE id = ? AND omissions = ?";
        let through = bound(Some(Lsn(position.0.saturating_sub(1))));
        self.transaction(|file| {
            let mut left = Vec::new();
            for letter in letters {
                if !file.execute(sql, (through, letter.id, letter.omissions))? {
                    left.push(letter.clone());
                }
            }
            file.prune().map(|()| left)
        })
    }

    pub fn discard(&self, letters: &[Letter]) -> Result<()> {
        let sql = "UPDATE letters SET state = 'discarded',
                       description = json_set(description, '$.excerpts', json('[]'))
                   WHERE id = ? AND state = 'open'";
        self.transaction(|file| {
            for letter in letters {
                file.execute(sql, [letter.id])?;
            }
            file.prune()
        })
    }

    /// Takes the values out of every letter, but for their keys. It is for when a mask is added.
    pub fn forget_values(&self) -> Result<()> {
        let sql = "UPDATE letters
                   SET description = json_set(description, '$.excerpts', json('[]'))";
        self.execute(sql, []).map(drop)
    }

    /// The same, and keeps the values of the journal up to `journal_end` out of later letters.
    pub fn note_mask_change(&self, journal_end: Position) -> Result<()> {
        self.transaction(|file| {
            let sql = "INSERT OR IGNORE INTO mask_changes VALUES (?)";
            file.execute(sql, [bound(Some(Lsn(journal_end.0)))])?;
            file.forget_values()
        })
    }

    /// Whether a record of the journal may be older than a mask.
    pub(super) fn predates_masks(&self, lsn: Option<Lsn>) -> Result<bool> {
        let sql = "SELECT EXISTS (SELECT 1 FROM mask_changes WHERE journal_end >= ?)";
        let lsn = bound(lsn.or(Some(Lsn(0))));
        Ok(self.0.query_row(sql, [lsn], |row| row.get(0))?)
    }

    /// Takes note of where the journal ends at the start of a run. A new history may have lower
    /// LSNs, and a closed letter would then cover its changes in silence.
    pub fn note_journal_end(&self, end: Position) -> Result<()> {
        let sql = "UPDATE letters SET through = ?1 WHERE through > ?1";
        self.execute(sql, [bound(Some(Lsn(end.0)))]).map(drop)
    }

    /// Describes a change anew as it is passed. A first copy that began again has another LSN, and
    /// may have other masks.
    pub(super) fn describe_skipped(&self, id: i64, description: Description) -> Result<()> {
        let sql = "UPDATE letters SET description = ? WHERE id = ? AND state = 'skipped'";
        self.execute(sql, (format::encode(description)?, id))
            .map(drop)
    }

    /// A stage that reads a forgotten letter's change again halts at it again.
    fn prune(&self) -> Result<()> {
        let sql = "DELETE FROM letters WHERE id IN (
                       SELECT id FROM letters WHERE state IN ('skipped', 'sent', 'discarded')
                       ORDER BY id DESC LIMIT -1 OFFSET ?)";
        self.execute(sql, [LETTERS_MAX]).map(drop)
    }

    /// The letter of this change, or with `any_change`, the newest of its row. One that was sent
    /// covers nothing after that.
    pub(super) fn find(
        &self,
        address: &Address,
        lsn: Option<Lsn>,
        any_change: bool,
    ) -> Result<Option<Letter>> {
        let condition = "table_oid = ?1 AND row_id = ?2 AND stage = ?3 AND state <> 'halting'
                         AND (change_id = ?4 OR ?5) AND (state <> 'sent' OR through >= ?6)
                         ORDER BY change_id = ?4 DESC, id DESC LIMIT 1";
        let values = (
            address.table.0,
            &address.row.0,
            address.stage.name(),
            &address.change,
            any_change,
            bound(lsn),
        );
        Ok(self.select(condition, values)?.pop())
    }

    /// Takes note that a stage is about to leave a row out under this letter. A discarded one opens
    /// again for a later reading, so that no omission goes uncounted.
    pub(super) fn note_omission(&self, id: i64, at: &Address, lsn: Option<Lsn>) -> Result<()> {
        let sql = "UPDATE letters SET through = max(through, ?2), state = CASE
                       WHEN state = 'skipped' OR (state = 'discarded' AND through < ?3) THEN 'open'
                       ELSE state END
                   WHERE id = ?1";
        self.execute(sql, (id, bound(lsn.or(Some(Lsn(0)))), bound(lsn)))?;
        // What capture leaves out reaches no stage, and capture's rows are for every stage.
        let sql = "UPDATE letters SET omissions = omissions + 1
                   WHERE table_oid = ?1 AND row_id = ?2 AND state = 'open'
                     AND (?3 = 'capture' OR stage IN (?3, 'capture'))";
        self.execute(sql, (at.table.0, &at.row.0, at.stage.name()))
            .map(drop)
    }

    /// Returns the letter's id. A culprit takes the place of its table's last one, and keeps the id
    /// if it is the same change: `skip` may be showing it while the stage tries again.
    pub(super) fn add(&self, at: &Address, state: Fresh, description: Description) -> Result<i64> {
        let (stage, table) = (at.stage.name(), at.table.0);
        let (state, id) = match state {
            Fresh::Open => ("open", None),
            Fresh::Halting => {
                let sql =
                    "DELETE FROM letters WHERE state = 'halting' AND stage = ? AND table_oid = ?
                           RETURNING iif(row_id = ? AND change_id = ?, id, NULL)";
                let values = (stage, table, &at.row.0, &at.change);
                let id = (self.0).query_row(sql, values, |row| row.get::<_, Option<i64>>(0));
                ("halting", id.optional()?.flatten())
            }
        };
        let through = bound(description.lsn.or(Some(Lsn(0))));
        let json = format::encode(description)?;
        let values = (
            id, stage, state, table, &at.row.0, &at.change, through, json,
        );
        self.execute(
            "INSERT INTO letters VALUES (?, ?, ?, ?, ?, ?, ?, 0, ?)",
            values,
        )?;
        Ok(self.0.last_insert_rowid())
    }
}
