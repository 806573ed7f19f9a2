//! What every store must do. Both test programs include this module, each with its own store.

mod attach;
mod dropped;
mod harm;
mod history;
mod jobs;
mod masks;
mod membership;
mod partitions;
mod pauses;
mod remask;
mod rows;
mod schema;
mod shapes;
mod transactions;
mod vacuum;
mod values;
mod verify;
