//! What the compiler says of each object.

use std::{fmt, sync::Arc};

use super::{Object, panics};
use crate::model::{Fault, Kind, Name, ObjectKey, Refusal};

/// A condition's reason. The variant's name is the text that users see.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Reason {
    Invalid,
    Conflict,
    HostOwned,
    QuotaExceeded,
    InternalError,
    Enforced,
    CredentialScope,
    DestinationDenied,
    ServiceNotFound,
    SecretNotFound,
    UpstreamNotFound,
    PluginNotFound,
    PolicyNotFound,
    PolicyNotInForce,
    DomainNotVerified,
    InvalidCertificate,
    InvalidSecret,
    NoHosts,
    ApiRefused,
    UidReference,
    // Of Ingresses.
    Differs,
    Ignored,
    LeftOut,
    NotCarriedOver,
    // Gateway API's own.
    BackendNotFound,
    Conflicted,
    HostnameConflict,
    InvalidCACertificateKind,
    InvalidCACertificateRef,
    InvalidCertificateRef,
    InvalidClientCertificateRef,
    InvalidKind,
    InvalidParameters,
    InvalidRouteKinds,
    ListenersNotValid,
    NoMatchingListenerHostname,
    NoMatchingParent,
    NotAllowed,
    NotAllowedByListeners,
    NoValidCACertificate,
    ParentNotAccepted,
    PortUnavailable,
    ProtocolConflict,
    RefNotPermitted,
    TargetNotFound,
    UnsupportedAddress,
    UnsupportedProtocol,
    UnsupportedValue,
}

impl Reason {
    /// The reason to give a route whose Upstream, or a plugin passed to it, has this fault.
    pub(super) fn behind(refusal: Refusal) -> Self {
        match refusal {
            Refusal::ServiceNotFound => Self::ServiceNotFound,
            Refusal::SecretNotFound => Self::SecretNotFound,
            Refusal::PluginNotFound => Self::PluginNotFound,
            Refusal::InvalidCertificate => Self::InvalidCertificate,
            _ => Self::UpstreamNotFound,
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Problem {
    pub reason: Reason,
    pub fault: Fault,
    /// Work that may fix it is under way, so nobody need act yet.
    pub waiting: bool,
}

impl Problem {
    pub fn new(reason: Reason, field: impl Into<String>, message: impl Into<String>) -> Self {
        Self {
            reason,
            fault: Fault::new(field, message),
            waiting: false,
        }
    }

    pub(super) fn invalid(fault: &Fault) -> Self {
        Self {
            reason: Reason::Invalid,
            fault: fault.clone(),
            waiting: false,
        }
    }

    /// For a panic with this message.
    pub(super) fn internal(cause: &str) -> Self {
        Self::new(Reason::InternalError, "spec", panics::message(cause))
    }

    pub(super) fn all_of(object: &Object) -> Vec<Self> {
        let reason = if object.has_failed {
            Reason::InternalError
        } else {
            Reason::Invalid
        };
        let faults = object.checked.as_ref().err().into_iter().flatten();
        faults
            .map(|fault| Self {
                reason,
                ..Self::invalid(fault)
            })
            .collect()
    }
}

/// Which of an object's specs is in force.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Serving {
    #[default]
    Current,
    /// The last accepted one, of this generation.
    Previous(i64),
    /// No spec is in force, but its match responds with 503 so that requests do not fall through.
    Closed,
    Nothing,
}

impl Serving {
    pub(super) fn of(accepted: bool, in_force: Option<&Arc<Object>>) -> Self {
        match in_force {
            Some(_) if accepted => Self::Current,
            Some(earlier) => Self::Previous(earlier.generation),
            None => Self::Nothing,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Verdict {
    /// Why it is not `Accepted`.
    pub refused: Vec<Problem>,
    /// Why its references are not resolved.
    pub unresolved: Vec<Problem>,
    /// What only the offline commands report.
    pub warnings: Vec<Problem>,
    pub serving: Serving,
    pub report: Option<Box<Report>>,
}

impl Verdict {
    /// All that is wrong, without the warnings.
    pub fn problems(&self) -> impl Iterator<Item = &Problem> {
        self.refused.iter().chain(&self.unresolved)
    }

    /// Whether an Ingress is served otherwise than its controller served it.
    pub fn differs(&self) -> bool {
        self.warnings
            .iter()
            .any(|warning| warning.reason != Reason::Ignored)
    }

    pub fn is_faultless(&self) -> bool {
        self.problems().chain(&self.warnings).next().is_none() && self.serving == Serving::Current
    }
}

/// What the status of a policy or of another project's kind needs besides.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Report {
    Ingress {
        /// Its class is ours, and not taken over.
        is_own: bool,
        gateway: Option<ObjectKey>,
    },
    /// Of a Gateway or a ListenerSet.
    Listeners {
        gateway: ObjectKey,
        listeners: Vec<ListenerReport>,
    },
    Route {
        parents: Vec<ParentReport>,
        /// The BackendTLSPolicies of its Services.
        policies: Vec<ObjectKey>,
    },
    /// Of a BackendTLSPolicy, with the Gateways that use it.
    Policy(Vec<ObjectKey>),
    /// Of a TrafficPolicy.
    Targets(Vec<TargetReport>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TargetReport {
    pub target: super::validate::CheckedTarget,
    /// Why the policy is not attached to it, or only in part.
    pub problem: Option<Problem>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ListenerReport {
    pub name: Name,
    pub kinds: Vec<Kind>,
    pub refused: Option<Problem>,
    pub unresolved: Option<Problem>,
    /// If it is for HTTPS or TLS.
    pub tls_id: Option<crate::model::ListenerId>,
    /// It takes requests, once its pods have it.
    pub is_usable: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ParentReport {
    /// The reference, as JSON.
    pub written: Arc<str>,
    pub parent: ObjectKey,
    pub gateway: ObjectKey,
    /// The names of the parent's listeners that it is attached to, or why there is none.
    pub attached: Result<Vec<Name>, Problem>,
}
