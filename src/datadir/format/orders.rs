//! Version 1 of `stages.json`.

use serde::{Deserialize, Serialize};

use crate::runtime::{Order, Orders};
use crate::types::Stage;

pub const VERSION: u32 = 1;

/// `stages.json`. A stage's name never changes.
#[derive(Serialize, Deserialize)]
pub struct Stored {
    pub paused: Vec<Stage>,
    pub detached: Vec<Stage>,
}

impl From<Stored> for Orders {
    fn from(stored: Stored) -> Self {
        let paused = stored.paused.into_iter().map(|it| (it, Order::Pause));
        let detached = stored.detached.into_iter().map(|it| (it, Order::Detach));
        paused.chain(detached).collect()
    }
}

impl From<Orders> for Stored {
    fn from(orders: Orders) -> Self {
        let with = |order| {
            let stages = orders.iter().filter(|(_, given)| **given == order);
            stages.map(|(stage, _)| *stage).collect()
        };
        Self {
            paused: with(Order::Pause),
            detached: with(Order::Detach),
        }
    }
}

#[test]
fn orders_keep_their_bytes() {
    use crate::runtime::files::{from_versioned_json, to_versioned_json};
    let golden = br#"{"version":1,"paused":["capture","autovacuum"],"detached":["feed"]}"#;
    let orders = Orders::from([
        (Stage::Capture, Order::Pause),
        (Stage::Feed, Order::Detach),
        (Stage::Autovacuum, Order::Pause),
    ]);
    let read: Stored = from_versioned_json("it", VERSION, golden).unwrap();
    assert_eq!(Orders::from(read), orders);
    let written = to_versioned_json(VERSION, &Stored::from(orders)).unwrap();
    assert_eq!(written, golden);
}
