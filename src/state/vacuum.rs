//! Runs one vacuum at a time on the store, and then cuts the clog.

use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

use super::open::OpenState;
use crate::replica::vacuum::{Autovacuum, Hold, Holder, Limits, Options, Pass, Report};
use crate::types::{Error, Result, Stage, Timestamp};

/// The right to vacuum. A command waits for it, and autovacuum yields it to a command.
#[derive(Default)]
pub struct Vacuums {
    running: Mutex<()>,
    waiting_commands: AtomicUsize,
}

enum Trigger<'a> {
    Command(&'a Options),
    Autovacuum(&'a mut Autovacuum),
}

impl Vacuums {
    pub fn by_command(&self, state: &OpenState, options: &Options) -> Result<Report> {
        self.waiting_commands.fetch_add(1, Ordering::SeqCst);
        let _running = self.running.lock();
        self.waiting_commands.fetch_sub(1, Ordering::SeqCst);
        let report = self.vacuum_store(state, options.limits, Trigger::Command(options));
        // A store in OpenSearch gives up its requests when apply stops.
        let report = report.map_err(|error| match state.stages.obstacle(Stage::Apply) {
            Some(obstacle) if error.is_cancelled() => obstacle,
            _ => error,
        })?;
        if options.freeze && !options.dry_run {
            cut_clog(state, options.limits, report.as_ref())?;
        }
        Ok(report.unwrap_or_default())
    }

    /// Returns once no vacuum that had begun is at work.
    pub fn wait_for_end(&self) {
        drop(self.running.lock());
    }

    /// One round of autovacuum. It is `Cancelled` by a command, or if apply or it has to stop.
    pub fn automatic(
        &self,
        state: &OpenState,
        autovacuum: &mut Autovacuum,
        limits: Limits,
    ) -> Result<Report> {
        let _running = self.running.lock();
        if state.stages.is_detached(Stage::Apply) {
            return cut_clog(state, limits, None).map(|()| Report::default());
        }
        let report = self.vacuum_store(state, limits, Trigger::Autovacuum(autovacuum))?;
        cut_clog(state, limits, report.as_ref())?;
        Ok(report.unwrap_or_default())
    }

    /// `None` if there is no store.
    fn vacuum_store(
        &self,
        state: &OpenState,
        limits: Limits,
        trigger: Trigger<'_>,
    ) -> Result<Option<Report>> {
        let Some(replica) = &state.replica else {
            return Ok(None);
        };
        let yields = matches!(trigger, Trigger::Autovacuum(_));
        let of_apply = state.stages.shutdown(Stage::Apply)?;
        let shutdown = match trigger {
            Trigger::Autovacuum(_) => state.stages.shutdown(Stage::Autovacuum)?,
            Trigger::Command(_) => state.shutdown.clone(),
        };
        // While apply is stopped, nothing writes to the store.
        let check = || {
            let is_wanted = yields && self.waiting_commands.load(Ordering::SeqCst) > 0;
            if is_wanted || shutdown.is_requested() || of_apply.is_requested() {
                return Err(Error::cancelled("vacuum was interrupted"));
            }
            Ok(())
        };
        check()?;
        // Before the holds are read. A later TRUNCATE is not among them, so the horizon must not
        // pass it.
        let journaled = Hold {
            holder: Holder::Stage {
                stage: Stage::Capture,
            },
            position: state.journal.tail().position,
        };
        let mut holds = state.holds();
        holds.extend(state.connection.lock().is_some().then_some(journaled));
        let pass = Pass {
            store: &replica.maintenance(),
            limits,
            holds,
            activities: &state.vacuum_activities,
            check: &check,
        };
        let report = match trigger {
            Trigger::Command(options) => pass.by_command(options)?,
            Trigger::Autovacuum(autovacuum) => autovacuum.wake(&pass, &shutdown)?,
        };
        Ok(Some(report))
    }
}

/// Cuts below the oldest xid that a table needs, or without an attached store, by age alone.
fn cut_clog(state: &OpenState, limits: Limits, report: Option<&Report>) -> Result<()> {
    let mut clog = state.clog.lock();
    let xmin = match report {
        Some(report) => report.totals.frozen_xid,
        None => clog.older_than(Timestamp::now().minus(limits.retain))?,
    };
    clog.cut(xmin)
}
