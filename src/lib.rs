//! Pointsman is a Kubernetes operator that routes traffic through Caddy and Traefik.
//!
//! The product is the `pointsman` binary and its custom resources. The library's only stable item is [`run`].

mod agent;
mod api;
mod bundle;
mod cli;
mod cluster;
mod compile;
mod controller;
mod crypto;
mod discovery;
mod import;
#[cfg(test)]
mod layers;
mod lifecycle;
mod manifests;
mod model;
mod plugin;
mod probes;
mod recorder;
mod render;
mod report;
mod server;
mod store;
mod traffic;
mod translate;
mod validate;
mod view;
mod x509;

pub use cli::run;

/// What this package's own tests and benchmarks reach into. It is no API, and changes without notice.
#[doc(hidden)]
pub mod internal {
    pub use crate::cluster::client;
    pub use crate::compile::{Compiled, Memory, Object, Settings, Snapshot, compile};
    pub use crate::crypto::provider;
    pub use crate::discovery::Service;
    pub use crate::manifests::compile_yaml;
    pub use crate::model::{Answer, DestinationRules, Kind, ObjectKey, Refusal, Request, Table};
    pub use crate::recorder::{RowCache, run as record};
    pub use crate::store::{
        Effect, Error as StoreError, LifecycleState, Scope, Store, StoreOptions, Transition, Window, tenant_id,
    };
    pub use crate::view::{Detail, Observed, View};
}
