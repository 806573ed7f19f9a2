//! How people and programs reach a pipeline: the control socket, `status`, and HTTP.

mod client;
mod health;
mod http;
mod protocol;
mod server;
mod socket;
mod status;

pub use client::Client;
pub use health::HealthProbe;
pub use http::HttpServer;
pub use protocol::Request;
pub use server::{ControlServer, DropRequest};
pub use socket::{listen, remove_socket};
pub use status::Status;
