//! The data plane: it takes requests, runs their routes' filters and sends them to backends.
//!
//! Requests come from Caddy or Traefik (`hop`), or straight from clients (`edge`). It knows nothing
//! of Kubernetes. It is given a table, endpoints and Secrets in a [`State`], and the rest through
//! [`Dependencies`].

mod arrival;
mod backend;
mod balancing;
mod body;
mod budgets;
pub mod client;
mod direct;
pub mod edge;
mod emulation;
mod filters;
mod finished;
mod forwarder;
pub mod hop;
pub mod limits;
mod metrics;
mod mirror;
mod recording;
mod relay;
mod request;
mod server;
mod settings;
mod socket;
mod state;
mod streams;

pub use backend::{Dialer, Peer, connect};
pub use finished::{CLIENT_LEFT, Finished, SpanIds};
pub use limits::limit_server;
pub use recording::Recorder;
pub use relay::Relay;
pub use settings::{Callers, Dependencies, Settings};
pub use state::State;

#[cfg(test)]
mod tests;
