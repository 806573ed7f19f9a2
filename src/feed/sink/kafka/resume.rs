//! Settles the checkpoint and the receipts that a new producer's recovery starts from.

use super::attachment::Standing;
use super::config::KafkaFeed;
use super::join::Join;
use super::receipts::Receipts;
use super::recovery::adopt;
use super::survey::Extent;
use super::tracked::TrackedProducer;
use crate::feed::files::save_checkpoint;
use crate::journal::{Address, Checkpoint, Destination};
use crate::runtime::failpoint;
use crate::types::{Error, Result};

/// Gives `tracked` its receipts, with the checkpoint from which Kafka is compared with the journal,
/// and posts the fills that the destination needs. `saved` is the checkpoint in the directory, and
/// `found` the one in Kafka. Says whether it has joined the journal anew, so that both are void.
pub fn attach(
    kafka: &KafkaFeed<'_>,
    tracked: &mut TrackedProducer<'_>,
    saved: Checkpoint,
    found: Option<Checkpoint>,
) -> Result<bool> {
    let (feed, destinations) = (kafka.feed, &kafka.config.destinations);
    if feed.journal.is_copy() {
        // Until then it does not know where it starts.
        let has_begun = feed.journal.when(|tail| tail.end > Address::default());
        (feed.shutdown.wait(has_begun)).ok_or_else(|| Error::cancelled("pgwake is stopping"))?;
    }
    let before = tracked.attachment.clone();
    let is_taken_over = load_receipts(kafka, tracked, saved, found)?;
    let saved = tracked.receipts.checkpoint;
    let attachment = &mut tracked.attachment;
    attachment.debts.keep_topics_of(&feed.style.topic_names());
    let mut is_owed = false;
    if is_taken_over {
        let left = kafka.read_shortfall()?;
        is_owed = left.as_ref().is_some_and(|left| left.is_owed) || attachment.debts.is_owed();
        attachment.take_over(left);
    }
    let mut join = Join {
        kafka,
        attachment,
        receipts: &tracked.receipts,
    };
    join.decide(saved)?;
    if is_owed && join.attachment.standing == Standing::Attached {
        // A copy of the journal takes nothing more while it is full and held back.
        feed.progress.set(feed.progress.reached(), saved);
        join.owe_again(saved)?;
    }
    if tracked.attachment != before {
        destinations.save(&tracked.attachment)?;
    }
    if let Some(need) = &tracked.attachment.debts.need {
        feed.journal.fills().post(Destination::Feed, need);
    }
    let Standing::Joined(start) = tracked.attachment.standing else {
        return Ok(false);
    };
    failpoint::hold("feed-joined");
    renew_receipts(kafka, tracked, start)?;
    tracked.receipts.save(&destinations.receipts)?;
    save_checkpoint(&destinations.checkpoint, start)?;
    tracked.attachment.standing = Standing::Attached;
    destinations.save(&tracked.attachment).map(|()| true)
}

/// Says whether their checkpoint is Kafka's, with events before it that this directory has not
/// followed.
fn load_receipts(
    kafka: &KafkaFeed<'_>,
    tracked: &mut TrackedProducer<'_>,
    mut saved: Checkpoint,
    found: Option<Checkpoint>,
) -> Result<bool> {
    let journal = kafka.feed.journal;
    let mut receipts = Receipts::load(&kafka.config.destinations.receipts)?;
    if let Some(receipts) = &receipts {
        saved = saved.max(receipts.checkpoint);
    }
    let own = saved;
    let may_go_on = match tracked.attachment.standing {
        Standing::Attached => true,
        Standing::New => kafka.is_shared(),
        Standing::Heir(_) | Standing::Joined(_) => false,
    };
    if let Some(committed) = found.filter(|_| may_go_on) {
        // Another directory has run the feed since, and this one's copy of the journal may lack
        // that part.
        let has_moved = kafka.is_shared()
            && (receipts.is_none() || committed.cursor.batch > journal.tail().end);
        if has_moved {
            receipts = kafka.read_receipts()?.or(receipts);
        }
        if has_moved || !kafka.is_exactly_once() || !journal.can_resume(saved)? {
            saved = saved.max(committed);
        }
    }
    tracked.receipts = receipts.unwrap_or_default();
    tracked.receipts.checkpoint = saved;
    tracked.receipts.keep_topics_of(&kafka.feed);
    Ok(saved > own)
}

/// Takes the topics as they are. What they have from before `start` is not in the journal, or is
/// there by a chance of LSNs, so none of it may decide a resend.
fn renew_receipts(
    kafka: &KafkaFeed<'_>,
    tracked: &mut TrackedProducer<'_>,
    start: Checkpoint,
) -> Result<()> {
    let tables = kafka.feed.journal.join_point()?.state.tables;
    let mut receipts = Receipts::presume(kafka.feed.style, tables.values());
    receipts.keep_topics_of(&kafka.feed);
    let admin = &tracked.producer.admin;
    for (topic, partitions) in kafka
        .surveyor()
        .survey(&mut receipts, Extent::Known, admin)?
    {
        if let Some(receipts) = receipts.topics.get_mut(&topic) {
            adopt(receipts, &partitions);
            if !receipts.last.is_empty() {
                receipts.repartitioned = start.position;
            }
        }
    }
    // Offsets may decide a delete only where a receipt would show that the topic was made anew.
    for (topic, sweep) in &mut tracked.attachment.debts.sweeps {
        let last = receipts.topics.get(topic).map(|receipts| &receipts.last);
        (sweep.foreign_ends).retain(|id, _| last.is_some_and(|last| last.contains_key(id)));
    }
    receipts.checkpoint = start;
    receipts.key_layout = kafka.key_layout();
    tracked.receipts = receipts;
    Ok(())
}
