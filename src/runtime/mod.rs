//! What every stage needs of the process: its state, shutdown, retries, threads and durable files.

mod condition;
pub mod failpoint;
pub mod files;
mod progress_bar;
mod retry;
mod shutdown;
mod stages;
mod thread;

pub use condition::{Condition, State};
pub use progress_bar::progress_bar;
pub use retry::{Backoff, Retry, RetryLimit};
pub use shutdown::Shutdown;
pub use stages::{Occasion, Order, Orders, Stages};
pub use thread::{blocking, join};
