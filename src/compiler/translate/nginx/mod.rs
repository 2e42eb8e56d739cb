//! The annotations of ingress-nginx, with its meaning.

mod backend;
mod canary;
mod client_certificates;
mod config;
mod cors;
mod external_auth;
mod global;
mod guards;
mod header_maps;
mod host;
mod limits;
mod location;
mod paths;
mod server_locations;
mod snippet;
mod values;

pub use canary::{Canaries, is_canary};
pub use config::NginxConfig;
pub use guards::note_addresses;
pub use host::{changes_the_host, sample_host, settle_host};
pub use location::apply;
