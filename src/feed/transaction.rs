//! A committed transaction from the journal to its records, for the feed and for replay alike.

use std::ops::ControlFlow;
use std::time::Duration;

use super::encode::{Claims, Encoder, Outlet, Record, Subject};
use super::previous::Previous;
use crate::journal::{Change, Commit, Cursor, Event, Reader, read_committed};
use crate::types::{Context, Result, Xid};

/// With a backlog, Postgres transactions are gathered for this long into one commit.
pub const COMMIT_INTERVAL: Duration = Duration::from_millis(250);
/// One Postgres transaction is split after this much. On a slow link it is split
/// sooner, or the Kafka transaction would time out and be tried again for ever.
pub const SPLIT_BYTES: usize = 32 << 20;
pub const SPLIT_AFTER: Duration = Duration::from_secs(10);

/// Gives each abort that the event at this cursor was the first to tell of, with its JSON, in xid
/// order.
pub type Aborts =
    Box<dyn Fn(Cursor, &Event, &mut dyn FnMut(Xid, &[u8]) -> Result<()>) -> Result<()> + Send>;

/// Sends those of the event at `at` to `<prefix>.aborts`.
pub fn send_aborts(
    aborts: &Aborts,
    prefix: &str,
    at: Cursor,
    event: &Event,
    out: &mut impl Outlet,
) -> Result<()> {
    let topic = format!("{prefix}.aborts");
    aborts(at, event, &mut |xid, value| {
        let key = format!("{{\"xid\":{xid}}}");
        out.send(&Record {
            topic: &topic,
            key: Some(key.as_bytes()),
            value: Some(value),
            headers: &[],
            subject: Subject::NoTable,
            step: xid.0,
        })
    })
}

pub struct Encoding {
    pub encoder: Encoder,
    /// With full rows.
    pub previous: Option<Previous>,
}

/// An outlet that has a say between two changes.
pub trait Pacer: Outlet {
    /// `done` changes have passed, and another follows. Breaking leaves the transaction unfinished.
    fn between(&mut self, done: u64, claims: &Claims) -> Result<ControlFlow<()>>;
}

impl Encoding {
    pub fn transaction(
        &mut self,
        reader: &mut Reader,
        commit: &Commit,
        out: &mut impl Pacer,
    ) -> Result<ControlFlow<()>> {
        let (Self { encoder, previous }, mut done) = (self, 0);
        encoder.begin_transaction();
        let flow = read_committed(reader, commit, |relation, change| {
            if out.between(done, &encoder.claims)?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
            done += 1;
            let mut encode =
                |relation: &_, change: Change<'_>| encoder.encode(commit, relation, change, out);
            let sent = match previous {
                Some(previous) => previous.complete(relation, change, encode),
                None => encode(relation, change),
            };
            sent.context(|| {
                format!(
                    "cannot send the change to {} at {}",
                    relation.name, change.lsn
                )
            })
            .map(ControlFlow::Continue)
        })?;
        if flow.is_continue() {
            encoder.end_transaction(commit, out)?;
        }
        Ok(flow)
    }
}
