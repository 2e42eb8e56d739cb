//! Starts real parts on loopback and talks to them.
//!
//! ```ignore
//! use crate::harness::*;
//!
//! #[tokio::test]
//! async fn a_mapping_is_served() {
//!     let stack = Stack::shared().await;
//!     let ns = stack.namespace().await;
//!     let web = ns.backend("web").await; // an echo server behind the ExternalName Service "web"
//!     let host = ns.host("app"); // app.NAMESPACE.test
//!     let spec = json!({"domain": host, "service": "web", "internalPort": web.port});
//!     ns.put("ServiceDomainMapping", "app", spec).await; // or ns.apply(YAML), through kubectl
//!     ns.programmed("pmsdm/app").await;
//!     for gateway in &stack.gateways {
//!         let echo = gateway.https(&host, "/a?b").header("x-team", "a").send().await.echo();
//!         assert_eq!((echo.name.as_str(), echo.target.as_str()), ("web", "/a?b"));
//!     }
//! }
//! ```
//!
//! | need | use |
//! | --- | --- |
//! | everything, with default flags | `Stack::shared()`; keep to your own namespaces and hosts, and stop nothing |
//! | other flags, or parts to stop | `Stack::builder().operator_args(["--publish", "manual"]).start()` |
//! | an API server with no operator | `Cluster::shared()`, or `Cluster::start()` for your own |
//! | objects | `Namespace`: `apply`, `try_apply`, `put`, `patch`, `get`, `list`, `delete`, `wait`, `token` |
//! | a database | `Postgres::database()`, `PgBouncer::database()`, `MariaDb::database()`; `Postgres::start()` for a server to stop or wipe |
//! | requests | `Gateway::{http, https, egress}`, `Operator::{request, api}`, `Request::new`; `Connection` for keep-alive |
//! | backends | `Namespace::backend`, `Backend::{start, start_tls}`; `Authority` for certificates |
//! | DNS and ACME | `Dns::shared()`, which every operator asks; `Pebble` |
//! | any other program | `Launch::new(name, part("pebble")).args(..).start()`, `free_port()`, `scratch_dir(name)` |
//! | waiting | `eventually("what", async \|\| condition)`, where the condition is a `bool`, `Option` or `Result` |
//!
//! Objects are named as kubectl names them: `route/a`, `pmsdm/a`, `configmap/a`. A helper panics when it fails, unless
//! its name starts with `try_`. A failed test prints the ends of its processes' logs and keeps the whole ones.

mod authority;
mod backend;
mod caddy;
mod client;
mod cluster;
mod database;
mod dns;
mod gateway;
mod mysql;
mod namespace;
mod operator;
mod pebble;
mod pgbouncer;
mod ports;
mod process;
mod stack;
mod wait;

pub use authority::{Authority, Certificate};
pub use backend::{Backend, Echo};
pub use caddy::CaddyReloads;
pub use client::{Connection, Request, Response, is_closed};
pub use cluster::Cluster;
pub use database::{Database, MariaDb, Postgres};
pub use dns::{Dns, Question};
pub use gateway::{ENGINES, Gateway, PROXIES};
pub use mysql::MySql;
pub use namespace::{Namespace, condition};
pub use operator::{ADMIN_KEY, Metrics, Operator};
pub use pebble::Pebble;
pub use pgbouncer::PgBouncer;
pub use ports::{free_address, free_port};
pub use process::{Launch, Process, binary, part, pointsman, repository, scratch_dir, use_binary};
pub use serde_json::{Value, json};
pub use stack::{SYSTEM_NAMESPACE, Stack, StackBuilder, private_slot};
pub use wait::{eventually, eventually_within};

use std::sync::{
    LazyLock,
    atomic::{AtomicUsize, Ordering},
};

use tokio::runtime::Runtime;

/// Each test has its own runtime, so what tests share runs here.
pub fn background() -> &'static Runtime {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
    &RUNTIME
}

/// `prefix` and a number that no other caller gets.
pub fn unique(prefix: &str) -> String {
    static NEXT: AtomicUsize = AtomicUsize::new(1);
    format!("{prefix}{}", NEXT.fetch_add(1, Ordering::Relaxed))
}

/// Lets this process make TLS clients. Every part of the harness calls it for itself.
pub fn install_crypto() {
    let _ = pointsman::internal::provider().install_default();
}
