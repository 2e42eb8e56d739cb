//! The compiler: a snapshot and the last accepted specs in; the table and a verdict for each object out.
//! It does no I/O and reads no clock, and the order of its input does not matter.

mod bindings;
mod certificates;
mod claims;
mod clear_text;
mod closures;
mod compiled;
mod copy_on_write;
mod destinations;
mod domains;
mod endpoints;
mod gateways;
mod host_owners;
mod incremental;
mod ingresses;
mod input;
mod object;
mod output;
mod passes;
mod plugins;
mod restrict;
mod retention;
mod routes;
mod settings;
mod snapshot;
mod tenants;
pub mod translate;
mod upstreams;
pub mod validate;
mod verdict;

pub use certificates::CertificateNames;
pub use compiled::Compiled;
pub use domains::Grants;
pub use gateways::{Gateways, Workload};
pub use ingresses::IngressSettings;
pub use object::{Accepted, Memory, Object};
pub use passes::{compile, recompile};
pub use retention::Occupants;
pub use settings::Settings;
pub use snapshot::{Retained, SecretFacts, Snapshot};
pub use tenants::{Limits, Tenants};
pub use verdict::{ListenerReport, ParentReport, Problem, Reason, Report, Serving, Verdict};

use bindings::Resolver;
use input::Input;
use output::{Outcome, Output};

#[cfg(test)]
pub mod tests;
