//! The specification of routing. `explain` prints it, and a test holds both proxies to it.

use std::sync::Arc;

use super::{ACME_CHALLENGE_PATH, Action, Forward, Host, Name, ObjectKey, Refusal, Request, RequestTarget, Response};
use super::{PathMatch, PathPrefix, Route, Rule, Site, Table};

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
        match (self.admit(&request.target), &request.caller) {
            (Err(refusal), _) => Answer::Refuse(refusal).into(),
            (Ok(target), Some(caller)) => self.lookup_egress(caller, request, &target),
            (Ok(target), None) => self.lookup_ingress(request, &target),
        }
    }

    /// The egress part of [`Self::lookup`] without the explanations, for the agent. It leaves the query to the check.
    pub fn egress(&self, caller: &Name, method: &str, target: &str) -> Result<Arc<Forward>, Refusal> {
        match self.match_egress(caller, method, &self.admit(target)?).and_then(|candidates| candidates.action) {
            Some(Action::Forward(forward)) => Ok(forward),
            Some(Action::Refuse(refusal)) => Err(refusal),
            None => Err(Refusal::RouteNotFound),
        }
    }

    fn admit(&self, target: &str) -> Result<RequestTarget, Refusal> {
        if self.gateway.unpublished { Err(Refusal::Unpublished) } else { RequestTarget::parse(target) }
    }

    /// Whether the agent answers ACME challenges on this site.
    pub fn takes_challenges(&self, site: &Site) -> bool {
        site.wants_certificate && self.gateway.acme_thumbprint.is_some()
    }

    fn lookup_ingress(&self, request: &Request, target: &RequestTarget) -> Lookup {
        let host = request.host.rsplit_once(':').map_or(&*request.host, |(name, _)| name).to_ascii_lowercase();
        let host = host.strip_suffix('.').unwrap_or(&host);
        let exact = self.sites().get(host);
        let wildcard = Host::wildcard_over(host).and_then(|wildcard| self.sites().get(wildcard.as_str()));
        let Some(site) = exact.or(wildcard) else { return Answer::Refuse(Refusal::RouteNotFound).into() };
        if self.takes_challenges(site) && target.path.starts_with(ACME_CHALLENGE_PATH) {
            return Answer::Challenge.into();
        }

        let preflight_for = request.preflight_for.as_deref().filter(|_| request.method == "OPTIONS");
        let miss = |rule: &Rule| {
            let method = preflight_for.filter(|method| rule.answers_preflights() && rule.route.matcher.allows(method));
            why_not(&rule.route, method.unwrap_or(&request.method), target)
        };
        let winner = site.rules.iter().find(|rule| miss(rule).is_none());
        let others = site.rules.iter().filter(|rule| winner.is_none_or(|winner| winner.owner != rule.owner));
        let mut lost: Vec<_> = others
            .map(|rule| {
                let beaten = || winner.map(|winner| why_beaten(&rule.route, &winner.route, false)).unwrap_or_default();
                (rule.owner.clone(), miss(rule).unwrap_or_else(beaten))
            })
            .collect();
        let hidden = exact.and(wildcard).into_iter().flat_map(|site| &site.rules);
        lost.extend(
            hidden.map(|rule| (rule.owner.clone(), "its host is a wildcard, and an exact host comes first".into())),
        );

        let answer = match winner.map(|rule| (rule, rule.response(request.secure))) {
            None => Answer::Refuse(Refusal::RouteNotFound),
            Some((_, Response::Refuse(refusal))) => Answer::Refuse(refusal),
            Some((_, Response::Redirect)) => {
                Answer::Redirect { target: target.rewritten(&Default::default(), &Default::default()) }
            }
            Some((rule, Response::Forward(_))) if preflight_for.is_some() && rule.answers_preflights() => {
                Answer::Preflight
            }
            Some((_, Response::Forward(forward))) => forwarded(forward, &request.method, target),
        };
        Lookup { answer, object: winner.map(|rule| rule.owner.clone()), lost }
    }

    fn lookup_egress(&self, caller: &Name, request: &Request, target: &RequestTarget) -> Lookup {
        let (Some(candidates), Some((_, rest))) =
            (self.match_egress(caller, &request.method, target), target.split_alias())
        else {
            return Answer::Refuse(Refusal::RouteNotFound).into();
        };
        let mut lost = Vec::new();
        if let Some(((winner_key, winner), beaten)) = candidates.matching.split_first() {
            lost.extend(beaten.iter().map(|(key, route)| {
                ((*key).clone(), why_beaten(route, winner, key.namespace != winner_key.namespace))
            }));
        }
        lost.extend(
            candidates
                .others
                .iter()
                .filter_map(|(key, route)| Some(((*key).clone(), why_not(route, &request.method, &rest)?))),
        );
        let answer = match &candidates.action {
            Some(Action::Forward(forward)) => forwarded(forward, &request.method, target),
            Some(Action::Refuse(refusal)) => Answer::Refuse(*refusal),
            None => Answer::Refuse(Refusal::RouteNotFound),
        };
        Lookup { answer, object: candidates.matching.first().map(|(key, _)| (*key).clone()), lost }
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

fn forwarded(forward: &Arc<Forward>, method: &str, target: &RequestTarget) -> Answer {
    match forward.check.as_ref().map_or(Ok(()), |check| check.screen(method, target)) {
        Ok(()) => Answer::Forward {
            forward: forward.clone(),
            target: target.rewritten(&forward.target.strip, &forward.target.add),
        },
        Err(refusal) => Answer::Refuse(refusal),
    }
}

fn why_not(route: &Route, method: &str, target: &RequestTarget) -> Option<String> {
    let path = &route.matcher.path;
    if !target.matches(path) {
        Some(if path.exact {
            format!("the path is not exactly {path}")
        } else {
            format!("the path is not under {path}")
        })
    } else if !route.matcher.allows(method) {
        Some(format!("it takes only {}", route.matcher.methods.join(", ")))
    } else {
        None
    }
}

fn why_beaten(loser: &Route, winner: &Route, farther: bool) -> String {
    let (lost, won) = (&loser.matcher, &winner.matcher);
    if lost.path.length() < won.path.length() {
        format!("its prefix {} is shorter than {}", lost.path, won.path)
    } else if farther {
        "a nearer namespace has the same prefix".into()
    } else if lost.priority < won.priority {
        format!("its priority {} is lower than {}", lost.priority, won.priority)
    } else {
        "another route on the same path takes this preflight first".into()
    }
}
