//! What happens to a request once its route is chosen. Lookup reports this, and each renderer translates it.

use std::sync::Arc;

use serde::Serialize;

use super::{
    Backend, BasePath, Binding, FixedResponse, Handling, HeaderChanges, Name, ObjectKey, PathPrefix,
};
use super::{
    PathTemplate, Pattern, Phase, RateLimit, Redirect, Refusal, RequestTarget, ResponsePolicy,
    Sharing,
};

/// A plugin to run. Its Secrets are those of `declared_by`'s namespace.
#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    pub declared_by: ObjectKey,
    /// How far below the root of the tenant tree it was first bound.
    pub depth: usize,
    pub sharing: Sharing,
    pub binding: Binding,
}

/// A rate limit. All who inherit it count against `declared_by`'s buckets.
#[derive(Clone, Debug, PartialEq)]
pub struct Limit {
    pub declared_by: ObjectKey,
    pub limit: RateLimit,
}

/// The work that the agent does for a request.
#[derive(Clone, Debug, PartialEq)]
pub struct Check {
    pub route: ObjectKey,
    /// The caller's namespace for egress, else the route's.
    pub tenant: Name,
    pub query_allowlist: Option<Vec<String>>,
    pub limits: Vec<Limit>,
    /// In the order in which they run.
    pub steps: Vec<Step>,
    /// The request headers that descendants set beside a credential, which its owner's enforced guards must judge too.
    pub borrowers_headers: Option<Box<HeaderChanges>>,
    pub extras: Option<Box<Extras>>,
}

/// What the agent does besides checking.
#[derive(Clone, Debug, PartialEq)]
pub struct Extras {
    pub handling: Handling,
    /// The route's prefix as clients send it.
    pub prefix: PathPrefix,
    /// The path template, and the pattern whose groups it uses.
    pub replace_path: Option<(PathTemplate, Option<Pattern>)>,
    pub mirrors: Vec<Mirror>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Mirror {
    pub percent: u32,
    pub per_million: u32,
    pub forward: Arc<Forward>,
}

/// Where a request is sent, and how it changes on the way.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct Target {
    pub backend: Arc<Backend>,
    /// Taken off the path.
    pub strip: PathPrefix,
    /// Then put in front of it.
    pub add: BasePath,
    /// Plugins do not see these changes, and theirs win.
    pub request_headers: HeaderChanges,
    pub response: ResponsePolicy,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Forward {
    pub upstream: Option<ObjectKey>,
    pub target: Target,
    /// If there is a check, the proxy hands the request to its agent, which relays it.
    pub check: Option<Arc<Check>>,
}

/// A response that the route gives itself, for requests that pass the check.
#[derive(Clone, Debug, PartialEq)]
pub struct Reply {
    pub kind: ReplyKind,
    pub check: Arc<Check>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum ReplyKind {
    Redirect(Arc<Redirect>),
    Respond(Arc<FixedResponse>),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Forward(Arc<Forward>),
    /// One of these, by weight. Each forwards or refuses.
    Split(Arc<[(u32, Action)]>),
    Reply(Arc<Reply>),
    /// A 308 to the same host, path and query, over HTTPS.
    RedirectToHttps,
    Refuse(Refusal),
}

impl Action {
    pub fn forward(&self) -> Option<&Arc<Forward>> {
        if let Self::Forward(forward) = self {
            Some(forward)
        } else {
            None
        }
    }

    pub fn check(&self) -> Option<&Arc<Check>> {
        match self {
            Self::Forward(forward) => forward.check.as_ref(),
            Self::Reply(reply) => Some(&reply.check),
            Self::Split(_) | Self::RedirectToHttps | Self::Refuse(_) => None,
        }
    }

    /// Whether a guard judges its requests. A refusal counts, as it may stand in for one.
    pub fn is_guarded(&self) -> bool {
        let has_guard = |check: &Arc<Check>| {
            check.query_allowlist.is_some()
                || check.steps.iter().any(|step| step.binding.may_guard())
        };
        self.legs()
            .any(|leg| matches!(leg, Self::Refuse(_)) || leg.check().is_some_and(has_guard))
    }

    pub fn needs_agent(&self) -> bool {
        matches!(self, Self::Split(_)) || self.check().is_some()
    }

    /// Itself, or the shares of a split.
    pub fn legs(&self) -> impl Iterator<Item = &Self> {
        let (only, shares) = if let Self::Split(shares) = self {
            (None, &shares[..])
        } else {
            (Some(self), &[][..])
        };
        only.into_iter()
            .chain(shares.iter().map(|(_, action)| action))
    }

    /// Every forward by which it may send a request or a mirrored copy.
    pub fn forwards(&self) -> impl Iterator<Item = &Arc<Forward>> {
        let own = self.legs().filter_map(Self::forward);
        own.flat_map(|forward| {
            [forward]
                .into_iter()
                .chain(forward.mirrors().iter().map(|mirror| &mirror.forward))
        })
    }
}

impl Forward {
    pub fn extras(&self) -> Option<&Extras> {
        self.check.as_ref()?.extras.as_deref()
    }

    pub fn handling(&self) -> Option<&Handling> {
        Some(&self.extras()?.handling)
    }

    pub fn mirrors(&self) -> &[Mirror] {
        self.extras().map_or(&[], |extras| &extras.mirrors)
    }

    /// The path and query that the backend gets.
    pub fn rewrite(&self, method: &str, target: &RequestTarget) -> Result<String, Refusal> {
        let Target { strip, add, .. } = &self.target;
        let Some(check) = &self.check else {
            return Ok(target.rewritten(strip, add));
        };
        check.screen(method, target)?;
        let escaped = check
            .query_allowlist
            .is_some()
            .then(|| target.with_escaped_semicolons());
        let target = escaped.as_ref().unwrap_or(target);
        Ok(
            match self
                .extras()
                .and_then(|extras| extras.replace_path.as_ref())
            {
                Some((template, pattern)) => template
                    .apply(pattern.as_ref(), &target.below(strip))?
                    .rewritten(&PathPrefix::default(), add),
                None => target.rewritten(strip, add),
            },
        )
    }
}

impl Check {
    /// What it refuses from the request line alone.
    pub(super) fn screen(&self, method: &str, target: &RequestTarget) -> Result<(), Refusal> {
        if self
            .query_allowlist
            .as_ref()
            .is_some_and(|allowed| !target.has_only_parameters(allowed))
        {
            return Err(Refusal::QueryNotAllowed);
        }
        // TRACE would echo the credential back to the caller.
        let adds_credential = self
            .steps
            .last()
            .is_some_and(|step| step.binding.phase == Phase::Auth);
        if adds_credential
            && ["TRACE", "TRACK"]
                .iter()
                .any(|echo| method.eq_ignore_ascii_case(echo))
        {
            return Err(Refusal::MethodNotAllowed);
        }
        Ok(())
    }
}
