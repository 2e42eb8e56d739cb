//! Keeps the names under a verified Domain from the wildcards of other namespaces on Gateways.

use serde::{Deserialize, Serialize};

use super::{Host, Name, is_default};

/// This is a stored format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct VerifiedDomain {
    pub name: Host,
    /// The namespaces that it is granted to besides its own. `*` stands for every descendant.
    #[serde(default, skip_serializing_if = "is_default")]
    pub projects: Vec<Name>,
    /// It also does what `Entry::Reserved` does.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_reserved: bool,
}
