//! Samples marks, and with each asks the source how the xids since the last one ended.

use std::sync::Arc;

use crate::journal::{JournalState, Settled};
use crate::postgres::Sql;
use crate::postgres::xacts::{self, Uncommitted};
use crate::types::{Mark, Position, Result, Timestamp, Xid, XidRange};

/// Xids asked about in one step of a sample, after a long absence.
const STEP_XIDS: u64 = 1 << 20;
/// A sample ends early once it holds this many ranges; the next one goes on from there.
const RANGES_MAX: usize = 100_000;

/// A mark with the outcomes that were asked for it. It holds only once the stream has passed its
/// position.
pub struct Sample {
    pub mark: Mark,
    pub settled: Settled,
    /// False if it ended early, with more xids to ask about.
    pub complete: bool,
    /// How far the stream could have come. The mark may stay a few bytes beyond that.
    pub flushed: Position,
}

impl Sample {
    /// Whether it says more than the journal does. An idle source must not grow the journal.
    pub fn adds_to(&self, journal_state: &JournalState) -> bool {
        self.mark.xmin > journal_state.mark.xmin
            || self.settled.next > journal_state.unasked
            || self.settled.running != journal_state.running
    }
}

/// Takes a sample. The order is the proof: the snapshot, then the outcomes, then the position.
/// Whatever had ended at the first two has its WAL record before the third.
pub async fn sample(
    sql: Arc<Sql>,
    running: Vec<XidRange>,
    unasked: Xid,
    reached: Position,
    is_requested: bool,
) -> Result<Sample> {
    let started = Timestamp::now();
    if is_requested {
        // Its xid also brings every transaction that is open now below the snapshot's xmax.
        xacts::nudge(&sql).await?;
    }
    let snapshot = xacts::snapshot_range(&sql).await?;
    let mut settled = Settled {
        next: unasked,
        ..Settled::default()
    };
    ask(&sql, &running, &mut settled).await?;
    while settled.next < snapshot.end && settled.aborted.len() + settled.running.len() < RANGES_MAX
    {
        let step = XidRange {
            start: settled.next,
            end: snapshot.end.min(Xid(settled.next.0 + STEP_XIDS)),
        };
        ask(&sql, &[step], &mut settled).await?;
        settled.next = step.end;
    }
    let wal = xacts::wal_end(&sql).await?;
    if is_requested && wal.flushed < wal.inserted {
        xacts::nudge(&sql).await?;
    }
    let mark = Mark {
        xmin: snapshot.start.min(settled.next),
        position: wal.inserted,
        time: Timestamp::now(),
    };
    let complete = settled.next >= snapshot.end;
    settled.complete_to = complete.then_some((reached, started));
    Ok(Sample {
        mark,
        complete,
        settled,
        flushed: wal.flushed,
    })
}

async fn ask(sql: &Sql, ranges: &[XidRange], settled: &mut Settled) -> Result<()> {
    settled.asked.extend_from_slice(ranges);
    xacts::uncommitted(sql, ranges, |xid, state| {
        let list = match state {
            Uncommitted::Aborted => &mut settled.aborted,
            Uncommitted::Running => &mut settled.running,
            Uncommitted::Forgotten => &mut settled.forgotten,
        };
        if xid.is_normal() {
            XidRange::push(list, xid);
        }
    })
    .await
}
