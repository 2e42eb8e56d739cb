//! The connections to backends.

mod client;
mod dial;
mod pool;
mod sign_in;
mod tls;
mod tunnel;

pub use client::{BackendClient, Buffers, Exchange, gateway_timeout};
pub use dial::{
    Dialer, MAX_HEADER_BYTES, MAX_HEADERS, MAX_STREAMS, Peer, STREAM_WINDOW, connect,
    connect_datagrams, connect_stream,
};
pub use tunnel::{Transferred, TunnelEnd, copy_charged};
