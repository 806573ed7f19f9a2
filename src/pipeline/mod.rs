//! One data directory's stages, put together: running them, and answering commands about them.

mod client;
mod config;
mod control;
mod directory;
mod end;
mod mending;
mod ownership;
mod pins;
mod rebuild;
mod run;
mod selection;
mod serve;
mod shared;
mod stages;
mod start;
mod status;
mod threads;
mod token;
mod watch;
mod web;

pub use client::Client;
pub use config::{Config, Stage, Until};
pub use control::Request;
pub use directory::{Directory, Phase, Settings};
pub use end::end;
pub use pins::Pin;
pub use rebuild::Rebuild;
pub use run::run;
pub use status::{Positions, Status};
pub use token::Token;
