//! A connection from the proxy in front. `render::wire` says what it sends.

mod hints;
mod socket;

use std::net::SocketAddr;

pub use hints::{HintQueue, Hints};
pub use socket::{BodyEnd, HopSocket};

/// The proxy's end of the connection on which it has handed a request over.
#[derive(Clone, Copy, PartialEq)]
pub struct Hop(pub SocketAddr);
