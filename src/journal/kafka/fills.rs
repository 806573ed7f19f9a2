//! Carries the needs of a stage in another process to capture, through the state topic.

use std::collections::BTreeMap;

use super::topic::JournalTopic;
use crate::journal::destination::{Destination, Extent};
use crate::journal::fill::{FillBoard, FillNeed, PostedNeeds};
use crate::journal::format::v2;
use crate::kafka::{Inspector, Isolation, Partition};
use crate::runtime::Shutdown;
use crate::types::format::convert_all;
use crate::types::{Position, Result};

fn key(pipeline_id: &str, destination: Destination) -> String {
    format!("fill {pipeline_id} {destination}")
}

/// The stage's side.
#[derive(Default)]
pub(super) struct NeedSender {
    /// A record replaces the one before it, which capture may not have read.
    sent: PostedNeeds,
}

impl NeedSender {
    /// Moves what is posted on `board` to the topic.
    pub fn forward(
        &mut self,
        board: &FillBoard,
        topic: &JournalTopic,
        pipeline_id: &str,
        shutdown: &Shutdown,
    ) -> Result<()> {
        let posted = board.posted();
        self.sent.extend(posted.clone());
        for destination in Destination::ALL {
            if posted.keys().any(|(to, _)| *to == destination) {
                let stored = v2::FillNeeds {
                    needs: convert_all(self.needs_of(destination)),
                };
                topic.write(&key(pipeline_id, destination), &stored, shutdown)?;
            }
        }
        board.take_off(&posted);
        Ok(())
    }

    fn needs_of(&self, destination: Destination) -> Vec<FillNeed> {
        let mut needs: BTreeMap<Position, FillNeed> = BTreeMap::new();
        for ((_, oid), posted) in self.sent.iter().filter(|((to, _), _)| *to == destination) {
            let need = needs.entry(posted.since).or_insert_with(|| FillNeed {
                since: posted.since,
                tables: Default::default(),
                // Capture cannot compare a store that is elsewhere.
                extent: Extent::All,
                reason: posted.reason.clone(),
            });
            need.tables.insert(*oid);
        }
        needs.into_values().collect()
    }
}

/// Capture's side. Its calls block.
pub struct NeedReceiver {
    topic: JournalTopic,
    pipeline_id: String,
    inspector: Option<Inspector>,
    /// The state topic's end when it was last read.
    read_to: Option<i64>,
}

impl NeedReceiver {
    pub fn new(topic: JournalTopic, pipeline_id: &str) -> Self {
        Self {
            topic,
            pipeline_id: pipeline_id.into(),
            inspector: None,
            read_to: None,
        }
    }

    /// Posts the topic's needs on `board`, if anything has been written there since the last call.
    pub fn receive(&mut self, board: &FillBoard) -> Result<()> {
        let state = self.topic.state();
        let connect = || Inspector::new(&self.topic.cluster, state.name(), Isolation::Uncommitted);
        let inspector = self.inspector.take().map_or_else(connect, Ok)?;
        let ends = inspector.ends(&[Partition::new(state.name(), 0)])?;
        let end = ends.into_values().next();
        if end != self.read_to {
            for destination in Destination::ALL {
                let key = key(&self.pipeline_id, destination);
                let stored: Option<v2::FillNeeds> = self.topic.read(&key)?;
                for need in stored.into_iter().flat_map(|stored| stored.needs) {
                    board.post(destination, &need.into());
                }
            }
        }
        self.read_to = end;
        self.inspector = Some(inspector);
        Ok(())
    }
}
