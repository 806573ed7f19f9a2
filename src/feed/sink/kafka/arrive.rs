//! Finds out which destination a producer has reached. A cluster is known by its id, since an
//! address may change, or come to be another cluster's.

use tracing::info;

use super::attachment::{Attachment, Site, Standing};
use super::config::KafkaFeed;
use super::destinations::Named;
use super::receipts::Receipts;
use crate::kafka::{Inspector, Isolation};
use crate::types::Result;

/// Makes the destination that the feed has connected to the present one. The prefix must be ours
/// there, so that a refused move changes nothing.
pub fn arrive(kafka: &KafkaFeed<'_>) -> Result<Attachment> {
    let config = kafka.config;
    let destinations = &config.destinations;
    let mut present = destinations.unpack(destinations.expect_present()?)?;
    let group = kafka.state_topic.name();
    let inspector = Inspector::new(&config.cluster, group, Isolation::Uncommitted)?;
    // It fails if the cluster is away, which must not pass for one that has no id.
    inspector.topics()?;
    let site = Site {
        cluster_id: inspector.cluster_id().or(present.site.cluster_id.clone()),
        prefix: kafka.prefix.name.clone(),
        brokers: config.cluster.brokers.clone(),
        properties: config.cluster.public_properties(),
    };
    if site == present.site {
        return Ok(present);
    }
    let has_same_address = present.site.brokers == site.brokers;
    let is_same = match &present.site.cluster_id {
        Some(_) => present.site.cluster_id == site.cluster_id,
        None => has_same_address,
    };
    let is_site = |other: &Attachment| {
        (&other.site.prefix, &other.site.cluster_id) == (&site.prefix, &site.cluster_id)
    };
    let known = destinations.others()?.into_iter().find(is_site);
    let known = known.filter(|_| present.site.cluster_id != site.cluster_id);
    let named = Named {
        site,
        pipeline_id: present.pipeline_id.clone(),
        encoding: present.encoding.clone(),
    };
    if known.is_some() || (!is_same && is_new(kafka, &inspector, &present, has_same_address)?) {
        info!(
            "the feed moves from the cluster that was at {} to another, at {}; \
             the old topics stay as they are",
            present.site.brokers, named.site.brokers
        );
        present = destinations.switch(&present, known, &named)?;
    } else if !is_same && present.site.cluster_id.is_some() {
        // It goes on with the same receipts, by which recovery finds what this cluster lacks.
        destinations.copy_aside(&present)?;
        (present.debts.sweeps.values_mut()).for_each(|sweep| sweep.foreign_ends.clear());
    }
    present.site = named.site.clone();
    destinations.settle(present, &named)
}

/// Whether a cluster that the feed has not been to is a destination of its own. It is not if it is
/// a mirror, or if a resend gives it all that a fill would.
fn is_new(
    kafka: &KafkaFeed<'_>,
    inspector: &Inspector,
    present: &Attachment,
    has_same_address: bool,
) -> Result<bool> {
    let config = kafka.config;
    let is_resent = match config.fills_new {
        true => kafka.journal_can_fill()?,
        // One that has replaced the old one at its address gets what the journal has, not nothing.
        false => has_same_address,
    };
    if is_resent || matches!(present.standing, Standing::New | Standing::Heir(_)) {
        return Ok(false);
    }
    let receipts = Receipts::load(&config.destinations.receipts)?.unwrap_or_default();
    let ranges = inspector.ranges_of(|topic| receipts.topics.contains_key(topic))?;
    Ok(ranges.values().all(|range| range.end == 0))
}
