//! Builds a store from the journal alone, or sets it aside for the next run to fill a new one.

use crate::datadir::{DataDir, Manifest, Phase, RunLocks};
use crate::dead_letter::Letters;
use crate::journal::{Address, Cursor, Journal, Reader};
use crate::replica::VersionIndex;
use crate::replica::apply::{self, Beginning};
use crate::runtime::{Shutdown, files, progress_bar};
use crate::types::{Context, Error, Position, Result};

/// What `pgwake rebuild` is asked for.
pub struct Rebuild {
    pub until: Option<Position>,
    /// A new directory, for queries only. Without one, the pipeline's own store is replaced.
    pub into: Option<DataDir>,
    pub full_rows: bool,
}

fn lock(directory: &DataDir) -> Result<RunLocks> {
    RunLocks::try_take(directory)?.ok_or_else(|| {
        Error::precondition(format!("pgwake is running in {directory}"))
            .remedy("stop it first, or build beside it with --into DIR")
    })
}

impl Rebuild {
    /// Whether the journal has all that the pipeline's own store needs. It has not once it is
    /// trimmed, if it began with no copy, or for a store that is not only in the directory.
    pub fn is_possible_in_place(directory: &DataDir, journal: &Journal) -> Result<bool> {
        if journal.start() > Address::default()
            || directory.shipped_checkpoint().exists()
            || directory.stores().is_beside_main()
        {
            return Ok(false);
        }
        let mut reader = Reader::new(journal.clone(), Cursor::default())?;
        Ok(Beginning::read(&mut reader)? == Some(Beginning::FirstCopy))
    }

    /// Leaves it to the next run to build the store.
    pub fn set_aside(directory: &DataDir) -> Result<()> {
        let _locks = lock(directory)?;
        if directory.manifest()?.phase == Phase::Dropped {
            let cause = format!("the slot of {directory} has been dropped, so no run can fill it");
            return Err(Error::precondition(cause).remedy("restore store.sqlite from a backup"));
        }
        directory.stores().set_aside()
    }

    /// `journal` is an observer's. Returns the position that the new store is at.
    pub fn run(
        &self,
        directory: &DataDir,
        journal: &Journal,
        shutdown: &Shutdown,
    ) -> Result<Position> {
        let manifest = directory.manifest()?;
        let target = self.into.as_ref().unwrap_or(directory);
        target.create()?;
        let _locks = lock(target)?;
        if self.into.is_some() && (target.find_manifest()?.is_some() || target.store().exists()) {
            return Err(
                Error::precondition(format!("{target} already holds a pipeline"))
                    .remedy("give --into a new directory"),
            );
        }
        if self.into.is_none() && !manifest.has_store {
            directory.stores().begin_turn()?;
        }
        // The old store stays until the new one is whole.
        let staging = DataDir(target.path().join("rebuild"));
        files::remove(staging.path())?;
        files::create_directory(staging.path())?;
        let built = self
            .build(&staging, self.letters(directory), journal, shutdown)
            .and_then(|position| {
                VersionIndex::move_into_place(&staging.store(), &target.store())
                    .context(|| "cannot put the new store in place")?;
                Ok(position)
            });
        files::remove(staging.path())?;
        let position = built?;
        let full_rows = self.full_rows;
        target.save_manifest(&match self.into {
            None => Manifest {
                has_store: true,
                full_rows,
                ..manifest
            },
            Some(_) => Manifest {
                settings: manifest
                    .settings
                    .clone()
                    .into_iter()
                    .filter(|(name, _)| name != "store")
                    .collect(),
                phase: Phase::Dropped,
                journal_topic: None,
                has_store: true,
                has_feed: false,
                full_rows,
                halt: None,
                ..manifest
            },
        })?;
        Ok(position)
    }

    /// In place of the pipeline's own store, it halts and is told to skip as apply is.
    fn letters(&self, directory: &DataDir) -> Letters {
        let (path, remedy) = (directory.dead_letters(), "pass a --to before that LSN");
        match self.into {
            Some(_) => Letters::for_observer(&path, remedy),
            None => Letters::for_stages(&path),
        }
    }

    fn build(
        &self,
        staging: &DataDir,
        letters: Letters,
        journal: &Journal,
        shutdown: &Shutdown,
    ) -> Result<Position> {
        let mut store = VersionIndex::open(&staging.store(), self.full_rows)?;
        store.letters = letters;
        let bar = progress_bar("rebuilding {wide_bar} {percent}%");
        bar.set_length(journal.tail().end.0);
        apply::catch_up(
            &mut store,
            Reader::new(journal.clone(), Cursor::default())?.until(self.until),
            |checkpoint| {
                bar.set_position(checkpoint.cursor.batch.0);
                if shutdown.is_requested() {
                    Err(Error::cancelled(
                        "the rebuild was interrupted, and nothing has changed",
                    ))
                } else {
                    Ok(())
                }
            },
        )?;
        Ok(store.checkpoint().position)
    }
}
