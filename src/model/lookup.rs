//! The specification of routing. `explain` prints it, and a test holds both proxies to it.

use std::sync::Arc;

use super::{ACME_CHALLENGE_PATH, Action, Forward, Host, Name, ObjectKey, Refusal, Request, RequestTarget};
use super::{Details, PathMatch, PathPrefix, RequestHead, Rule, Site, Table, is_preflight};

/// What a load balancer in front may ask for. The proxy answers 200 by itself.
pub const HEALTH_PATH: &str = "/healthz";
/// The hosts on which it does, as a regular expression: addresses, which balancers send and no route can have, and the
/// gateway's own name.
pub const HEALTH_HOSTS: &str = r"^([0-9.]+|.*:.*|pointsman\.invalid)$";

#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    /// Sent on, if the check passes. `target` is the path and query that the backend gets.
    Forward {
        forward: Arc<Forward>,
        target: String,
    },
    /// A 308 to this path and query, on the same host over HTTPS.
    Redirect {
        target: String,
    },
    /// The gateway answers a CORS preflight itself.
    Preflight,
    /// The agent answers an ACME challenge.
    Challenge,
    /// The proxy answers a load balancer's health check.
    Healthy,
    Refuse(Refusal),
}

#[derive(Clone, Debug)]
pub struct Lookup {
    pub answer: Answer,
    /// The object that decided, if any did.
    pub object: Option<ObjectKey>,
    /// The other routes on that host or alias, and why each lost.
    pub lost: Vec<(ObjectKey, String)>,
}

impl From<Answer> for Lookup {
    fn from(answer: Answer) -> Self {
        Self { answer, object: None, lost: Vec::new() }
    }
}

impl Table {
    pub fn lookup(&self, request: &Request) -> Lookup {
        if is_health_check(request) {
            return Answer::Healthy.into();
        }
        let target = match self.admit(&request.target) {
            Ok(target) => target,
            Err(refusal) => return Answer::Refuse(refusal).into(),
        };
        let head = RequestHead { method: &request.method, target: &target, details: Details::Sent(&request.headers) };
        match &request.caller {
            Some(caller) => self.lookup_egress(caller, head),
            None => self.lookup_ingress(request, head),
        }
    }

    /// The egress part of [`Self::lookup`] without the explanations: the route that takes a call, and what it does.
    /// It leaves the query to the check.
    pub fn egress(&self, caller: &Name, head: RequestHead<'_>) -> Option<(&ObjectKey, Action)> {
        let candidates = self.match_egress(caller, head)?;
        Some((candidates.matching.first()?.0, candidates.action?))
    }

    pub fn admit(&self, target: &str) -> Result<RequestTarget, Refusal> {
        if self.gateway.unpublished { Err(Refusal::Unpublished) } else { RequestTarget::parse(target) }
    }

    /// Whether the agent answers ACME challenges on this site.
    pub fn takes_challenges(&self, site: &Site) -> bool {
        site.wants_certificate && self.gateway.acme_thumbprint.is_some()
    }

    fn lookup_ingress(&self, request: &Request, head: RequestHead<'_>) -> Lookup {
        let host = request.host.rsplit_once(':').map_or(&*request.host, |(name, _)| name).to_ascii_lowercase();
        let host = host.strip_suffix('.').unwrap_or(&host);
        let exact = self.sites().get(host);
        let wildcard = Host::wildcard_over(host).and_then(|wildcard| self.sites().get(wildcard.as_str()));
        let Some(site) = exact.or(wildcard) else { return Answer::Refuse(Refusal::RouteNotFound).into() };
        if self.takes_challenges(site) && head.target.path.starts_with(ACME_CHALLENGE_PATH) {
            return Answer::Challenge.into();
        }

        let takes = |rule: &Rule| rule.matchers().any(|matcher| matcher.matches(head));
        let winner = site.rules.iter().find(|rule| takes(rule));
        let others = site.rules.iter().filter(|rule| winner.is_none_or(|winner| winner.owner != rule.owner));
        let why_lost = |rule: &Rule| match winner.filter(|_| takes(rule)) {
            Some(winner) => rule.route.matcher.why_after(&winner.route.matcher, false),
            None => rule.route.matcher.mismatch(head).map(|why| why.to_string()).unwrap_or_default(),
        };
        let mut lost: Vec<_> = others.map(|rule| (rule.owner.clone(), why_lost(rule))).collect();
        let hidden = exact.and(wildcard).into_iter().flat_map(|site| &site.rules);
        lost.extend(
            hidden.map(|rule| (rule.owner.clone(), "its host is a wildcard, and an exact host comes first".into())),
        );

        let answer = match winner.map(|rule| (rule, rule.action_over(request.secure))) {
            Some((rule, Action::Forward(_)))
                if rule.answers_preflights() && is_preflight(head.method, &request.headers) =>
            {
                Answer::Preflight
            }
            chosen => answer(chosen.map(|(_, action)| action), head),
        };
        Lookup { answer, object: winner.map(|rule| rule.owner.clone()), lost }
    }

    fn lookup_egress(&self, caller: &Name, head: RequestHead<'_>) -> Lookup {
        let (Some(candidates), Some((_, rest))) = (self.match_egress(caller, head), head.target.split_alias()) else {
            return Answer::Refuse(Refusal::RouteNotFound).into();
        };
        let mut lost = Vec::new();
        if let Some(((winner_key, winner), beaten)) = candidates.matching.split_first() {
            lost.extend(beaten.iter().map(|(key, route)| {
                ((*key).clone(), route.matcher.why_after(&winner.matcher, key.namespace != winner_key.namespace))
            }));
        }
        let below_alias = RequestHead { target: &rest, ..head };
        let others = candidates.others.iter();
        lost.extend(
            others.filter_map(|(key, route)| Some(((*key).clone(), route.matcher.mismatch(below_alias)?.to_string()))),
        );
        let object = candidates.matching.first().map(|(key, _)| (*key).clone());
        Lookup { answer: answer(candidates.action, head), object, lost }
    }
}

impl super::Check {
    /// What the check refuses from the request line alone.
    pub fn screen(&self, method: &str, target: &RequestTarget) -> Result<(), Refusal> {
        if self.query_allowlist.as_ref().is_some_and(|allowed| !target.has_only_parameters(allowed)) {
            return Err(Refusal::QueryNotAllowed);
        }
        // TRACE would echo the credential back to the caller.
        let adds_credential = self.steps.last().is_some_and(|step| step.binding.phase == super::Phase::Auth);
        if adds_credential && ["TRACE", "TRACK"].iter().any(|echo| method.eq_ignore_ascii_case(echo)) {
            return Err(Refusal::MethodNotAllowed);
        }
        Ok(())
    }
}

fn is_health_check(request: &Request) -> bool {
    let name = request.host.rsplit_once(':').map_or(&*request.host, |(name, _)| name);
    let is_address =
        name.contains(':') || (!name.is_empty() && name.bytes().all(|byte| b"0123456789.".contains(&byte)));
    let path = || PathMatch { prefix: PathPrefix::from_checked(HEALTH_PATH), exact: true, trailing_slash: false };
    request.caller.is_none()
        && (is_address || name == super::GATEWAY_DOMAIN)
        && RequestTarget::parse(&request.target).is_ok_and(|target| target.matches(&path()))
}

fn answer(action: Option<Action>, RequestHead { method, target, .. }: RequestHead<'_>) -> Answer {
    match action.unwrap_or(Action::Refuse(Refusal::RouteNotFound)) {
        Action::Forward(forward) => match forward.check.as_ref().map_or(Ok(()), |check| check.screen(method, target)) {
            Ok(()) => Answer::Forward { target: target.rewritten(&forward.target.strip, &forward.target.add), forward },
            Err(refusal) => Answer::Refuse(refusal),
        },
        Action::RedirectToHttps => Answer::Redirect { target: target.rewritten(&<_>::default(), &<_>::default()) },
        Action::Refuse(refusal) => Answer::Refuse(refusal),
    }
}
