//! Destinations, and what a table's state says of each one's fill.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::change::Audience;
use crate::types::Position;

/// A reader of the journal that keeps rows. The serde derives are for the control socket.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum, Serialize, Deserialize,
)]
#[serde(rename_all = "snake_case")]
pub enum Destination {
    /// The topics in Kafka
    Feed,
    /// The replica
    Store,
}

impl Destination {
    pub const ALL: [Self; 2] = [Self::Feed, Self::Store];

    pub fn is_among(self, audience: Audience) -> bool {
        audience == Audience::All || audience == self.audience()
    }

    /// The audience of rows that are for it alone.
    pub fn audience(self) -> Audience {
        match self {
            Self::Feed => Audience::Feed,
            Self::Store => Audience::Store,
        }
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Feed => "feed",
            Self::Store => "store",
        })
    }
}

/// Which of a table's rows a fill sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Extent {
    /// Those that differ. It is for a store beside capture; any other destination gets all.
    Differences,
    All,
    /// For the feed: all, and then a delete for each other key that its topic has.
    Swept,
}

impl Extent {
    /// What leaves `destination` with the table's rows and no others.
    pub fn whole(destination: Destination) -> Self {
        match destination {
            Destination::Feed => Self::Swept,
            Destination::Store => Self::All,
        }
    }
}

/// A table's fills.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Fills {
    pub feed: Fill,
    pub store: Fill,
    /// In the order in which they are sent.
    pub excerpts: Vec<Excerpt>,
}

/// What `backfill --where` has asked for: the rows that meet an SQL condition.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Excerpt {
    pub audience: Audience,
    pub condition: String,
}

impl Fills {
    pub fn of(&self, destination: Destination) -> &Fill {
        match destination {
            Destination::Feed => &self.feed,
            Destination::Store => &self.store,
        }
    }

    pub fn of_mut(&mut self, destination: Destination) -> &mut Fill {
        match destination {
            Destination::Feed => &mut self.feed,
            Destination::Store => &mut self.store,
        }
    }
}

/// A table's latest fill for one destination.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Fill {
    /// Every row that it sends is journaled after this. Zero if none was ever ordered.
    pub ordered_at: Position,
    /// `None` once it is done. It outlives a job that another need has replaced.
    pub owed: Option<Owed>,
}

/// A fill that is not done.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Owed {
    pub extent: Extent,
    pub reason: String,
}
