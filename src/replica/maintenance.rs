//! What vacuum needs of a store, whatever keeps it.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use super::mvcc::{HiddenList, Scope, Table, TableId, Version};
use crate::types::{Mark, Position, Result, Timestamp, Xid};

/// What vacuum does to a version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Remove,
    ClearXmax,
}

/// Where vacuum looks for versions to act on.
#[derive(Clone, Copy, Debug)]
pub enum Candidates {
    /// Those whose xmax took effect by the horizon.
    Ended,
    /// Those that this transaction staged, and that have no xmax.
    CreatedBy(Xid),
}

/// The two halves of a removal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    IndexEntries,
    Versions,
}

/// The versions of one table that name an aborted xid of one transaction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AbortedWork {
    /// With an aborted xmin, and no xmax.
    pub created: u64,
    /// With an aborted xmax.
    pub ended: u64,
    /// Those of `ended` that are visible again.
    pub revived: u64,
}

/// The aborted work in a store, by table and then by top-level xid.
pub type AbortedCounts = BTreeMap<TableId, BTreeMap<Xid, AbortedWork>>;

/// The store at one moment. Looking at it delays no writer.
pub trait StoreSnapshot {
    fn horizon(&self) -> Mark;

    fn hidden(&self) -> &HiddenList;

    fn tables(&self) -> impl Iterator<Item = &Table>;

    /// The newest applied mark that was taken by `time` and is not past `position`. It is at least
    /// the horizon.
    fn newest_mark_by(&self, time: Timestamp, position: Option<Position>) -> Result<Mark>;

    fn aborted_counts(&self) -> Result<AbortedCounts>;

    /// How many of the table's versions have an xmax whose outcome `horizon` knows. It stops
    /// counting at `limit`.
    fn count_ended(&self, table: TableId, horizon: &Mark, limit: u64) -> Result<u64>;

    /// Visits the table's versions that come from `source`, after `after`. It reads no others.
    fn candidates(
        &self,
        table: TableId,
        source: Candidates,
        horizon: &Mark,
        after: Option<&Version>,
        each: impl FnMut(Version) -> Result<ControlFlow<()>>,
    ) -> Result<()>;
}

/// Vacuum's writes. Each is atomic, and durable on return. Apply goes on between them.
pub trait Maintenance: Sync {
    fn store_snapshot(&self, scope: Scope) -> Result<impl StoreSnapshot>;

    fn set_horizon(&self, horizon: Mark) -> Result<()>;

    /// Acts on each version that is still as it was found, and says which were.
    fn act(&self, found: &[(Version, Action)], show: impl Fn(Step)) -> Result<Vec<bool>>;

    /// Takes transactions off the hidden list.
    fn forget(&self, tops: &[Xid]) -> Result<()>;

    /// Takes out these tables, which have expired and have no version left.
    fn remove_tables(&self, tables: &[TableId]) -> Result<()>;

    /// Notes that these tables have nothing left to do below `xmin`, and when they were `vacuumed`
    /// if that took a vacuum.
    fn freeze(&self, tables: &[TableId], xmin: Xid, vacuumed: Option<Timestamp>) -> Result<()>;

    /// Gives free space back to the system if there is enough. Returns the bytes.
    fn truncate(&self, may_continue: impl Fn() -> bool) -> Result<u64>;

    /// Refreshes the planner's statistics.
    fn analyze(&self) -> Result<()>;

    /// Rewrites the store compactly, and returns the bytes saved. `show` gets the bytes done and
    /// their total, and may cancel.
    fn rewrite(&self, show: impl Fn(u64, u64) -> ControlFlow<()> + Sync) -> Result<u64>;
}
