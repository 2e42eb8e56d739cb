//! One route on one host.

use std::{borrow::Cow, sync::Arc};

use super::{Action, Matcher, ObjectKey, Protocols, Refusal, ResponsePolicy, Route};

#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub owner: ObjectKey,
    pub route: Arc<Route>,
    pub protocols: Protocols,
    pub action: Action,
    /// For an action that has no target to hold it.
    pub(super) own_response: ResponsePolicy,
    pub(super) is_guarded: bool,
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

    /// It takes the requests that any of these matches. With CORS, those include the preflights for its methods.
    pub fn matchers(&self) -> impl Iterator<Item = Cow<'_, Matcher>> {
        let preflights = self.response().cors.as_ref().and_then(|_| self.route.matcher.for_preflights());
        std::iter::once(Cow::Borrowed(&self.route.matcher)).chain(preflights.map(Cow::Owned))
    }

    /// Whether more than the method and the path decide if it takes a request.
    pub fn reads_headers_or_query(&self) -> bool {
        self.matchers().any(|matcher| !matcher.conditions.headers.is_empty() || !matcher.conditions.query.is_empty())
    }

    /// Whether it is for ACME challenges alone, as those of cert-manager are.
    pub fn solves_challenges(&self) -> bool {
        self.route.matcher.path.prefix.is_for_challenges()
    }

    pub fn response(&self) -> &ResponsePolicy {
        self.action.forward().map_or(&self.own_response, |forward| &forward.target.response)
    }
}
