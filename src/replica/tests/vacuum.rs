//! The race between vacuum and apply, which a scenario file cannot stage.

use std::ops::ControlFlow;

use super::history::{History, Write, numbers, rows, vacuum};
use crate::replica::maintenance::{Action, Maintenance, Step, StoreSnapshot};
use crate::replica::mvcc::{Scope, TableId, Version, View};
use crate::row::Relation;
use crate::types::{Mark, Result, Timestamp, Xid};

/// Lets apply run between vacuum's scan and its write.
struct Overtaken<'a>(&'a History);

impl Maintenance for Overtaken<'_> {
    fn act(&self, found: &[(Version, Action)], show: impl Fn(Step)) -> Result<Vec<bool>> {
        assert_eq!(
            found
                .iter()
                .map(|(_, action)| *action)
                .collect::<Vec<Action>>(),
            [Action::ClearXmax]
        );
        self.0.apply();
        self.0.index.act(found, show)
    }

    fn store_snapshot(&self, scope: Scope) -> Result<impl StoreSnapshot> {
        self.0.index.store_snapshot(scope)
    }

    fn set_horizon(&self, horizon: Mark) -> Result<()> {
        self.0.index.set_horizon(horizon)
    }

    fn forget(&self, tops: &[Xid]) -> Result<()> {
        self.0.index.forget(tops)
    }

    fn freeze(&self, tables: &[TableId], xmin: Xid, vacuumed: Option<Timestamp>) -> Result<()> {
        self.0.index.freeze(tables, xmin, vacuumed)
    }

    fn truncate(&self, may_continue: impl Fn() -> bool) -> Result<u64> {
        self.0.index.truncate(may_continue)
    }

    fn analyze(&self) -> Result<()> {
        self.0.index.analyze()
    }

    fn rewrite(&self, show: impl Fn(u64, u64) -> ControlFlow<()> + Sync) -> Result<u64> {
        self.0.index.rewrite(show)
    }
}

#[test]
fn a_writer_that_replaces_an_aborted_xmax_between_the_scan_and_the_write_wins() {
    let mut history = History::new(Relation::example());
    history.write(&Write::Insert(numbers(&[1, 1])), None);
    history.commit(Xid(10));
    history.write(&Write::Delete(numbers(&[1, 0])), None);
    history.stage(Xid(11));
    history.abort(Xid(11));
    history.mark(Xid(12));
    history.flush();
    history.apply();
    // At the same position as the aborted xmax, so only the xid tells them apart.
    history.write(&Write::Update(numbers(&[1, 2])), None);
    history.commit(Xid(12));
    history.flush();
    let totals = vacuum(&Overtaken(&history), history.position(), false).totals;
    assert_eq!((totals.counts.xmax_cleared, totals.xids_forgotten), (0, 1));
    assert_eq!(
        rows(&history.snapshot(), &View::At(history.position())),
        [r#"{"k":1,"v":2}"#]
    );
}
