//! References to Traefik's objects.

use crate::api::foreign::traefik::Reference;
use crate::compiler::translate::annotations::items;

/// Completes a sentence that starts with an option which is not known.
pub const UNKNOWN_GUARD: &str =
    "may keep callers out, and cannot be carried over; bind a guard that does the same";

/// A Middleware to apply.
#[derive(Clone)]
pub struct MiddlewareRef {
    pub reference: Reference,
    /// Where the rule or Ingress names it.
    pub field: String,
}

impl MiddlewareRef {
    /// Those that an annotation lists.
    pub fn list(names: &str, field: &str) -> Vec<Self> {
        items(names)
            .map(|name| Self {
                reference: by_name(name),
                field: field.into(),
            })
            .collect()
    }
}

/// As an annotation names an object. Without a provider, the name is looked for among the Ingress
/// provider's own, which has none.
pub fn by_name(name: &str) -> Reference {
    let name = if name.contains('@') {
        name.into()
    } else {
        format!("{name}@kubernetes")
    };
    Reference {
        name: Some(name),
        namespace: None,
    }
}
