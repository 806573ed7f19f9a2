//! Refusals that need no operator: blocks that are lifted again, and requests that are too large.

use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::Value;

/// The ids of the blocks on writes. Other blocks close an index, or forbid reads or its metadata,
/// and only an operator sets those.
///
/// | id | block | who else sets and lifts it |
/// | --- | --- | --- |
/// | 12, 13 | Read-only but for deletes, on an index or the cluster | The flood-stage watermark |
/// | 10 | No new index | The high watermark, once every node is over it |
/// | 8 | No writes to an index | An index policy; a managed service that is short of room |
/// | 5, 6 | Read-only, on an index or the cluster | An index policy; a managed service |
const WRITE_BLOCKS: [&str; 6] = ["5", "6", "8", "10", "12", "13"];

/// Whether the error, of a request or of one item, is a block on writes. Its reason lists the
/// blocks, as in `blocked by: [FORBIDDEN/8/index write (api)];`.
pub fn is_write_block(error: &Value) -> bool {
    let reason = error["reason"].as_str().unwrap_or_default();
    match error["type"].as_str() {
        Some("index_create_block_exception") => true,
        Some("cluster_block_exception") => reason.split('/').any(|id| WRITE_BLOCKS.contains(&id)),
        _ => error.get("caused_by").is_some_and(is_write_block),
    }
}

/// The size of a request that the cluster, or a proxy before it, is taken to accept. It is more
/// than half of the true limit, since it is half of a size that was refused.
pub struct SizeLimit(AtomicUsize);

impl Default for SizeLimit {
    fn default() -> Self {
        Self(AtomicUsize::new(usize::MAX))
    }
}

impl SizeLimit {
    pub fn admits(&self, bytes: usize) -> bool {
        bytes <= self.0.load(Ordering::Relaxed)
    }

    /// Says whether that has lowered the limit.
    pub fn note_refused(&self, bytes: usize) -> bool {
        self.0.fetch_min(bytes / 2, Ordering::Relaxed) > bytes / 2
    }

    /// How many parts of these sizes go into the next request. One that is too large goes alone.
    pub fn fitting(&self, sizes: impl Iterator<Item = usize>) -> usize {
        let totals = sizes.scan(0, |total, bytes| {
            *total += bytes;
            Some(*total)
        });
        totals
            .take_while(|total| self.admits(*total))
            .count()
            .max(1)
    }
}

#[test]
fn only_blocks_on_writes_are_waited_out() {
    let blocked = |by: &str| {
        let reason = format!("index [a-8] blocked by: [{by}];");
        is_write_block(&serde_json::json!({"type": "cluster_block_exception", "reason": reason}))
    };
    assert!(blocked("FORBIDDEN/8/index write (api)"));
    assert!(blocked(
        "FORBIDDEN/13/cluster read-only / allow delete (api)"
    ));
    assert!(!blocked("FORBIDDEN/4/index closed"));
    assert!(!blocked("FORBIDDEN/9/index metadata (api)"));
    let denied = serde_json::json!({"type": "security_exception", "reason": "a/8/b"});
    assert!(!is_write_block(&denied));
}
