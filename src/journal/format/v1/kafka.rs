//! What the journal keeps in Kafka. Its own topic has a record for each frame: the key is the
//! pipeline's id, and the value is the frame as in a segment. Its state topic has `Need`s.

use serde::{Deserialize, Serialize};

use super::place::Address;

/// How far back a stage in another process still reads, as versioned JSON.
#[derive(Serialize, Deserialize)]
pub struct Need {
    /// `None` once the stage has left.
    pub from: Option<Address>,
}

impl Need {
    pub fn key(pipeline_id: &str, stage: &str) -> String {
        format!("needs {pipeline_id} {stage}")
    }
}
