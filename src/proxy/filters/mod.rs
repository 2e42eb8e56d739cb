//! The filters that take more than a few lines. `relay` and `forwarder` run them.

pub mod affinity;
mod checker;
pub mod compress;
mod limits;
pub mod locations;
pub mod response_headers;
mod shared_limits;

pub use checker::Checker;
pub use shared_limits::limit_server;
