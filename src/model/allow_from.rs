//! An object's consent to being named from other namespaces.

use super::Name;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AllowFrom(Vec<Name>);

impl AllowFrom {
    /// Lists namespaces, or is `*`.
    pub const ANNOTATION: &str = "pointsman.dev/allow-from";

    pub fn parse(annotation: Option<&str>) -> Self {
        Self(
            annotation
                .iter()
                .flat_map(|list| list.split(','))
                .map(|name| name.trim().into())
                .collect(),
        )
    }

    pub fn allows(&self, namespace: &str) -> bool {
        self.0
            .iter()
            .any(|allowed| **allowed == *namespace || &**allowed == "*")
    }
}
