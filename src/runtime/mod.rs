//! What every stage needs of the process: shutdown, retries, threads and durable files.

pub mod failpoint;
pub mod files;
mod progress_bar;
mod retry;
mod shutdown;
mod thread;

pub use progress_bar::progress_bar;
pub use retry::{Backoff, Retry, RetryLimit};
pub use shutdown::Shutdown;
pub use thread::{blocking, join};
