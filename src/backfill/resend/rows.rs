//! Reads the next chunk of a resend: from the store by key, or if the store's JSON cannot give the
//! consumers' records, from the source by page.

use serde::{Deserialize, Serialize};

use crate::backfill::catch_up::{CatchUp, Truncation, Unseen};
use crate::backfill::context::ReplicaAccess;
use crate::backfill::cost::chunk_pages;
use crate::backfill::link::Link;
use crate::backfill::spool::Spool;
use crate::journal::{Audience, TableState};
use crate::postgres::{Part, Size};
use crate::replica::{Fidelity, LastKey, Outgoing, Scope, Snapshot, StoreSnapshot};
use crate::row::{Relation, Tuple};
use crate::runtime::{blocking, failpoint};
use crate::types::{Error, Result, Xid};

/// A kill repeats at most one chunk.
const CHUNK_ROWS: u64 = 10_000;

/// How far a resend has come: the JSON in `Resend::after`. One that cannot be read, or that no
/// longer fits the table, only means that the table is sent from its start.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Place {
    Store(LastKey),
    Source {
        done: u64,
        all: u64,
        /// A row that this xid or a later one wrote may have moved to a page that was already done.
        xmin: Xid,
        /// A hash of the files that the pages are in.
        files: u64,
    },
}

/// Rows that are ready for the journal.
pub struct Chunk {
    pub catch_up: CatchUp,
    /// For `Resend::after`. `None` if these are the last.
    pub after: Option<String>,
}

impl Chunk {
    /// Under a `rate`, no batch has more than a second's rows.
    fn new(
        mut spool: Spool,
        unseen: Unseen,
        next: Option<Place>,
        rate: Option<u32>,
    ) -> Result<Self> {
        spool.batch_rows = rate.map_or(usize::MAX, |rate| rate as usize);
        let truncation = match is_keyless(spool.relation()) {
            true => Truncation::Due,
            false => Truncation::None,
        };
        Ok(Self {
            catch_up: CatchUp::new(spool, unseen, truncation, Audience::Feed),
            after: next.as_ref().map(serde_json::to_string).transpose()?,
        })
    }
}

/// Its records replace none, so it is sent whole, behind a truncate.
fn is_keyless(relation: &Relation) -> bool {
    relation.record_key.is_empty()
}

/// How many rows the table has, as far as that takes to know whether they are more than `limit`.
pub async fn count(
    link: &Link<'_, impl ReplicaAccess>,
    table: &TableState,
    limit: u64,
) -> Result<u64> {
    if link.context.replica_access.has_store() {
        let store = link.store(Scope::Table(table.oid)).await?;
        return blocking(move || outgoing(&store).map_or(Ok(0), |rows| rows.count(limit))).await;
    }
    let mut rows = 0;
    let mut done = 0;
    let pages = chunk_pages(None);
    // A stretch at a time, so that a large table is not read to its end.
    loop {
        let (reading, _) = link.read(table.oid).await?;
        let all = reading.size().await?.longest;
        let count = |_: Tuple<'_>| {
            rows += 1;
            Ok(())
        };
        (reading.read(&Part::Pages(done..done + pages), count)).await?;
        done += pages;
        if done >= all || rows > limit {
            return Ok(rows);
        }
    }
}

fn outgoing(store: &Snapshot) -> Option<Outgoing<'_>> {
    let table = store.tables().next()?;
    Some(Outgoing { store, table })
}

/// The rows `after` a place. It needs the store in this process.
pub async fn next_chunk(
    link: &Link<'_, impl ReplicaAccess>,
    table: &TableState,
    after: Option<&str>,
) -> Result<Chunk> {
    let place = after.and_then(|json| serde_json::from_str(json).ok());
    let stored = match &place {
        None => from_store(link, table, None).await?,
        Some(Place::Store(last)) => from_store(link, table, Some(last.clone())).await?,
        Some(Place::Source { .. }) => None,
    };
    match stored {
        Some(chunk) => Ok(chunk),
        None => from_source(link, table, place).await,
    }
}

/// `None` if a row's records might not be those that the source's row would give.
async fn from_store(
    link: &Link<'_, impl ReplicaAccess>,
    table: &TableState,
    after: Option<LastKey>,
) -> Result<Option<Chunk>> {
    let context = link.context;
    let _pin = context.replica_access.pin();
    let store = link.store(Scope::Table(table.oid)).await?;
    let needed = match context.consumers.take_json {
        true => Fidelity::Json,
        false => Fidelity::Exact,
    };
    let (scratch, rate) = (context.scratch.clone(), context.rate);
    blocking(move || {
        let Some(stored) = outgoing(&store) else {
            return Ok(None);
        };
        if stored.table.stale.is_some() {
            return Err(Error::unavailable("it needs a repair"));
        }
        let relation = &stored.table.relation;
        let rows = rate.map_or(CHUNK_ROWS, |rate| CHUNK_ROWS.min(rate.into()));
        let rows = (!is_keyless(relation)).then_some(rows);
        let after = after.as_ref().filter(|_| rows.is_some());
        let spool = Spool::new(&scratch, relation.clone())?;
        let mut is_enough = true;
        let visited = stored.visit_chunk(after, rows, |row| {
            is_enough = row.fidelity >= needed;
            match is_enough {
                true => spool.add(row.tuple),
                false => Err(Error::cancelled("the store's JSON is not enough")),
            }
        });
        if !is_enough {
            return Ok(None);
        }
        let unseen = Unseen::after(stored.position());
        Chunk::new(spool, unseen, visited?.map(Place::Store), rate).map(Some)
    })
    .await
}

/// As a backfill reads it, but for the feed alone.
async fn from_source(
    link: &Link<'_, impl ReplicaAccess>,
    table: &TableState,
    place: Option<Place>,
) -> Result<Chunk> {
    let context = link.context;
    failpoint::note("resends-from-source", &table.fingerprint.name);
    let from = link.seen_up_to().await?;
    let (reading, relation) = link.read(table.oid).await?;
    let Size { files, longest, .. } = reading.size().await?;
    let (done, all, xmin) = match place {
        Some(Place::Source {
            done,
            all,
            xmin,
            files: then,
        }) if then == files => (done, all, xmin),
        _ => (0, longest, reading.snapshot.xmin),
    };
    let pages = chunk_pages(context.rate);
    let (part, next) = if is_keyless(&relation) || (done == 0 && all <= pages) {
        (Part::All, None)
    } else if done < all {
        let next = Place::Source {
            done: done + pages,
            all,
            xmin,
            files,
        };
        (Part::Pages(done..done + pages), Some(next))
    } else {
        (Part::WrittenSince(xmin), None)
    };
    let unseen = Unseen::new(reading.snapshot.clone(), from);
    let spool = Spool::new(&context.scratch, relation)?;
    reading.read(&part, |tuple| spool.add(tuple)).await?;
    Chunk::new(spool, unseen, next, context.rate)
}
