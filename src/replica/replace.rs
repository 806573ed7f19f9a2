//! Replaces a store by another: at a start with other settings, or on request.
//!
//! The former store is kept as it is, for readers, until the new one `succeeds` it. Each step goes
//! by the files alone, so a start after a kill finishes the work or takes it back.

use tracing::{info, warn};

use super::config::StoreConfig;
use super::files::{StoreFiles, succeeds};
use super::index::{Placement, Reader, Snapshot, VersionIndex};
use super::mvcc::{Location, Scope};
use crate::journal::{Checkpoint, Checkpoints, Progress};
use crate::runtime::{Shutdown, failpoint};
use crate::types::{Position, Result};

/// The store that a start asks for.
pub struct Wanted<'a> {
    pub config: &'a StoreConfig,
    pub pipeline_id: &'a str,
    /// Where the last run had its documents, for an index that does not say so itself.
    pub last: Option<Location>,
}

impl Wanted<'_> {
    /// Whether the store in this slot is the one. Only new URLs take a request to find out.
    fn is(&self, store: &Snapshot) -> Result<bool> {
        let Some(wanted) = self.config.location() else {
            return Ok(store.placement() == Placement::Inline);
        };
        match store.location().or(self.last.as_ref()) {
            _ if store.placement() == Placement::Inline => Ok(false),
            Some(known) if *known == wanted => Ok(true),
            Some(known) if known.prefix != wanted.prefix => Ok(false),
            _ => self.config.has_documents_of(store, self.pipeline_id),
        }
    }
}

/// Whether the file has yet to be told where its rows are to be kept.
fn is_blank(store: &Snapshot) -> bool {
    store.placement() == Placement::Inline && store.checkpoint() == Checkpoint::default()
}

impl StoreFiles {
    /// Makes the wanted store the current one. No store may be open.
    pub fn arrange(&self, wanted: &Wanted<'_>) -> Result<()> {
        if self.current() == self.next() && self.former().is_none() {
            self.transfer(&self.next(), &self.main())?;
        }
        let slot = self.current();
        let current = slot.read()?;
        let is_wanted = |store: &Snapshot| match is_blank(store) {
            true => Ok(slot == self.main() || wanted.config.location().is_some()),
            false => wanted.is(store),
        };
        if current.as_ref().map(is_wanted).transpose()? == Some(true) {
            return Ok(());
        }
        // One that cannot be read is no use to go back to.
        let former = self.former().and_then(|slot| slot.read().ok().flatten());
        let goes_back = former.as_ref().map(|it| wanted.is(it)).transpose()? == Some(true);
        let has_former = former.is_some();
        drop(former);
        let current = current.map(|store| {
            let location = store.location().or(wanted.last.as_ref()).cloned();
            let is_external = store.placement() == Placement::External;
            let has_rows = store.checkpoint().position > Position::default();
            (is_external, location.filter(|_| is_external), has_rows)
        });
        if current.is_some() || goes_back {
            self.begin_turn()?;
        }
        match current {
            Some((false, _, true)) if !has_former => self.create(&self.next())?,
            Some((true, location, true)) if !has_former => {
                if let Some(location) = location {
                    VersionIndex::open(&slot.index(), false)?.set_location(location)?;
                }
                self.transfer(&slot, &self.aside())?;
            }
            Some((_, location, _)) => {
                let is_next = slot == self.next();
                self.remove(&slot)?;
                location.inspect(|location| tell_of_indexes(location, wanted.pipeline_id));
                if is_next && !goes_back {
                    self.create(&slot)?;
                }
            }
            None if goes_back => self.remove(&slot)?,
            None => return Ok(()),
        }
        failpoint::hold("store-arranging");
        if !goes_back {
            info!("the store is replaced; readers keep the former one until the new one is whole");
            return Ok(());
        }
        info!("going back to the former store");
        match slot == self.main() {
            true => self.transfer(&self.aside(), &slot),
            false => Ok(()),
        }
    }

    /// Has the next start build the current store anew, which may be damaged. No store may be open.
    pub fn set_aside(&self) -> Result<()> {
        let slot = self.current();
        self.begin_turn()?;
        if self.former().is_some() {
            self.remove(&slot)?;
            self.create(&slot)?;
        } else if slot.index().exists() {
            self.transfer(&slot, &self.aside())?;
        }
        // Or the next start would go back to the one that was set aside.
        VersionIndex::open(&self.current().index(), false).map(drop)
    }

    /// Deletes the former store once readers see a current one that succeeds it. It returns then,
    /// when apply has finished, or at a shutdown.
    pub(super) fn retire_former(
        &self,
        pipeline_id: &str,
        shown: &Progress,
        shutdown: &Shutdown,
    ) -> Result<()> {
        let Some(slot) = self.former() else {
            return Ok(());
        };
        let former = slot.read().ok().flatten();
        let current = Reader::new(&self.current().index());
        if !await_succession(&current, former.as_ref(), shown, shutdown)? {
            return Ok(());
        }
        let location = former.and_then(|former| former.location().cloned());
        self.remove(&slot)?;
        info!("the new store is whole, and has taken the place of the former one");
        let current = self.current().read()?;
        let is_in_use = |it: &Location| current.is_some_and(|store| store.location() == Some(it));
        if let Some(location) = location.filter(|it| !is_in_use(it)) {
            tell_of_indexes(&location, pipeline_id);
        }
        Ok(())
    }
}

/// Says whether readers have come to see a `current` store that succeeds the `former`.
fn await_succession(
    current: &Reader,
    former: Option<&Snapshot>,
    shown: &Progress,
    shutdown: &Shutdown,
) -> Result<bool> {
    let mut whole = None;
    let mut last = None;
    let has_moved = |now: &Checkpoints, last| Some(now.reached) != last || now.is_finished;
    while let Some(now) = shutdown.wait(shown.when(|now| has_moved(now, last))) {
        if whole.is_none() {
            let store = Snapshot::take(current, Scope::NoTable)?;
            let store = store.filter(|store| succeeds(store, former));
            whole = store.map(|store| store.checkpoint());
        }
        let is_shown = whole.is_some_and(|whole| now.reached >= whole);
        if is_shown || now.is_finished {
            return Ok(is_shown);
        }
        last = Some(now.reached);
    }
    Ok(false)
}

fn tell_of_indexes(Location { urls, prefix }: &Location, pipeline_id: &str) {
    warn!(
        "the indexes under the prefix {prefix} at {urls} get no more changes; once nothing \
         searches them, send DELETE /{prefix}-{pipeline_id}-*,{prefix}-state"
    );
}
