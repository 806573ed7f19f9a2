//! The interface of a document store.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::published::Published;
use crate::replica::index::{IndexHandle, Placement, RowSource, Snapshot};
use crate::replica::mvcc::{Location, Table, TableId, View};
use crate::row::Relation;
use crate::runtime::Shutdown;
use crate::types::Result;

/// Keeps the rows of the versions in the index, and shows them to applications.
///
/// Apply and vacuum write only to the index. For an `External` store the index queues each write
/// in its outbox, in the same transaction, and the store takes it from there. No method is called
/// under the index's writer lock, so any of them may block on a server.
pub trait DocumentStore: RowSource {
    fn placement(&self) -> Placement;

    /// Refuses a place that holds another pipeline's rows.
    fn check_is_free(&self) -> Result<()>;

    /// Fails while the store's server is away.
    fn ping(&self) -> Result<()>;

    /// Whether this is the place that `index` has shipped its rows to.
    fn has_documents_of(&self, index: &Snapshot) -> Result<bool>;

    /// Makes the index forget the tables that the store has lost, so that they are filled again.
    /// Apply is not running.
    fn write_off_losses(&self, index: &IndexHandle, published: &Published) -> Result<()>;

    /// Makes all that the index has committed visible to applications, whole transactions at a
    /// time. Then it advances `published` and clears the outbox. The shipper and vacuum may call
    /// it at once, and after a crash it gets the same writes again.
    fn publish(&self, index: &IndexHandle, published: &Published) -> Result<()>;

    /// Does a bounded part of the refills that `publish` has reported, which then shows the result.
    fn refill(&self, index: &IndexHandle) -> Result<Effort>;

    /// Visits a table's rows under `view`, projected onto `shape`, and found the way that
    /// applications find them. Verify relies on that: a look-up through the index would not show a
    /// stray document.
    fn visible_rows(
        &self,
        index: &Snapshot,
        table: &Table,
        shape: &Arc<Relation>,
        view: &View,
        each: &mut dyn FnMut(&str) -> Result<()>,
    ) -> Result<()>;

    /// Deletes the table's documents that pgwake did not write.
    fn remove_strays(&self, index: &IndexHandle, table: TableId) -> Result<()>;

    /// Gives back the space of removed rows, for a full vacuum.
    fn compact(&self) -> Result<()>;

    /// Takes a step towards leaving no trace of the rows that were removed before the first such
    /// step, and says whether that is done. The caller keeps `progress` from one to the next.
    fn expunge(&self, _progress: &mut Expunction) -> Result<bool> {
        Ok(true)
    }
}

/// How far a store is with `expunge`.
#[derive(Default)]
pub struct Expunction {
    /// The number of each shard's last write at the first step.
    pub last_writes: Option<BTreeMap<String, i64>>,
}

/// Whether a step of a refill found anything to do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    Worked,
    /// What is left waits for time to pass.
    Idle,
}

/// A store's settings, from which it is opened.
pub trait Connector {
    /// The value of `--store`, without secrets.
    fn describe(&self) -> String;

    /// `None` for rows that stay in the index's file.
    fn location(&self) -> Option<Location>;

    /// Opens the store. It sends no request: a pipeline must start while its server is away.
    fn connect(&self, pipeline_id: &str, role: Role<'_>) -> Result<Arc<dyn DocumentStore>>;

    /// For `doctor`: the name of the check and its result, if the store has a server.
    fn diagnose(&self, pipeline_id: &str) -> Option<(&'static str, Result<String>)>;
}

/// Who opens a store, which decides how long a server that is away is waited for.
#[derive(Clone, Copy)]
pub enum Role<'a> {
    /// It writes, and retries until this shutdown.
    Pipeline(&'a Shutdown),
    /// It may write, and gives up after a few seconds.
    Command,
    /// It gives up as soon, and needs none of the settings that are only for writing.
    Reader,
}
