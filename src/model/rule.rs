//! One route on one host.

use std::{borrow::Cow, sync::Arc};

use super::precedence::{HostRank, Ranked};
use super::{Action, Destination, Filters, Matcher, ObjectKey, Protocols, Refusal, Route};

#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub owner: ObjectKey,
    pub route: Arc<Route>,
    pub protocols: Protocols,
    pub action: Action,
    /// For the responses of an action that forwards nothing itself.
    pub(super) response_filters: Filters,
    pub(super) is_guarded: bool,
    /// `route`, before its match was narrowed to fit among the host's other rules.
    pub(super) written: Arc<Route>,
    pub(super) host_rank: HostRank,
}

/// What becomes of the requests of one protocol, in place of a rule's own action.
pub struct ProtocolException {
    /// Whether it is for HTTPS, and not for plain HTTP.
    pub secure: bool,
    pub action: Action,
}

impl Protocols {
    /// A protocol that is off gets 404 from the rule itself, so that it never reaches a shorter prefix.
    pub fn exception(self) -> Option<ProtocolException> {
        let action = match self {
            Self::Both => return None,
            Self::Redirect => Action::RedirectToHttps,
            Self::HttpOnly | Self::HttpsOnly => Action::Refuse(Refusal::RouteNotFound),
        };
        Some(ProtocolException {
            secure: self == Self::HttpOnly,
            action,
        })
    }
}

impl Rule {
    pub(super) fn ranked(&self) -> Ranked<'_> {
        Ranked {
            precedence: self.owner.precedence(),
            matcher: &self.written.matcher,
            is_guarded: self.is_guarded,
        }
    }

    /// When the route was created, if it is on a Gateway.
    pub(super) fn created(&self) -> Option<i64> {
        Some(self.route.placement.as_ref()?.created)
    }

    /// Whether a guard checks its requests, or it refuses them in place of one.
    pub fn is_guarded(&self) -> bool {
        self.is_guarded
    }

    /// Whether it only refuses, in place of a guard that is not in force.
    pub fn stands_in(&self) -> bool {
        self.route.destination == Destination::Broken(Refusal::GuardNotInForce)
    }

    /// The same rule, for other requests.
    pub(super) fn matching(&self, matcher: Matcher) -> Self {
        if self.route.matcher == matcher {
            return self.clone();
        }
        Self {
            route: Arc::new(Route {
                matcher,
                ..(*self.route).clone()
            }),
            ..self.clone()
        }
    }

    /// It takes the requests that any of these matches. With CORS, those include the preflights for its methods.
    pub fn matchers(&self) -> impl Iterator<Item = Cow<'_, Matcher>> {
        let preflights = self
            .response()
            .cors()
            .and_then(|_| self.route.matcher.for_preflights());
        std::iter::once(Cow::Borrowed(&self.route.matcher)).chain(preflights.map(Cow::Owned))
    }

    /// Whether more than the method and the path decide if it takes a request.
    pub fn reads_headers_or_query(&self) -> bool {
        self.matchers().any(|matcher| {
            !matcher.conditions.headers.is_empty() || !matcher.conditions.query.is_empty()
        })
    }

    /// Whether it is for ACME challenges alone, as those of cert-manager are.
    pub fn solves_challenges(&self) -> bool {
        self.route.matcher.path.prefix.is_for_challenges()
    }

    /// The filters whose response headers and CORS apply to all of its responses.
    pub fn response(&self) -> &Filters {
        match &self.action {
            Action::Forward(forward) => forward.filters(),
            _ => &self.response_filters,
        }
    }
}
