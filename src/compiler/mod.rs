//! The compiler: a snapshot and the last accepted specs in; the table and a verdict for each object out.
//! It does no I/O and reads no clock, and the order of its input does not matter.

mod accepted_status;
mod bindings;
mod budget;
mod certificates;
mod changes;
mod claims;
mod clear_text;
mod closures;
mod compiled;
mod copy_on_write;
mod destinations;
mod domains;
mod endpoints;
mod failures;
mod gateways;
mod host_owners;
mod ingresses;
mod input;
mod lookups;
mod named_hosts;
mod object;
mod output;
mod overlays;
pub mod panics;
mod pass;
mod passes;
mod plugins;
mod policies;
mod quarantine;
mod restrict;
mod retention;
mod routes;
mod scope;
mod settings;
mod snapshot;
mod tenants;
pub mod translate;
mod upstreams;
pub mod validate;
mod verdict;

pub use accepted_status::status_says_accepted;
pub use budget::Usage;
pub use certificates::CertificateNames;
pub use compiled::Compiled;
pub use domains::Grants;
pub use gateways::{Gateways, USUAL_CLASSES as USUAL_GATEWAY_CLASSES, Workload};
pub use ingresses::USUAL_CLASS as USUAL_INGRESS_CLASS;
pub use object::{Accepted, Memory, Object};
pub use quarantine::{Previous, compile, recompile};
pub use retention::Occupants;
pub use settings::{IngressSettings, Settings};
pub use snapshot::{Retained, SecretFacts, Snapshot};
pub use tenants::{Limits, Tenants};
pub use verdict::{
    ListenerReport, ParentReport, Problem, Reason, Report, Serving, TargetReport, Verdict,
};

use bindings::Resolver;
use input::Input;
use output::{Outcome, Output};

#[cfg(test)]
pub mod tests;
