//! What becomes of each annotation, and of each key of ingress-nginx's ConfigMap. The
//! docs' tables are made from these lists.

mod config_map;
#[cfg(test)]
mod manual;
mod nginx;
mod others;
mod row;

pub use config_map::CONFIG_MAP;
#[cfg(test)]
pub use manual::annotations;
pub use nginx::NGINX;
pub use others::{OTHERS, TRAEFIK};
pub use row::{Row, Treatment, find};
