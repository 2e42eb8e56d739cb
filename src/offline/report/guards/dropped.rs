//! A guard that requests lose, and how that is told.

use crate::model::{BoundPlugin, ObjectKey};
use crate::offline::report::place::Place;
use crate::offline::report::{Visible, describe, plugins};

/// A guard that some requests no longer pass as it was.
#[derive(Clone, Debug, PartialEq)]
pub struct DroppedGuard {
    pub loss: Loss,
    /// The route that guarded them.
    pub before: Place,
    /// The route that serves them afterwards.
    pub after: Place,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Loss {
    Plugin(BoundPlugin),
    /// The same object's guard.
    PluginChanged {
        step: BoundPlugin,
        how: plugins::PluginChange,
    },
    QueryAllowlist,
    QueryAllowlistChanged,
    /// A snippet or an annotation responded to some of them in place of the backend.
    Refusals,
    ClientCa,
    ClientCaOptional,
    ClientCaChanged,
    /// A credential may be used for more, or for other things.
    CredentialUse,
    /// They were refused in place of a guard that could not run.
    Closure,
    /// The comparison was cut short.
    Undecided,
}

impl DroppedGuard {
    /// Whether the guard is still there, with another config, script or CA.
    pub fn is_change(&self) -> bool {
        matches!(
            self.loss,
            Loss::PluginChanged { .. }
                | Loss::QueryAllowlistChanged
                | Loss::ClientCaChanged
                | Loss::CredentialUse
        )
    }

    /// Whether the reader may know of these requests.
    pub fn concerns(&self, visible: Visible<'_>) -> bool {
        visible(self.before.tenant())
    }

    /// The object that names the guard.
    pub fn declared_by(&self) -> &ObjectKey {
        match &self.loss {
            Loss::Plugin(step) | Loss::PluginChanged { step, .. } => &step.declared_by,
            _ => &self.before.object,
        }
    }

    /// Such as `shop.example.com/admin`.
    pub fn requests(&self, visible: Visible<'_>) -> String {
        self.before.describe(&self.after, visible)
    }

    /// What becomes of them.
    pub fn sentence(&self, visible: Visible<'_>) -> String {
        let what = match &self.loss {
            Loss::Plugin(step) => format!("loses {}", plugins::name(step, visible)),
            Loss::PluginChanged { step, how } => {
                format!("{} {}", plugins::name(step, visible), how.describe(visible))
            }
            Loss::QueryAllowlist => "loses its query allowlist".into(),
            Loss::QueryAllowlistChanged => "has a changed query allowlist".into(),
            Loss::Refusals => "loses a snippet or annotation that kept some callers out".into(),
            Loss::ClientCa => "no longer asks for client certificates".into(),
            Loss::ClientCaOptional => "no longer needs a client certificate".into(),
            Loss::ClientCaChanged => "takes client certificates from other CAs".into(),
            Loss::CredentialUse => "has other limits on the use of its credential".into(),
            Loss::Closure => "was closed, and opens with fewer guards than it named".into(),
            Loss::Undecided => {
                return "may lose a guard, as there are too many routes and conditions to compare"
                    .into();
            }
        };
        if self.before.object == self.after.object {
            return what;
        }
        format!(
            "{what}, as its requests go to {}",
            describe::object(&self.after.object, visible)
        )
    }
}
