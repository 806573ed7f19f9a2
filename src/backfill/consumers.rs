//! What the jobs know of the feed and of those who read it.

/// The pipeline's consumers. With the journal in Kafka the feed may run in another process, whose
/// settings are not known here; each field then has the value that is safe for any feed.
#[derive(Clone, Copy, Debug)]
pub struct Consumers {
    pub has_feed: bool,
    /// They expect truncate events, so a keyless table can be sent again unasked.
    pub sends_truncates: bool,
    /// A record has no more of a value than its JSON, which is what the store keeps.
    pub take_json: bool,
    /// A delete has the whole row, whatever the replica identity: `--full-rows`.
    pub take_full_rows: bool,
    /// `--resend-limit`.
    pub resend_limit: Option<u64>,
}

impl Consumers {
    /// Whether so many rows or deletes are more than one change may send unasked.
    pub fn is_over_limit(&self, rows: u64) -> bool {
        self.resend_limit.is_some_and(|limit| rows > limit)
    }
}
