//! One data directory's stages, put together: running them, and answering commands about them.

mod client;
mod config;
mod control;
mod directory;
mod run;
mod serve;
mod stages;
mod start;
mod status;

pub use client::Client;
pub use config::{Config, Until};
pub use control::Request;
pub use directory::{Directory, Settings};
pub use run::run;
pub use start::drop_from_source;
pub use status::{Positions, Status};
