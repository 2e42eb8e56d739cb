//! Built-in plugins, config checks and the script sandbox.

mod builtin;
mod cache;
mod call;
mod concurrency;
mod consumer;
mod context;
mod duration;
mod enforced;
mod failure_log;
pub mod outbound;
mod pace;
mod proofs;
mod runtime;
mod schema;
mod script;
mod workers;

pub use builtin::{
    BUILTINS, SecretFault, ValueFacts, allows_address, builtin_phase, check_builtin,
};
pub use call::{Call, Changes, Denial, credentials, joined};
pub use concurrency::{ConcurrencyLimit, Hashed, SingleFlight, hashed};
pub use duration::parse_duration;
pub use failure_log::FailureLog;
pub use pace::{TREE_FACTOR, TenantPace};
pub use proofs::Proofs;
pub use runtime::Runtime;
pub use schema::ConfigSchema;
pub use script::check_script;

#[cfg(test)]
pub mod testing;
#[cfg(test)]
pub use call::GuardConsumer;
