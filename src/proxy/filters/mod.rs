//! The filters that take more than a few lines. `relay` and `forwarder` run them.

pub mod affinity;
pub mod buffer;
mod checker;
pub mod compress;
pub mod error_pages;
pub mod locations;
pub mod response_headers;
mod weighted;

pub use checker::Checker;
