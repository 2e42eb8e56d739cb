//! Pointsman is a Kubernetes operator that routes traffic through Caddy and Traefik.
//!
//! The product is the `pointsman` binary and its custom resources. The library's only stable item is [`run`].

mod agent;
mod api;
mod cli;
mod cluster;
mod compiler;
mod crypto;
#[cfg(test)]
mod layers;
mod model;
mod offline;
mod operator;
mod plugin;
mod proxy;
mod render;

pub use cli::run;

/// What this package's own tests and benchmarks reach into. It is no API, and changes without notice.
#[doc(hidden)]
pub mod internal {
    pub use crate::cluster::client;
    pub use crate::cluster::discovery::Service;
    pub use crate::compiler::{Compiled, Memory, Object, Settings, Snapshot, compile};
    pub use crate::crypto::provider;
    pub use crate::model::{
        DestinationRules, Kind, ObjectKey, Outcome, Refusal, Request, Table, yaml,
    };
    pub use crate::offline::manifests::compile_yaml;
    pub use crate::operator::recorder::{RowCache, run as record};
    pub use crate::operator::store::{
        Effect, Error as StoreError, History, LifecycleState, Scope, Store, StoreOptions,
        Transition, Window, tenant_id,
    };
    pub use crate::operator::view::{Detail, Observed, View};
}
