//! What the last pipeline of a slot has left in Kafka, for one that follows it with a new journal.

use super::attachment::{Inheritance, Refill};
use super::config::SHORTFALL_KEY;
use super::owner::{CHECKPOINT_KEY, Owner, Prefix};
use super::producer::BATCH_BYTES;
use crate::feed::format::{attachment, v1};
use crate::feed::gate::Reached;
use crate::feed::sink::delivery::Guarantee;
use crate::journal::Checkpoint;
use crate::kafka::Producer;
use crate::runtime::Shutdown;
use crate::types::Result;

impl Prefix {
    /// What the topics have by the last checkpoint in the state topic. Nothing is known unless a
    /// pipeline of our own slot wrote that. Acquire the prefix first, since this fences its feed.
    ///
    /// The caller must compare `has` with the new journal's beginning. After a kill it may be older
    /// than what the slot was told, even if no commit lies between.
    pub fn inheritance(
        &self,
        us: &Owner,
        guarantee: Guarantee,
        shutdown: &Shutdown,
    ) -> Result<Inheritance> {
        let Some(id) = self.predecessor(us)? else {
            return Ok(Inheritance::default());
        };
        if guarantee == Guarantee::ExactlyOnce {
            // It ends the transaction that a killed feed has left open.
            let id = self.transactional_id();
            Producer::new(&self.cluster, Some(&id), BATCH_BYTES, shutdown)?;
        }
        let (topic, cluster) = (self.state_topic(), &self.cluster);
        let stored: Option<v1::Checkpoint> =
            topic.read(cluster, &format!("{CHECKPOINT_KEY}{id}"))?;
        let Some(checkpoint) = stored.map(Checkpoint::from) else {
            return Ok(Inheritance::default());
        };
        let left: Option<attachment::Shortfall> =
            topic.read(cluster, &format!("{SHORTFALL_KEY}{id}"))?;
        let refill = match &left {
            Some(left) if !left.is_owed => Refill::Tables(left.unsettled.clone()),
            _ => Refill::All,
        };
        Ok(Inheritance {
            has: Some(Reached {
                position: checkpoint.position,
                changes_done: checkpoint.changes_done,
            }),
            refill,
            encoding: left.map(|left| (left.encoding, left.mixed_before)),
        })
    }
}
