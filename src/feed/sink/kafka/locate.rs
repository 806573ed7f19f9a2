//! Finds where in the journal a record in Kafka came from.

use std::collections::{BTreeMap, BTreeSet};

use crate::feed::event::Identity;
use crate::feed::sink::contract::checkpoint_before;
use crate::feed::translate::Aborts;
use crate::journal::{Checkpoint, Cursor, Event, Journal, Reader};
use crate::runtime::Shutdown;
use crate::types::{Error, Position, Result};

/// The place of one record in the feed. Places order the records of a topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// The journal event that it was made from.
    pub event: Cursor,
    pub step: u64,
    /// Where that event commits, or else the stream's position at it.
    pub position: Position,
}

/// The records that were found in the journal.
pub type Places = BTreeMap<Identity, Place>;

/// The places of those of `wanted` that the journal has from `start` on.
pub fn locate(
    journal: &Journal,
    start: Checkpoint,
    mut wanted: BTreeSet<Identity>,
    aborts: Option<&Aborts>,
    shutdown: &Shutdown,
) -> Result<Places> {
    let mut places = Places::new();
    let mut reader = Reader::new(journal.clone(), start.cursor)?;
    let mut reached = start.position;
    let end = journal.tail().end;
    let mut swept = Vec::from_iter(
        wanted
            .iter()
            .filter_map(|each| Some((each.swept_at()?, *each))),
    );
    wanted.retain(|each| each.swept_at().is_none());
    while !(wanted.is_empty() && swept.is_empty())
        && let Some((at, event)) = reader.next_event()?.filter(|(at, _)| at.batch < end)
    {
        if shutdown.is_requested() {
            return Err(Error::cancelled("pgwake is stopping"));
        }
        let position = checkpoint_before(at, &event, reached).position;
        // A sweep's delete was made of no event, and follows all that came before its position.
        swept.retain(|(swept_at, identity)| {
            let is_after = position.max(event.position()) <= *swept_at;
            if is_after {
                let place = Place {
                    event: at,
                    step: identity.step(),
                    position: *swept_at,
                };
                places.insert(*identity, place);
            }
            is_after
        });
        let mut found = |identity: Identity| {
            places.insert(
                identity,
                Place {
                    event: at,
                    step: identity.step(),
                    position,
                },
            );
        };
        if let Event::Commit(commit) = &event {
            // Changes sort first, by their commit. Those that the journal has passed will not come.
            while let Some(&first @ Identity::Change { commit: lsn, .. }) = wanted.first()
                && lsn <= commit.lsn
            {
                wanted.remove(&first);
                if first.is_of(commit) {
                    found(first);
                }
            }
            let others = wanted
                .iter()
                .rev()
                .take_while(|each| !matches!(each, Identity::Change { .. }));
            for identity in others
                .copied()
                .filter(|each| each.is_of(commit))
                .collect::<Vec<_>>()
            {
                wanted.remove(&identity);
                found(identity);
            }
        } else if let Some(aborts) = aborts {
            aborts(at, &event, &mut |xid, _| {
                wanted
                    .take(&Identity::Abort { xid })
                    .into_iter()
                    .for_each(&mut found);
                Ok(())
            })?;
        }
        reached = reached.max(event.position());
    }
    Ok(places)
}
