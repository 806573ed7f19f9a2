//! From what destinations need and operators ask for, to the jobs that send it. Pure.
//!
//! A table's `fills` say what is owed, and its job only carries that out. So any other need can
//! take the job's place, and the fill begins again afterwards.

use super::consumers::Consumers;
use crate::journal::{
    Audience, Destination, Excerpt, Extent, Job, Membership, Owed, Posted, TableState, Work,
};
use crate::types::{Error, Position, Result};

/// Of one table's conditions together. They are journaled with each step of its jobs.
const CONDITION_BYTES_MAX: usize = 256 << 10;

/// The destinations that read the journal, in this process or perhaps in another.
#[derive(Clone, Copy)]
pub struct Attached {
    pub feed: bool,
    pub store: bool,
    /// The store is in this process, so it can be compared with the source.
    pub is_store_local: bool,
    /// The one that is paused or halted, while the other is not.
    pub stopped: Option<Destination>,
}

impl Attached {
    pub fn has(self, destination: Destination) -> bool {
        match destination {
            Destination::Feed => self.feed,
            Destination::Store => self.store,
        }
    }

    /// A stopped destination's fill must not keep the other from its own. With nothing in its way
    /// it keeps its job, and so the pages that are done.
    fn for_table(self, table: &TableState) -> Self {
        let is_owed = |other| self.has(other) && table.fills.of(other).owed.is_some();
        match self.stopped {
            Some(Destination::Feed) if is_owed(Destination::Store) => Self {
                feed: false,
                ..self
            },
            Some(Destination::Store) if is_owed(Destination::Feed) => Self {
                store: false,
                ..self
            },
            _ => self,
        }
    }

    fn has_all_of(self, audience: Audience) -> bool {
        Destination::ALL
            .into_iter()
            .all(|destination| self.has(destination) || !destination.is_among(audience))
    }
}

/// Orders the fill that a `need` calls for, with the journal at `now`. Says whether that was new.
pub fn order(
    table: &mut TableState,
    destination: Destination,
    need: &Posted,
    now: Position,
) -> bool {
    let is_given_up = table.is_given_up();
    let fill = table.fills.of_mut(destination);
    let is_ordered = fill.ordered_at >= need.since && fill.ordered_at != Position::default();
    if is_ordered || is_given_up {
        return false;
    }
    // The feed sweeps no table that is away, so the fill at its return must ask for that.
    let extent = match table.membership {
        Membership::Left if destination == Destination::Feed => Extent::Swept,
        _ => need.extent,
    };
    fill.ordered_at = now.max(need.since);
    fill.owed = Some(Owed {
        extent: (fill.owed.as_ref()).map_or(extent, |owed| owed.extent.max(extent)),
        reason: need.reason.clone(),
    });
    // The pages that are done have not reached it. One that has not begun can serve both.
    table.job.take_if(|job| {
        job.is_fill && (destination.is_among(job.audience) || job.work == Work::Backfill(None))
    });
    if destination == Destination::Feed && table.topic.gone.is_empty() {
        table.topic.behind = None;
    }
    true
}

/// Orders a whole fill from `now` on, whatever was ordered before.
pub fn order_anew(table: &mut TableState, destination: Destination, reason: &str, now: Position) {
    let need = Posted {
        since: Position(now.0 + 1),
        extent: Extent::whole(destination),
        reason: reason.into(),
    };
    order(table, destination, &need, now);
}

/// Has the topic filled and swept if keys have just gone whose deletes cannot come from the store:
/// it is not filled yet, or vacuum would have to keep them for a feed that is off.
pub fn cover_gone_keys(
    before: Option<&TableState>,
    table: &mut TableState,
    consumers: &Consumers,
    now: Position,
) {
    let unknown = |table: &TableState| {
        let gone = table.topic.gone.clone();
        (table.fills.store.owed.is_some() && !gone.is_empty()).then_some(gone)
    };
    // Its topic or the store may have missed changes meanwhile. Its backfill serves as the fill.
    let was_excluded = before.is_some_and(|before| before.membership == Membership::Excluded);
    if was_excluded && table.membership == Membership::Published && consumers.has_feed {
        order_anew(table, Destination::Feed, "it joined the publication", now);
    } else if !consumers.has_feed {
        let had_none = before.is_none_or(|before| before.topic.gone.is_empty());
        if !table.topic.gone.is_empty() && had_none && table.membership == Membership::Published {
            table.topic.gone.clear();
            sweep(
                table,
                "rows left it while there was no feed",
                consumers,
                now,
            );
        }
    } else if unknown(table).is_some_and(|gone| before.and_then(unknown) != Some(gone)) {
        sweep(table, WITHOUT_STORE, consumers, now);
    }
}

/// The same for a job that ends, if it had no store to find its deletes in.
pub fn cover_job(table: &mut TableState, consumers: &Consumers, now: Position) {
    let is_blind = table.job.as_ref().is_some_and(|job| !job.is_fill);
    if is_blind && table.fills.store.owed.is_some() && consumers.has_feed {
        sweep(table, WITHOUT_STORE, consumers, now);
    }
}

const WITHOUT_STORE: &str = "rows may have left it while the store was being filled";

/// Under a `--resend-limit`, the topic is behind instead.
fn sweep(table: &mut TableState, reason: &str, consumers: &Consumers, now: Position) {
    match consumers.resend_limit {
        None => order_anew(table, Destination::Feed, reason, now),
        Some(_) => table.topic.behind = Some(format!("{reason}, so it takes `--to feed`")),
    }
}

/// Adds some rows to what the table is to send.
pub fn ask_for(table: &mut TableState, excerpt: Excerpt) -> Result<()> {
    let excerpts = &mut table.fills.excerpts;
    let bytes = excerpts.iter().chain([&excerpt]);
    if bytes.map(|each| each.condition.len()).sum::<usize>() > CONDITION_BYTES_MAX {
        let name = &table.fingerprint.name;
        let cause = format!("the conditions that wait for {name} would take over 256 KiB");
        return Err(Error::invalid_input(cause).remedy("write a shorter one, or wait for others"));
    }
    excerpts.push(excerpt);
    Ok(())
}

/// The job that the table is to have, if that is not the one it has. What is owed to a destination
/// that is turned off waits for its return.
pub fn next_job(table: &TableState, attached: Attached) -> Option<Option<Job>> {
    let attached = attached.for_table(table);
    let goes_on =
        |job: &Job| !job.is_fill || job.condition.is_some() || attached.has_all_of(job.audience);
    if table.job.as_ref().is_some_and(goes_on) || table.membership != Membership::Published {
        return None;
    }
    Some(job_for(table, attached)).filter(|job| *job != table.job)
}

fn job_for(table: &TableState, attached: Attached) -> Option<Job> {
    let owed = |destination| {
        let owed = table.fills.of(destination).owed.as_ref();
        owed.filter(|_| attached.has(destination))
    };
    let job = |work, audience, reason: &str| Job {
        audience,
        is_fill: true,
        ..Job::new(work, reason)
    };
    let all_rows = Work::Backfill(None);
    Some(match (owed(Destination::Store), owed(Destination::Feed)) {
        (Some(store), _) if store.extent == Extent::Differences && attached.is_store_local => {
            job(Work::Repair, Audience::Store, &store.reason)
        }
        (Some(store), Some(_)) => job(all_rows, Audience::All, &store.reason),
        (Some(store), None) => job(all_rows, Audience::Store, &store.reason),
        (None, Some(feed)) => job(all_rows, Audience::Feed, &feed.reason),
        (None, None) => {
            let excerpt = table.fills.excerpts.first()?;
            Job {
                condition: Some(excerpt.condition.clone()),
                ..job(all_rows, excerpt.audience, SOME_ROWS)
            }
        }
    })
}

/// The reason of an excerpt's job. It leaves the condition out, which may hold users' values.
const SOME_ROWS: &str = "it is being backfilled, in part";

/// For a job that has sent consumers every row. It is their fill too, if it began after the order.
pub fn note_sent_to_feed(table: &mut TableState) {
    let fill = &mut table.fills.feed;
    if let Some(Work::Backfill(Some(pages))) = table.job.as_ref().map(|job| job.work)
        && !fill.ordered_at.covers(pages.began)
    {
        fill.owed = None;
    }
}

/// Takes what the table's job was for off what is owed.
pub fn note_over(table: &mut TableState) {
    let Some(job) = table.job.as_ref().filter(|job| job.is_fill) else {
        return;
    };
    if job.condition.is_some() {
        let excerpts = &mut table.fills.excerpts;
        excerpts.drain(..excerpts.len().min(1));
        return;
    }
    for destination in Destination::ALL {
        if destination.is_among(job.audience) {
            table.fills.of_mut(destination).owed = None;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::journal::Pages;
    use crate::row::{Fingerprint, TableOid};
    use crate::types::{Lsn, Xid};

    const BOTH: Attached = Attached {
        feed: true,
        store: true,
        is_store_local: true,
        stopped: None,
    };

    fn post(table: &mut TableState, destination: Destination, since: u64) -> bool {
        let need = Posted {
            since: Position(since),
            extent: Extent::All,
            reason: "it is new".into(),
        };
        order(table, destination, &need, Position(since + 5))
    }

    fn plan(table: &mut TableState, attached: Attached) -> Option<(Audience, bool)> {
        if let Some(job) = next_job(table, attached) {
            table.job = job;
        }
        let job = table.job.as_ref()?;
        Some((job.audience, job.work != Work::Backfill(None)))
    }

    fn advance(table: &mut TableState) {
        table.job.as_mut().unwrap().work = Work::Backfill(Some(Pages {
            done: 1,
            all: 2,
            xmin: Xid(3),
            began: Lsn(4),
        }));
    }

    #[test]
    fn a_fill_is_ordered_once_and_begins_again_only_for_its_own_destination() {
        let mut table = TableState::new(TableOid(1), Fingerprint::example());
        assert!(post(&mut table, Destination::Store, 10));
        assert_eq!(plan(&mut table, BOTH), Some((Audience::Store, false)));
        advance(&mut table);
        assert!(!post(&mut table, Destination::Store, 10));
        assert!(post(&mut table, Destination::Feed, 20));
        assert_eq!(plan(&mut table, BOTH), Some((Audience::Store, true)));
        assert!(post(&mut table, Destination::Store, 30));
        assert_eq!(plan(&mut table, BOTH), Some((Audience::All, false)));

        let stopped = |destination| Attached {
            stopped: Some(destination),
            ..BOTH
        };
        assert_eq!(
            plan(&mut table, stopped(Destination::Store)),
            Some((Audience::Feed, false))
        );
        assert_eq!(
            plan(&mut table, stopped(Destination::Feed)),
            Some((Audience::Store, false))
        );
        let no_feed = Attached {
            feed: false,
            ..BOTH
        };
        assert_eq!(plan(&mut table, no_feed), Some((Audience::Store, false)));
        note_over(&mut table);
        table.job = None;
        assert_eq!(plan(&mut table, no_feed), None);
        assert_eq!(plan(&mut table, BOTH), Some((Audience::Feed, false)));
        assert_eq!(table.stale(), None);
    }
}
