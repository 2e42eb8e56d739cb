//! One route on one host.

use std::{borrow::Cow, sync::Arc};

use super::{
    Action, Destination, Host, Matcher, ObjectKey, Protocols, Refusal, ResponsePolicy, Route,
};

#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub owner: ObjectKey,
    pub route: Arc<Route>,
    pub protocols: Protocols,
    pub action: Action,
    /// For an action that has no target to hold it.
    pub(super) own_response: ResponsePolicy,
    pub(super) is_guarded: bool,
    /// `route`, before its match was narrowed to fit among the host's other rules.
    pub(super) written: Arc<Route>,
    pub(super) host_rank: HostRank,
}

/// How specific the name is under which a rule takes a host's requests. The higher comes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct HostRank {
    is_exact: bool,
    length: u8,
}

impl HostRank {
    pub fn of(host: &Host) -> Self {
        Self {
            is_exact: !host.is_wildcard(),
            length: host.as_str().len().try_into().unwrap_or(u8::MAX),
        }
    }
}

impl Protocols {
    /// What becomes of the requests over HTTPS (`true`) or plain HTTP (`false`), in place of the rule's own action.
    /// A protocol that is off gets 404 from the rule itself, so that it never reaches a shorter prefix.
    pub fn exception(self) -> Option<(bool, Action)> {
        match self {
            Self::Both => None,
            Self::Redirect => Some((false, Action::RedirectToHttps)),
            Self::HttpOnly => Some((true, Action::Refuse(Refusal::RouteNotFound))),
            Self::HttpsOnly => Some((false, Action::Refuse(Refusal::RouteNotFound))),
        }
    }
}

impl Rule {
    /// Whether a guard judges its requests, or it refuses them in place of one.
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
            .cors
            .as_ref()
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

    pub fn response(&self) -> &ResponsePolicy {
        self.action
            .forward()
            .map_or(&self.own_response, |forward| &forward.target.response)
    }
}
