//! The data plane with a table and sockets, and no cluster or proxy.

mod backends;
mod edge;
mod filters;
mod http2;
mod overload;
mod scene;
