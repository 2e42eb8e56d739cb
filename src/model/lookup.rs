//! The specification of routing. `explain` prints it, and a test holds both proxies to it.

use std::sync::Arc;

use super::precedence::Ranked;
use super::{
    ACME_CHALLENGE_PATH, Action, ClientCa, Details, FilterChain, Filters, FixedResponse, Forward,
    Host, Location, Name, ObjectKey, PathMatch, PathPrefix, Refusal, ReplyKind, Request,
    RequestHead, RequestTarget, Return, Returned, Route, Rule, SignInStep, Table, Variables,
    VirtualHost, Weighted, bare_host, find_filter, is_preflight,
};

/// What a load balancer in front may ask for. The proxy answers 200 by itself.
pub const HEALTH_PATH: &str = "/healthz";
/// The hosts on which it does, as a regular expression: addresses, which balancers send and no route can have, and the
/// gateway's own name.
pub const HEALTH_HOSTS: &str = r"^([0-9.]+|.*:.*|pointsman\.invalid)$";

/// What becomes of one request. Where there is a filter chain, the request must pass that first.
#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Forward {
        forward: Arc<Forward>,
        /// The path and query that the backend gets.
        target: String,
    },
    /// One of these, by weight.
    Split(Vec<Weighted<Outcome>>),
    Redirect {
        chain: Arc<FilterChain>,
        status: u16,
        location: Location,
    },
    Respond {
        chain: Arc<FilterChain>,
        response: Arc<FixedResponse>,
    },
    /// One of the chain's guards responds. No backend gets the request.
    SignIn {
        chain: Arc<FilterChain>,
        step: SignInStep,
    },
    /// A 308 to this path and query, on the same host over HTTPS.
    RedirectToHttps {
        target: String,
    },
    /// The gateway responds to a CORS preflight itself.
    Preflight,
    /// The agent answers an ACME challenge.
    Challenge,
    /// The proxy answers a load balancer's health check.
    Healthy,
    Refuse(Refusal),
}

#[derive(Clone, Debug)]
pub struct Lookup {
    pub outcome: Outcome,
    /// The object that decided, if any did.
    pub object: Option<ObjectKey>,
    /// The other routes on that host or alias, and why each lost.
    pub lost: Vec<(ObjectKey, String)>,
}

/// A [`Lookup`] without the explanations, which is quick enough for each request.
pub struct Decision<'a> {
    pub outcome: Outcome,
    pub object: Option<&'a ObjectKey>,
    /// The matching rule, on ingress.
    pub rule: Option<&'a Rule>,
    /// The response headers and CORS of the matching rule, on ingress.
    pub response: Option<&'a Filters>,
    /// What the routes were matched against, unless the request was decided before matching.
    pub target: Option<RequestTarget>,
}

impl From<Outcome> for Decision<'_> {
    fn from(outcome: Outcome) -> Self {
        Self {
            outcome,
            object: None,
            rule: None,
            response: None,
            target: None,
        }
    }
}

impl Table {
    pub fn lookup(&self, request: &Request) -> Lookup {
        let Decision {
            outcome,
            object,
            target,
            rule: _,
            response: _,
        } = self.decide(request);
        let lost = target.map(|target| match &request.caller {
            Some(caller) => self.egress_losers(caller, request.head(&target)),
            None => self.ingress_losers(&request.host, request.head(&target)),
        });
        Lookup {
            outcome,
            object: object.cloned(),
            lost: lost.unwrap_or_default(),
        }
    }

    pub fn decide(&self, request: &Request) -> Decision<'_> {
        if is_health_check(request) {
            return Outcome::Healthy.into();
        }
        if self.gateway.unpublished {
            return Outcome::Refuse(Refusal::Unpublished).into();
        }
        let decided =
            RequestTarget::parse(&request.target).and_then(|target| match &request.caller {
                Some(caller) => self.decide_egress(caller, request, target),
                None => self.decide_ingress(request, target),
            });
        decided.unwrap_or_else(|refusal| Outcome::Refuse(refusal).into())
    }

    /// The route that takes an egress call, and what it does. It leaves the query to the check.
    pub fn egress(&self, caller: &Name, head: RequestHead<'_>) -> Option<(&ObjectKey, Action)> {
        let candidates = self.match_egress(caller, head)?;
        Some((candidates.matching.first()?.0, candidates.action?))
    }

    /// Whether the agent answers ACME challenges on this virtual host.
    pub fn takes_challenges(&self, virtual_host: &VirtualHost) -> bool {
        virtual_host.wants_certificate && self.gateway.acme_thumbprint.is_some()
    }

    /// The CAs of the clients of the host in a Host header.
    pub fn client_ca(&self, host: &str) -> Option<&ClientCa> {
        let virtual_host = self.virtual_hosts().get(&*bare_host(host))?;
        virtual_host.client_ca.as_deref()
    }

    /// The host or wildcard that serves a Host header.
    pub fn virtual_host_name(&self, host: &str) -> Option<&Host> {
        self.serving(host).map(|(name, _)| name)
    }

    /// The virtual host that serves a Host header, which may be a wildcard.
    pub fn virtual_host_for(&self, host: &str) -> Option<&Arc<VirtualHost>> {
        self.serving(host).map(|(_, virtual_host)| virtual_host)
    }

    fn serving(&self, host: &str) -> Option<(&Host, &Arc<VirtualHost>)> {
        let host = bare_host(host);
        let own = self.virtual_hosts().get_key_value(&*host);
        own.or_else(|| self.nearest_wildcard(&host))
    }

    fn nearest_wildcard(&self, host: &str) -> Option<(&Host, &Arc<VirtualHost>)> {
        let find = |name: &str| self.virtual_hosts().get_key_value(name);
        let deeper = || match self.scope() {
            Some(_) => Host::wildcards_over(host)
                .find_map(|name| find(&name).filter(|(_, virtual_host)| virtual_host.any_depth)),
            None => find("*"),
        };
        Host::wildcard_over(host)
            .and_then(|wildcard| find(wildcard.as_str()))
            .or_else(deeper)
    }

    fn decide_ingress(
        &self,
        request: &Request,
        target: RequestTarget,
    ) -> Result<Decision<'_>, Refusal> {
        let virtual_host = self
            .virtual_host_for(&request.host)
            .ok_or(Refusal::RouteNotFound)?;
        let head = request.head(&target);
        let first_to_take = |target: &RequestTarget| match &virtual_host.index {
            Some(index) => index.first(target, |place| {
                takes(&virtual_host.rules[place], request.head(target))
            }),
            None => virtual_host
                .rules
                .iter()
                .position(|rule| takes(rule, request.head(target))),
        };
        let place = first_to_take(&target);
        let normalized = target.normalized();
        let winner = place.map(|place| &virtual_host.rules[place]);
        if winner.is_some_and(|rule| rule.route.matcher.conditions.are_undecided_for(&target)) {
            return Err(Refusal::InvalidPath);
        }
        let solver = winner.filter(|rule| rule.solves_challenges());
        if self.takes_challenges(virtual_host)
            && target.path.starts_with(ACME_CHALLENGE_PATH)
            && solver.is_none()
        {
            return Ok(Outcome::Challenge.into());
        }
        if normalized
            .as_ref()
            .is_some_and(|normalized| first_to_take(normalized) != place)
        {
            return Err(Refusal::InvalidPath);
        }
        if target.has_parameters() && virtual_host.guards_some_paths() {
            let is_guarded = |place: Option<usize>| {
                place.is_some_and(|place| virtual_host.rules[place].is_guarded())
            };
            let mut others = target
                .other_readings()
                .ok_or(Refusal::InvalidPath)?
                .into_iter()
                .map(|it| first_to_take(&it));
            if others.any(|other| other != place && (is_guarded(other) || is_guarded(place))) {
                return Err(Refusal::InvalidPath);
            }
        }

        let sign_in = virtual_host
            .sign_in_paths
            .as_ref()
            .and_then(|paths| paths.find(&virtual_host.rules, place, &target, &request.headers));
        let winner = sign_in.as_ref().map(|found| found.rule).or(winner);
        let exception = winner
            .and_then(|rule| rule.protocols.exception())
            .filter(|exception| exception.secure == request.secure);
        let response = if exception.is_none() {
            winner.map(Rule::response)
        } else {
            None
        };
        // An ACME server has no client certificate to show when it fetches a challenge.
        let is_solved = !request.secure
            && solver.is_some_and(|rule| rule.owner.route_traits().solves_past_client_ca);
        let refusal = match &virtual_host.client_ca {
            Some(authority) if exception.is_none() && !is_solved => {
                let is_lacking = !authority.optional && !request.has_certificate;
                authority
                    .fault
                    .or(is_lacking.then_some(Refusal::ClientCertificateRequired))
            }
            _ => None,
        };
        let outcome = if let Some(refusal) = refusal {
            let emulated = winner.filter(|_| refusal == Refusal::ClientCertificateRequired);
            emulated
                .and_then(|rule| rule.without_certificate(request, &target))
                .unwrap_or(Outcome::Refuse(refusal))
        } else if response.is_some_and(|it| it.cors().is_some())
            && is_preflight(head.method, &request.headers)
        {
            Outcome::Preflight
        } else if let Some(found) = sign_in.filter(|_| exception.is_none()) {
            Outcome::SignIn {
                chain: found.chain.clone(),
                step: found.step,
            }
        } else if let Some(returned) = winner
            .filter(|_| exception.is_none())
            .and_then(|rule| rule.returned(request, &target))
        {
            returned
        } else {
            outcome(
                exception
                    .as_ref()
                    .map(|exception| &exception.action)
                    .or(winner.map(|rule| &rule.action)),
                request,
                &target,
            )
        };
        Ok(Decision {
            outcome,
            object: winner.map(|rule| &rule.owner),
            rule: winner,
            response,
            target: Some(target),
        })
    }

    fn decide_egress(
        &self,
        caller: &Name,
        request: &Request,
        target: RequestTarget,
    ) -> Result<Decision<'_>, Refusal> {
        let (object, action) = self.egress(caller, request.head(&target)).unzip();
        let other_reading = |other| {
            self.egress(caller, request.head(&other))
                .map(|(key, _)| key)
        };
        if target
            .normalized()
            .is_some_and(|other| other_reading(other) != object)
        {
            return Err(Refusal::InvalidPath);
        }
        if target.has_parameters() {
            let is_guarded =
                |action: &Option<Action>| action.as_ref().is_some_and(Action::is_guarded);
            for other in target.other_readings().ok_or(Refusal::InvalidPath)? {
                let (other_object, other_action) =
                    self.egress(caller, request.head(&other)).unzip();
                if other_object != object && (is_guarded(&action) || is_guarded(&other_action)) {
                    return Err(Refusal::InvalidPath);
                }
            }
        }
        Ok(Decision {
            outcome: outcome(action.as_ref(), request, &target),
            object,
            rule: None,
            response: None,
            target: Some(target),
        })
    }

    fn ingress_losers(&self, host: &str, head: RequestHead<'_>) -> Vec<(ObjectKey, String)> {
        let host = bare_host(host);
        let exact = self.virtual_hosts().get_key_value(&*host);
        let wildcard = self.nearest_wildcard(&host);
        let rules = exact
            .or(wildcard)
            .map_or(&[][..], |(_, virtual_host)| &virtual_host.rules);
        let winner = rules.iter().find(|rule| takes(rule, head));
        let others = rules
            .iter()
            .filter(|rule| winner.is_none_or(|winner| winner.owner != rule.owner));
        let why_lost = |rule: &Rule| {
            let beaten_by = if takes(rule, head) { winner } else { None };
            match beaten_by {
                Some(winner) if winner.stands_in() => {
                    "it matches too, but a guard that is not in force closes this path".into()
                }
                Some(winner) => rule.ranked().why_after(winner.ranked(), 0),
                None => rule
                    .route
                    .matcher
                    .mismatch(head)
                    .map(|why| why.to_string())
                    .unwrap_or_default(),
            }
        };
        let mut lost: Vec<_> = others
            .map(|rule| (rule.owner.clone(), why_lost(rule)))
            .collect();
        let hidden = exact
            .and(wildcard)
            .into_iter()
            .flat_map(|(_, virtual_host)| &virtual_host.rules);
        let hidden = hidden.filter(|rule| winner.is_none_or(|winner| winner.owner != rule.owner));
        lost.extend(hidden.map(|rule| {
            (
                rule.owner.clone(),
                "its host is a wildcard, and an exact host comes first".into(),
            )
        }));
        // An EnvironmentBackend can have several rules.
        let mut named = std::collections::HashSet::new();
        lost.retain(|(key, _)| named.insert(key.clone()));
        lost
    }

    fn egress_losers(&self, caller: &Name, head: RequestHead<'_>) -> Vec<(ObjectKey, String)> {
        let mut lost = Vec::new();
        let Some(candidates) = self.match_egress(caller, head) else {
            return lost;
        };
        let Some((_, rest)) = head.target.split_alias() else {
            return lost;
        };
        if let Some(((winner_key, winner), beaten)) = candidates.matching.split_first() {
            lost.extend(beaten.iter().map(|(key, route)| {
                let distance = usize::from(key.namespace != winner_key.namespace);
                let why = ranked(key, route).why_after(ranked(winner_key, winner), distance);
                ((*key).clone(), why)
            }));
        }
        let below_alias = RequestHead {
            target: &rest,
            ..head
        };
        let others = candidates.others.iter();
        lost.extend(others.filter_map(|(key, route)| {
            Some((
                (*key).clone(),
                route.matcher.mismatch(below_alias)?.to_string(),
            ))
        }));
        lost
    }
}

impl VirtualHost {
    /// Whether it has a guard, and the path has a say in which rule takes a request.
    pub fn guards_some_paths(&self) -> bool {
        self.rules.iter().any(Rule::is_guarded) && !self.rules.iter().all(Rule::takes_every_path)
    }
}

impl Rule {
    /// What its emulation responds with in place of the backend, if anything.
    fn returned(&self, request: &Request, target: &RequestTarget) -> Option<Outcome> {
        let emulation = find_filter!(self.route.filters, Emulation)?;
        self.first_return(&emulation.returns, request, target)
    }

    /// A client that lacks a certificate is sent to HTTPS, or gets the emulation's refusal.
    fn without_certificate(&self, request: &Request, target: &RequestTarget) -> Option<Outcome> {
        let emulation = find_filter!(self.route.filters, Emulation)?;
        let returns = if request.secure {
            Vec::from_iter(emulation.without_certificate.clone())
        } else {
            emulation
                .returns
                .iter()
                .filter(|it| it.leads_to_https())
                .cloned()
                .collect()
        };
        self.first_return(&returns, request, target)
    }

    fn first_return(
        &self,
        returns: &[Return],
        request: &Request,
        target: &RequestTarget,
    ) -> Option<Outcome> {
        let chain = self.action.legs().find_map(Action::chain)?;
        let variables = Variables::of(request, target);
        // A policy's response takes the place of all others.
        let mut returns = returns
            .iter()
            .filter(|it| chain.responder.is_none() || it.leads_to_https());
        returns.find_map(|one| {
            let chain = || Arc::new(chain.with_guards_of(one.asked_first));
            Some(match one.respond(&variables).transpose()? {
                Err(refusal) => Outcome::Refuse(refusal),
                Ok(Returned::ToHttps { target }) => Outcome::RedirectToHttps { target },
                Ok(Returned::Redirect(location)) => Outcome::Redirect {
                    chain: chain(),
                    status: one.status,
                    location,
                },
                Ok(Returned::Response(response)) => Outcome::Respond {
                    chain: chain(),
                    response: Arc::new(response),
                },
            })
        })
    }

    pub fn takes_every_path(&self) -> bool {
        self.route.matcher.path == PathMatch::default()
            && self.route.matcher.conditions.path_regex.is_none()
    }
}

impl Request {
    /// Adds what a Gateway says of a request that has come to this port.
    pub fn note_listener(&mut self, port: u16) {
        let scheme = if self.secure { "https" } else { "http" };
        self.headers.insert(super::PORT_HEADER, port.into());
        self.headers
            .insert(super::PROTO_HEADER, http::HeaderValue::from_static(scheme));
    }

    fn head<'a>(&'a self, target: &'a RequestTarget) -> RequestHead<'a> {
        RequestHead {
            method: &self.method,
            target,
            details: Details::Sent(&self.headers),
        }
    }
}

/// Egress routes all have one precedence, so their guards do not count.
fn ranked<'a>(key: &ObjectKey, route: &'a Route) -> Ranked<'a> {
    Ranked {
        precedence: key.precedence(),
        matcher: &route.matcher,
        is_guarded: false,
    }
}

fn takes(rule: &Rule, head: RequestHead<'_>) -> bool {
    rule.matchers().any(|matcher| matcher.matches(head))
}

fn is_health_check(request: &Request) -> bool {
    let name = request
        .host
        .rsplit_once(':')
        .map_or(&*request.host, |(name, _)| name);
    let is_address = name.contains(':')
        || (!name.is_empty() && name.bytes().all(|byte| b"0123456789.".contains(&byte)));
    let path = || PathMatch {
        prefix: PathPrefix::from_checked(HEALTH_PATH),
        exact: true,
        trailing_slash: false,
    };
    request.caller.is_none()
        && (is_address || name == super::GATEWAY_DOMAIN)
        && RequestTarget::parse(&request.target).is_ok_and(|target| target.matches(&path()))
}

fn outcome(action: Option<&Action>, request: &Request, target: &RequestTarget) -> Outcome {
    let outcome = match action.unwrap_or(&Action::Refuse(Refusal::RouteNotFound)) {
        Action::Forward(forward) if !forward.allows_namespace(request.caller.as_deref()) => {
            Err(Refusal::Forbidden)
        }
        Action::Forward(forward) => {
            forward
                .rewrite(&request.method, target)
                .map(|target| Outcome::Forward {
                    target,
                    forward: forward.clone(),
                })
        }
        Action::Split(legs) => {
            let of_leg = |leg: &Weighted<Action>| Weighted {
                weight: leg.weight,
                value: outcome(Some(&leg.value), request, target),
            };
            Ok(Outcome::Split(legs.iter().map(of_leg).collect()))
        }
        Action::Reply(reply) => reply
            .chain
            .check_request_line(&request.method, target)
            .map(|()| {
                let chain = reply.chain.clone();
                match &reply.kind {
                    ReplyKind::Redirect(redirect) => Outcome::Redirect {
                        chain,
                        status: redirect.status,
                        location: redirect.location(request, target),
                    },
                    ReplyKind::Respond(response) => Outcome::Respond {
                        chain,
                        response: response.clone(),
                    },
                }
            }),
        Action::RedirectToHttps => Ok(Outcome::RedirectToHttps {
            target: target.to_string(),
        }),
        Action::Refuse(refusal) => Err(*refusal),
    };
    outcome.unwrap_or_else(Outcome::Refuse)
}
