//! Reads manifests as kubectl does, and refuses what the API server would.

mod collection;
mod document;
mod envelope;
mod files;
mod finding;
mod limits;
mod object_set;
mod origin;
mod proposal;
mod scalar;
mod slips;
mod source;
mod syntax;
mod verdicts;
mod yaml;

pub use collection::{Manifests, compile_yaml, name_of};
pub use document::{Document, Reader, Unreadable};
pub use envelope::namespace;
pub use files::find as find_files;
pub use finding::{Finding, Severity};
pub use object_set::{ObjectSet, is_true, secret_data};
pub use origin::Origin;
pub use proposal::{SecretOutline, bears_on_routing};
pub use verdicts::{adds_a_problem, findings, sort};

#[cfg(test)]
pub mod tests;
