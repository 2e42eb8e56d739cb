//! Serves HTTP/1.1 and HTTP/2 on accepted connections, for the hop and the edge alike.

mod accept;
mod activity;
mod connections;
mod framing;
mod hints;
mod http;
mod http_socket;
mod watched;
mod workers;

pub use self::http::{Handler, HttpSettings, Stream, serve_http};
pub use accept::{Accepted, accept_all};
pub use activity::Activity;
pub use connections::{Bounds, Connections};
pub use hints::Hints;
pub use workers::Workers;
