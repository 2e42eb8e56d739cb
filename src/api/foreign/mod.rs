//! Other projects' kinds, as they are written.
//!
//! Files reach the offline commands without an API server having checked them. So each type says
//! how much is lost with a value of the wrong shape: see [`lenient`].

pub mod gateway;
pub mod ingress;
pub mod lenient;
pub mod middleware;
pub mod traefik;
