//! Vacuum on a store in OpenSearch: it decides on the local index, and each step is shipped before the next.

use std::ops::ControlFlow;

use super::ship::Shipper;
use crate::replica::index::StoreHandle;
use crate::replica::maintenance::{Action, Maintenance, Step, StoreSnapshot};
use crate::replica::mvcc::{Scope, TableId, Version};
use crate::types::{Mark, Result, Timestamp, Xid};

/// Without a shipper, it is the local store alone.
pub struct Shipped<'a> {
    pub local: &'a StoreHandle,
    pub shipper: Option<&'a Shipper>,
}

impl Shipped<'_> {
    fn ship(&self) -> Result<()> {
        self.shipper
            .map_or(Ok(()), |shipper| shipper.ship(self.local))
    }
}

impl Maintenance for Shipped<'_> {
    fn store_snapshot(&self, scope: Scope) -> Result<impl StoreSnapshot> {
        self.local.store_snapshot(scope)
    }

    fn set_horizon(&self, horizon: Mark) -> Result<()> {
        self.local.set_horizon(horizon)
    }

    fn act(&self, found: &[(Version, Action)], show: impl Fn(Step)) -> Result<Vec<bool>> {
        let done = self.local.act(found, show)?;
        self.ship().map(|()| done)
    }

    /// The aliases lose these xids only after a refresh.
    fn forget(&self, tops: &[Xid]) -> Result<()> {
        self.local.forget(tops).and_then(|()| self.ship())
    }

    fn freeze(&self, tables: &[TableId], xmin: Xid, vacuumed: Option<Timestamp>) -> Result<()> {
        self.local.freeze(tables, xmin, vacuumed)
    }

    fn truncate(&self, go_on: impl Fn() -> bool) -> Result<u64> {
        self.local.truncate(go_on)
    }

    fn analyze(&self) -> Result<()> {
        self.local.analyze()
    }

    fn rewrite(&self, show: impl Fn(u64, u64) -> ControlFlow<()> + Sync) -> Result<u64> {
        if let Some(Shipper { cluster, .. }) = self.shipper {
            let all = format!("{}*", cluster.names.stem());
            for step in ["_forcemerge?only_expunge_deletes=true", "_refresh"] {
                cluster
                    .client
                    .on_all_shards(&format!("{all}/{step}"), None)?;
            }
        }
        self.local.rewrite(show)
    }
}
