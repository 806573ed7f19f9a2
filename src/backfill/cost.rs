//! What a job may cost the source, and what it may send to consumers. Pure.

use super::consumers::Consumers;
use crate::postgres::Size;
use crate::row::Relation;
use crate::verify::Counts;

/// How many pages of each partition one step of a backfill reads, under one snapshot.
const CHUNK_PAGES: u64 = 256;
/// A table of up to this many pages, 64 MB, may wait whole in a temporary file.
const SMALL_PAGES: u64 = 8192;
/// Roughly, for turning a rate in rows into one in pages.
const ROWS_PER_PAGE: u32 = 50;
/// At most this many chunks are read in one step. The catalog is not polled meanwhile.
const CHUNKS_PER_STEP: u64 = SMALL_PAGES / CHUNK_PAGES;

/// The pages of one chunk. Under a `rate` it is about a second's worth, so that a slow backfill
/// holds no snapshot for long.
pub fn chunk_pages(rate: Option<u32>) -> u64 {
    rate.map_or(CHUNK_PAGES, |rate| {
        u64::from(rate / ROWS_PER_PAGE).clamp(1, CHUNK_PAGES)
    })
}

/// Whether it can be compared in one pass, whatever has changed.
pub fn is_small(size: Size, rate: Option<u32>) -> bool {
    size.total <= chunk_pages(rate) * CHUNKS_PER_STEP
}

/// Whether a table's differences would send most of its rows again, to consumers who have no key
/// by which to replace the old ones. It then takes a truncate.
pub fn repeats_keyless_rows(relation: &Relation, counts: Counts) -> bool {
    relation.record_key.is_empty() && counts.extra > 0 && counts.missing * 2 > counts.rows
}

/// What a job would send.
#[derive(Clone, Copy)]
pub enum Load {
    /// So many rows and deletes.
    Records(u64),
    /// A truncate, and then so many rows.
    Refill(u64),
}

/// Why consumers may not get this `load` for a change that nobody asked pgwake to send.
pub fn objection(consumers: &Consumers, relation: &Relation, load: Load) -> Option<&'static str> {
    match load {
        _ if !consumers.has_feed => None,
        Load::Refill(_) if relation.record_key.is_empty() && !consumers.sends_truncates => Some(
            "a table without a key is sent again only after a truncate, \
             which needs --truncate-events",
        ),
        Load::Records(records) | Load::Refill(records) => consumers
            .is_over_limit(records)
            .then_some("that takes more records than --resend-limit allows"),
    }
}
