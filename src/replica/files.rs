//! Where a data directory keeps its store, and the former one while that is being replaced.
//!
//! SQLite's clients know the store as `store.sqlite`, and a file in WAL mode cannot be renamed
//! while it is open. So a store in SQLite is always there, and it is the index of an external
//! store that gives way:
//!
//! | former store | where it is | where the new one is |
//! | --- | --- | --- |
//! | SQLite | `store.sqlite` | `store.next/`, until the first start after it is whole |
//! | external | `store.former/` | `store.sqlite` |

use std::path::{Path, PathBuf};

use super::format::v2;
use super::index::{Reader, Snapshot, VersionIndex};
use super::mvcc::{Epoch, Scope};
use crate::dead_letter::{self, Letters};
use crate::runtime::files;
use crate::types::{Context, Position, Result};

/// The stores of one data directory.
#[derive(Clone, Debug)]
pub struct StoreFiles(PathBuf);

/// A folder that may hold one store.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Slot(PathBuf);

impl Slot {
    /// The version index.
    pub fn index(&self) -> PathBuf {
        self.0.join("store.sqlite")
    }

    /// How far an external store is.
    pub fn shipped(&self) -> PathBuf {
        self.0.join("shipped.json")
    }

    /// The index goes first: without its log it would pass for an earlier state.
    fn files(&self) -> [PathBuf; 4] {
        let [log, map] = ["-wal", "-shm"].map(|end| self.0.join(format!("store.sqlite{end}")));
        [self.index(), log, map, self.shipped()]
    }

    /// Without its tables. `None` if the slot is empty.
    pub fn read(&self) -> Result<Option<Snapshot>> {
        Snapshot::take(&Reader::new(&self.index()), Scope::NoTable)
    }

    /// The same with its tables.
    pub fn read_all(&self) -> Result<Option<Snapshot>> {
        Snapshot::take(&Reader::new(&self.index()), Scope::AllTables)
    }
}

impl StoreFiles {
    /// Those of the directory, which hold for each of its stores.
    pub fn letters(&self) -> Letters {
        Letters::for_stages(&self.0.join(dead_letter::FILE_NAME))
    }

    pub fn new(directory: &Path) -> Self {
        Self(directory.into())
    }

    pub(super) fn main(&self) -> Slot {
        Slot(self.0.clone())
    }

    pub(super) fn next(&self) -> Slot {
        Slot(self.0.join("store.next"))
    }

    pub(super) fn aside(&self) -> Slot {
        Slot(self.0.join("store.former"))
    }

    fn epoch_path(&self) -> PathBuf {
        self.0.join("stores.json")
    }

    /// All that they may leave in the directory.
    pub fn contents(&self) -> Vec<PathBuf> {
        let others = [self.next().0, self.aside().0, self.epoch_path()];
        self.main().files().into_iter().chain(others).collect()
    }

    /// The store that apply writes.
    pub fn current(&self) -> Slot {
        Some(self.next())
            .filter(|next| next.0.is_dir())
            .unwrap_or_else(|| self.main())
    }

    /// Whether the current store is the index of an external one that is to replace, or has just
    /// replaced, the one in `store.sqlite`.
    pub fn is_beside_main(&self) -> bool {
        self.current() != self.main()
    }

    /// The store that the current one is to replace.
    pub fn former(&self) -> Option<Slot> {
        let slot = match self.current() == self.main() {
            true => self.aside(),
            false => self.main(),
        };
        slot.index().exists().then_some(slot)
    }

    /// The former store, while readers are better off with it than with the current one.
    pub fn standing_in(&self) -> Result<Option<(Slot, Snapshot)>> {
        let Some(slot) = self.former() else {
            return Ok(None);
        };
        // It may have been set aside for being damaged, or be on its way out.
        let Ok(Some(former)) = slot.read() else {
            return Ok(None);
        };
        let current = self.current().read()?;
        let is_succeeded = current.is_some_and(|current| succeeds(&current, Some(&former)));
        Ok((!is_succeeded).then_some((slot, former)))
    }

    pub(super) fn epoch(&self) -> Result<Epoch> {
        let stored: Option<v2::Epoch> = files::load(&self.epoch_path(), v2::STORES_VERSION)?;
        Ok(stored.map(Epoch::from).unwrap_or_default())
    }

    pub(super) fn change_epoch(&self, change: impl FnOnce(&mut Epoch)) -> Result<Epoch> {
        let mut epoch = self.epoch()?;
        change(&mut epoch);
        let stored = v2::Epoch::from(epoch);
        files::save(&self.epoch_path(), v2::STORES_VERSION, &stored).map(|()| epoch)
    }

    /// Notes that the journal has had jobs which were not done for the store that attaches next.
    pub fn begin_turn(&self) -> Result<()> {
        self.change_epoch(|epoch| epoch.turn = epoch.turn.wrapping_add(1))
            .map(drop)
    }

    pub(super) fn create(&self, slot: &Slot) -> Result<()> {
        files::create_directory(&slot.0)
    }

    /// Deletes the store in a slot, and the slot's own folder.
    pub(super) fn remove(&self, slot: &Slot) -> Result<()> {
        for path in slot.files() {
            files::remove(&path)?;
        }
        if *slot != self.main() {
            files::remove(&slot.0)?;
        }
        files::sync_parent(&self.main().index())
    }

    /// Moves a closed store, in place of whatever `to` holds. A kill may leave it without its
    /// `shipped.json`, which its first round writes again.
    pub(super) fn transfer(&self, from: &Slot, to: &Slot) -> Result<()> {
        let transfer = || -> Result<()> {
            VersionIndex::empty_log(&from.index())?;
            self.remove(to)?;
            self.create(to)?;
            for (old, new) in [(from.index(), to.index()), (from.shipped(), to.shipped())] {
                if old.exists() {
                    std::fs::rename(&old, &new)?;
                    files::sync_parent(&new)?;
                }
            }
            self.remove(from)
        };
        transfer().context(|| format!("cannot move {}", from.index().display()))
    }
}

/// Whether the `current` store is whole, and has come as far as the `former` had.
pub(super) fn succeeds(current: &Snapshot, former: Option<&Snapshot>) -> bool {
    let history = |store: &Snapshot| store.attachment().epoch.history;
    let position = current.checkpoint().position;
    let is_behind = |former: &Snapshot| {
        history(former) == history(current) && position < former.checkpoint().position
    };
    position > Position::default()
        && current.attachment().gaps.is_empty()
        && !former.is_some_and(is_behind)
}
