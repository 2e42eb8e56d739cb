//! Runs a gateway pod: feeds the data plane, loads Caddy or Traefik if the engine is one of those,
//! and proves what is served.

mod bisect;
mod callers;
mod certificates;
mod control;
mod delivery;
mod desired;
mod endpoints;
mod in_cluster;
mod lease;
mod limits;
mod load;
mod native;
mod on_files;
mod options;
mod parts;
mod proof;
mod refused;
mod reloads;
mod run_folder;
mod state;
mod takeover;
mod traffic;

pub use in_cluster::run;
pub use on_files::{Files, ServeOptions, serve};
pub use options::Options;
pub use run_folder::prepare;
