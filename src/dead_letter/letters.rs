//! A stage's way to the letters: whether it halts at a change, and what it knows of a missing row.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use tracing::warn;

use super::file::{Address, Fresh, LETTERS_MAX, LetterFile};
use super::letter::{Description, Letter, Operation};
use super::refusal::{Refusal, RowId};
use crate::row::{Cell, Relation, TableOid};
use crate::runtime::failpoint;
use crate::types::{Error, Lsn, Result, Stage};

/// A handle on a directory's letters. The file is made at the first refusal, or when masks change.
/// The default handle has no file, and halts at every refusal.
#[derive(Clone, Default)]
pub struct Letters(Option<Arc<Shared>>);

struct Shared {
    path: PathBuf,
    role: Role,
    file: Mutex<Option<LetterFile>>,
}

enum Role {
    Stage,
    /// A command that reads the journal. It passes what a stage has, and writes nothing.
    Observer {
        remedy: &'static str,
    },
}

/// A row that the store lacks on purpose.
pub struct Absence(Letter);

impl Absence {
    /// Whether an update to these `cells` leaves alone a value for which the row was refused.
    pub fn outlasts(&self, relation: &Relation, cells: &[Cell<'_>]) -> bool {
        let faulty = &self.0.description.faulty;
        let mut columns = relation.columns.iter().zip(cells);
        columns.any(|(column, cell)| *cell == Cell::Unchanged && faulty.contains(&column.name))
    }
}

fn address(refusal: &Refusal<'_>) -> Result<Address> {
    Ok(Address {
        stage: refusal.stage,
        table: refusal.relation.oid,
        row: RowId::of_cells(refusal.relation, refusal.cells)?,
        change: refusal.change_id(),
    })
}

fn excuse(file: &LetterFile, at: &Address, refusal: &Refusal<'_>) -> Result<Option<Letter>> {
    file.find(at, refusal.lsn, refusal.operation == Operation::Read)
}

/// What is stored of a change. Capture masks it anew each time; the journal has it as it was.
fn to_store(file: &LetterFile, refusal: &Refusal<'_>) -> Result<Description> {
    let mut description = refusal.describe();
    if refusal.stage != Stage::Capture && file.predates_masks(refusal.lsn)? {
        description.excerpts.clear();
    }
    Ok(description)
}

/// The halt at a change. `skip` knows its culprit by this cause.
fn halt(description: &Description, own_remedy: Option<&str>, remedy: &str) -> Error {
    let error = Error::refused(format!("{description}: {}", description.cause));
    error.remedy(own_remedy.map_or(remedy.into(), |own| format!("{own}. Or {remedy}")))
}

impl Letters {
    pub fn for_stages(path: &Path) -> Self {
        Self::new(path, Role::Stage)
    }

    /// `remedy` is for a change that no stage has skipped.
    pub fn for_observer(path: &Path, remedy: &'static str) -> Self {
        Self::new(path, Role::Observer { remedy })
    }

    fn new(path: &Path, role: Role) -> Self {
        Self(Some(Arc::new(Shared {
            path: path.into(),
            role,
            file: Mutex::default(),
        })))
    }

    /// `None` if there is no file.
    fn read<T>(&self, work: impl FnOnce(&LetterFile) -> Result<Option<T>>) -> Result<Option<T>> {
        let Some(shared) = &self.0 else {
            return Ok(None);
        };
        let mut file = shared.file.lock();
        if file.is_none() {
            *file = LetterFile::open(&shared.path)?;
        }
        file.as_ref().map_or(Ok(None), work)
    }

    /// One transaction. `None` unless this handle is a stage's.
    fn write<T>(&self, work: impl FnOnce(&LetterFile) -> Result<T>) -> Result<Option<T>> {
        let is_stage = |shared: &&Arc<Shared>| matches!(shared.role, Role::Stage);
        let Some(shared) = self.0.as_ref().filter(is_stage) else {
            return Ok(None);
        };
        let mut kept = shared.file.lock();
        let file = (kept.take()).map_or_else(|| LetterFile::create(&shared.path), Ok)?;
        kept.insert(file).transaction(work).map(Some)
    }

    /// Whether consumers lack a change to this table that was skipped.
    pub fn has_any_for_consumers(&self, table: TableOid) -> Result<bool> {
        let counts = self.read(|file| file.counts(Some(table)).map(Some))?;
        Ok(counts.is_some_and(|counts| counts.capture + counts.feed > 0))
    }

    /// Whether `pass` would let it go.
    pub fn is_skipped(&self, refusal: &Refusal<'_>) -> Result<bool> {
        let letter = self.read(|file| excuse(file, &address(refusal)?, refusal))?;
        Ok(letter.is_some())
    }

    /// Returns if the stage is to go on without the change, whose letter is then durable. Otherwise
    /// the change is recorded for `skip`, and the error is the halt.
    pub fn pass(&self, refusal: &Refusal<'_>) -> Result<()> {
        let (at, description) = (address(refusal)?, refusal.describe());
        let own_remedy = refusal.error.remedy.as_deref();
        if let Some(Role::Observer { remedy }) = self.0.as_ref().map(|shared| &shared.role) {
            return match self.read(|file| excuse(file, &at, refusal))? {
                Some(_) => Ok(()),
                None => Err(halt(&description, own_remedy, remedy)),
            };
        }
        let letter = self.write(|file| match excuse(file, &at, refusal)? {
            Some(Letter { id, .. }) => {
                file.describe_skipped(id, to_store(file, refusal)?)?;
                file.note_omission(id, &at, refusal.lsn).map(|()| Some(id))
            }
            None => (file.add(&at, Fresh::Halting, to_store(file, refusal)?)).map(|_| None),
        })?;
        let stage = refusal.stage;
        let Some(id) = letter.flatten() else {
            let remedy = format!("run `pgwake skip {stage}`, which keeps it as a dead letter");
            return Err(halt(&description, own_remedy, &remedy));
        };
        warn!("{stage} goes on without {description}, which is dead letter {id}");
        failpoint::hold("letter-kept");
        Ok(())
    }

    /// Makes a letter of a change that is left out with no halt. Once there is no more room, one
    /// letter stands for all the rest of its table.
    pub fn keep(&self, refusal: &Refusal<'_>) -> Result<()> {
        let kept = self.write(|file| {
            let (mut at, mut description) = (address(refusal)?, to_store(file, refusal)?);
            let mut letter = excuse(file, &at, refusal)?;
            if letter.is_none() && file.counts(None)?.total() >= LETTERS_MAX {
                (at.row, at.change) = (RowId(Vec::new()), Vec::new());
                description = Description {
                    operation: Operation::Many,
                    key: None,
                    key_values: Vec::new(),
                    excerpts: Vec::new(),
                    ..description
                };
                letter = file.find(&at, refusal.lsn, false)?;
            }
            let id = match letter {
                Some(letter) => letter.id,
                None => file.add(&at, Fresh::Open, description)?,
            };
            file.note_omission(id, &at, refusal.lsn)
        });
        kept.map(drop)
    }

    fn of_row(
        &self,
        stages: &[Stage],
        table: TableOid,
        lsn: Option<Lsn>,
        row: impl FnOnce() -> Result<RowId>,
    ) -> Result<Option<Letter>> {
        self.read(|file| {
            let row = row()?;
            let find = |&stage: &Stage| {
                let (row, change) = (row.clone(), Vec::new());
                let address = Address {
                    stage,
                    table,
                    row,
                    change,
                };
                file.find(&address, lsn, true).transpose()
            };
            stages.iter().find_map(find).transpose()
        })
    }

    /// Whether the feed had skipped this row by `lsn`.
    pub fn has_withheld(
        &self,
        relation: &Arc<Relation>,
        cells: &[Cell<'_>],
        lsn: Lsn,
    ) -> Result<bool> {
        let row = || RowId::of_cells(relation, cells);
        let letter = self.of_row(&[Stage::Feed], relation.oid, Some(lsn), row)?;
        Ok(letter.is_some())
    }

    /// Why the store may lack this row at `lsn`, or without one, now.
    pub fn absence(
        &self,
        table: TableOid,
        lsn: Option<Lsn>,
        row: impl FnOnce() -> Result<RowId>,
    ) -> Result<Option<Absence>> {
        let letter = self.of_row(&[Stage::Capture, Stage::Apply], table, lsn, row)?;
        Ok(letter.map(Absence))
    }

    /// Gives an absent row a letter under the key that an update at `lsn` has moved it to. Sending
    /// the old letter again would find no row.
    pub fn follow_key(
        &self,
        Absence(letter): &Absence,
        relation: &Arc<Relation>,
        cells: &[Cell<'_>],
        lsn: Lsn,
    ) -> Result<()> {
        let Description { faulty, cause, .. } = &letter.description;
        let is_faulty = |&index: &usize| faulty.contains(&relation.columns[index].name);
        self.keep(&Refusal {
            stage: letter.stage,
            relation,
            operation: Operation::Update,
            lsn: Some(lsn),
            xid: None,
            cells,
            faulty: (0..cells.len()).filter(is_faulty).collect(),
            error: Error::refused(cause),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::Position;

    #[test]
    fn a_letter_excuses_its_change_and_readings_of_its_row_until_it_is_sent() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("letters");
        let letters = Letters::for_stages(&path);
        let relation = Arc::new(Relation::example());
        let (one, two) = ([Cell::Text(b"1"); 2], [Cell::Text(b"2"); 2]);
        let insert = |cells, lsn| Refusal::example(&relation, cells, lsn);
        let read = |lsn| Refusal {
            operation: Operation::Read,
            ..insert(&one, lsn)
        };
        let passes = |refusal: &Refusal<'_>| letters.pass(refusal).is_ok();
        assert!(!letters.is_skipped(&insert(&one, 10)).unwrap() && !path.exists());
        assert!(!passes(&insert(&one, 10)));
        let file = LetterFile::open(&path).unwrap().unwrap();
        let open = || file.counts(None).unwrap().feed;
        let culprit = file.culprits(Stage::Feed).unwrap().remove(0);
        assert!(!passes(&insert(&one, 10)));
        assert!(file.skip(&culprit).unwrap() && open() == 0);
        assert!(passes(&insert(&one, 10)) && passes(&insert(&one, 10)) && open() == 1);

        // Another row of the same WAL record, a later change of this one, and another stage.
        assert!(!passes(&insert(&two, 10)) && !passes(&insert(&one, 20)));
        let stage = Stage::Apply;
        assert!(!passes(&Refusal { stage, ..read(10) }));

        let before = file.open_letters().unwrap();
        assert!(passes(&read(30)));
        assert_eq!(file.note_sent(&before, Position(31)).unwrap(), before);
        file.discard(&before).unwrap();
        assert!(passes(&read(30)) && open() == 0);
        assert!(passes(&read(40)) && open() == 1);
        let before = file.open_letters().unwrap();
        assert_eq!(file.note_sent(&before, Position(50)).unwrap(), []);
        assert!(passes(&insert(&one, 10)) && passes(&read(40)) && open() == 0);
        assert!(!passes(&read(50)));
        file.note_journal_end(Position(20)).unwrap();
        assert!(!passes(&read(40)));

        let sql = rusqlite::Connection::open(&path).unwrap();
        sql.execute_batch("PRAGMA user_version = 2").unwrap();
        let error = LetterFile::open(&path).err().unwrap();
        assert!(error.cause.contains("format version 2"), "{error}");
    }

    #[test]
    fn beyond_the_limit_one_letter_stands_for_the_rest_of_a_table() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("letters");
        let letters = Letters::for_stages(&path);
        let relation = Arc::new(Relation::example());
        let cells = [Cell::Text(b"1"); 2];
        let keep = |lsn| letters.keep(&Refusal::example(&relation, &cells, lsn));
        keep(1).unwrap();
        let copy = "WITH RECURSIVE n(n) AS (SELECT 2 UNION ALL SELECT n + 1 FROM n WHERE n < ?)
                    INSERT INTO letters SELECT n, stage, state, 2, row_id, change_id, through,
                        omissions, description FROM n, letters";
        let sql = rusqlite::Connection::open(&path).unwrap();
        sql.execute(copy, [LETTERS_MAX]).unwrap();
        (1..5).try_for_each(keep).unwrap();
        let file = LetterFile::open(&path).unwrap().unwrap();
        let mut open = file.open_letters().unwrap();
        assert_eq!(open.len() as u64, LETTERS_MAX + 1);
        let many = open.pop().unwrap();
        assert_eq!(many.description.operation, Operation::Many);
        assert!(file.skip(&many).is_err());
    }
}
