//! The stages that are paused or detached, in `stages.json`.

use super::format::orders::{Stored, VERSION};
use super::layout::DataDir;
use crate::runtime::{Order, Orders, files};
use crate::types::{Error, Result, Stage};

impl DataDir {
    pub fn orders(&self) -> Result<Orders> {
        let stored: Option<Stored> = files::load(&self.stage_orders(), VERSION)?;
        Ok(stored.map(Orders::from).unwrap_or_default())
    }

    /// Stores an order, and returns the one that is now in force: a pause leaves a detached stage
    /// so. The caller holds the file lock.
    pub fn save_order(&self, stage: Stage, order: Order) -> Result<Order> {
        let mut orders = self.orders()?;
        let old = orders.get(&stage).copied().unwrap_or_default();
        // One that has been turned off since may still be rid of its order.
        let is_here = stage == Stage::Verify || self.manifest()?.stages().contains(&stage);
        if !is_here && (order != Order::Run || old == Order::Run) {
            let cause = format!("{stage} does not run in {self}");
            return Err(Error::precondition(cause).remedy("`pgwake status` lists those that do"));
        }
        if order == old || (order, old) == (Order::Pause, Order::Detach) {
            return Ok(old);
        }
        if order == Order::Run {
            orders.remove(&stage);
        } else {
            self.check_can_stop(stage, order)?;
            orders.insert(stage, order);
        }
        files::save(&self.stage_orders(), VERSION, &Stored::from(orders))?;
        Ok(order)
    }

    fn check_can_stop(&self, stage: Stage, order: Order) -> Result<()> {
        if !stage.can_be_paused() || (order == Order::Detach && !stage.can_be_detached()) {
            return Err(Error::invalid_input(format!(
                "{stage} cannot be stopped so"
            )));
        }
        if self.manifest()?.phase.is_copying() {
            let cause = "the first copy is not done, and would wait with its snapshot held";
            return Err(Error::precondition(cause).remedy("run `pgwake wait` first"));
        }
        Ok(())
    }
}
