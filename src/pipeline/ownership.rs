//! When a pipeline takes its topic prefix, and when it gives it back.

use super::config::Config;
use crate::kafka::Cluster;

impl Config {
    /// The cluster of the feed or the journal, if this process uses either.
    pub fn cluster(&self) -> Option<&Cluster> {
        self.kafka.as_ref().or(self.journal_topic.as_ref().map(|topic| &topic.cluster))
    }
}
