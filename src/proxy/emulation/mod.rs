//! Runs a route's [`Emulation`] on one request and its response.

mod change;
mod forwarding;
mod limits;
mod next_upstream;
mod substitutions;

pub use limits::PodLimits;
pub use next_upstream::Tries;

use std::sync::Arc;

use axum::body::Body;
use http::{HeaderMap, HeaderValue, Response};
use http_body_util::BodyExt;

use super::request::AdmittedRequest;
use super::state::State;
use crate::model::{
    Controller, Emulation, Filters, Forward, HeaderRule, ObjectKey, Outcome, Refusal, Request,
    RequestTarget, Stage, Statuses, Template, Test, Variables, Weighted, find_filter,
};
use crate::plugin::{Call, Denial};
use change::Change;
use limits::{Counted, Permit};
use substitutions::Prepared;

/// Of all the values that one request's variables are filled into.
const MAX_EXPANDED_BYTES: usize = 128 * 1024;

/// An emulation, with one request's variables filled in.
pub struct Emulated {
    emulation: Arc<Emulation>,
    limits: Vec<Counted>,
    forwarding: Vec<Change>,
    request_changes: Vec<Change>,
    fallback_changes: Vec<Change>,
    host: Option<String>,
    substitutions: Vec<Prepared>,
    response_changes: Vec<Change>,
    /// How far the request has come.
    stage: Stage,
    permits: Vec<Permit>,
}

/// Fills in variables, up to a total.
struct Expander<'a> {
    variables: Variables<'a>,
    bytes: usize,
}

/// Whether a backend of a split has an endpoint to send a request to.
pub fn is_ready(state: &State, leg: Option<&Weighted<Outcome>>) -> bool {
    match leg.map(|leg| &leg.value) {
        Some(Outcome::Forward { forward, .. }) => !state.endpoints(&forward.backend).is_empty(),
        _ => false,
    }
}

impl Emulated {
    /// `None` if `filters` have no emulation. `sent` has the hop-by-hop headers too.
    pub fn of(
        filters: &Filters,
        request: &Request,
        target: &RequestTarget,
        sent: &HeaderMap,
        outcome: &Outcome,
    ) -> Result<Option<Box<Self>>, Refusal> {
        let Some(emulation) = find_filter!(filters, Emulation) else {
            return Ok(None);
        };
        let variables = Variables::of(request, target);
        let mut expander = Expander {
            variables,
            bytes: 0,
        };
        let mut limits = Vec::new();
        for (position, limit) in emulation.limits.iter().enumerate() {
            let is_exempt = request
                .peer
                .address
                .is_some_and(|client| limit.exempt.iter().any(|range| range.contains(&client)));
            if !is_exempt {
                limits.push(Counted {
                    position,
                    key: expander.text(&limit.key, &[])?,
                });
            }
        }
        let mut substitutions = Vec::new();
        for written in &emulation.substitutions {
            let from = expander.text(&written.from, &[])?;
            let to = expander.text(&written.to, &[])?;
            substitutions.push(Prepared::new(written.of, from, to, &variables));
        }
        let mut forwarding = Vec::new();
        if let Some(controller) = emulation.controller {
            forwarding = forwarding::changes(controller, &variables, sent)?;
        }
        if let Some(told) = emulation.client_certificates {
            forwarding.extend(forwarding::of_certificate(told, &variables)?);
        }
        let of_fallback = emulation
            .fallback
            .as_ref()
            .map_or(&[][..], |it| &it.request_headers);
        Ok(Some(Box::new(Self {
            limits,
            forwarding,
            request_changes: expander.changes(&emulation.request_headers)?,
            fallback_changes: expander.changes(of_fallback)?,
            host: emulation
                .host
                .as_ref()
                .map(|host| expander.text(host, &[]))
                .transpose()?,
            substitutions,
            response_changes: expander.changes(&emulation.response_headers)?,
            stage: first_stage(emulation, &variables, outcome),
            permits: Vec::new(),
            emulation: emulation.clone(),
        })))
    }

    /// The backend of a split that takes the request in place of the one at `chosen`, if any does.
    pub fn fall_back(&mut self, chosen: usize, is_ready: impl Fn(usize) -> bool) -> Option<usize> {
        let position = self.emulation.fallback.as_ref()?.position;
        if is_ready(chosen) || !is_ready(position) {
            return None;
        }
        self.request_changes.append(&mut self.fallback_changes);
        Some(position)
    }

    /// For a request that is to be forwarded if its guards let it pass.
    pub fn count(&mut self, limits: &PodLimits, route: &ObjectKey) -> Result<(), Denial> {
        self.stage = Stage::Checked;
        self.permits = limits.take(route, &self.emulation.limits, &self.limits)?;
        Ok(())
    }

    /// A guard has refused the request, which so gets to no return that stands behind it.
    pub fn note_refusal(&mut self) {
        self.stage = self.stage.min(Stage::Checked);
    }

    pub fn before_guards(&self, call: &mut Call) {
        for change in &self.forwarding {
            change.apply_to_request(&mut call.headers);
        }
    }

    /// Leaves alone the headers that plugins have changed, and those that a policy enforces.
    pub fn yield_to(&mut self, call: &Call, forward: &Forward) {
        let enforced = || {
            forward
                .enforced_headers
                .iter()
                .flat_map(|changes| changes.keys())
        };
        self.request_changes.retain(|change| {
            let is_same = |name: &String| {
                name.eq_ignore_ascii_case(change.name.as_str())
                    || crate::model::poses_as(change.name.as_str(), name)
            };
            !call.changes.keys().chain(enforced()).any(is_same)
        });
    }

    pub fn after_guards(&mut self, request: &mut AdmittedRequest) {
        self.stage = Stage::Forwarded;
        for change in &self.request_changes {
            change.apply_to_request(&mut request.headers);
        }
        request.host = self.host.take().filter(|host| !host.is_empty());
    }

    /// `cookies` are those of the guards, and lose the ones that this response does not get.
    pub fn finish(
        self,
        mut response: Response<Body>,
        cookies: &mut Vec<HeaderValue>,
    ) -> Response<Body> {
        let status = response.status().as_u16();
        let headers = response.headers_mut();
        if let Some(Controller::Nginx(options)) = self.emulation.controller {
            forwarding::hide_as_nginx(options, headers);
            if !options.always_sets_cookies && !Statuses::Successful.contain(status) {
                cookies.clear();
            }
        }
        if self.stage == Stage::Forwarded {
            for substitution in &self.substitutions {
                substitution.apply(headers);
            }
        }
        // Traefik's middlewares never see the response to an upgrade.
        let is_unseen = status == 101 && self.emulation.controller == Some(Controller::Traefik);
        for change in self.response_changes.iter().filter(|_| !is_unseen) {
            let rule = &self.emulation.response_headers[change.rule];
            if rule.from <= self.stage && rule.statuses.contain(status) {
                change.apply(headers);
            }
        }
        let permits = self.permits;
        if permits.is_empty() {
            return response;
        }
        // The request counts until its response has been passed on.
        let holding = move |error| {
            let _held = &permits;
            error
        };
        response.map(|body| Body::new(body.map_err(holding)))
    }
}

/// That of the return which has decided `outcome`, if one has.
fn first_stage(emulation: &Emulation, variables: &Variables<'_>, outcome: &Outcome) -> Stage {
    if matches!(outcome, Outcome::Forward { .. } | Outcome::Split(_)) {
        return Stage::Matched;
    }
    if let Some(refusal) = &emulation.without_certificate
        && variables.secure
        && variables.peer.certificate.is_none()
    {
        return refusal.stage;
    }
    let taken = emulation
        .returns
        .iter()
        .find(|it| matches!(Test::all_hold(&it.when, variables), Ok(Some(_))));
    taken.map_or(Stage::Matched, |it| it.stage)
}

impl Expander<'_> {
    fn text(&mut self, template: &Template, groups: &[String]) -> Result<String, Refusal> {
        let variables = Variables {
            groups,
            ..self.variables
        };
        let text = template.expand(&variables).ok_or(Refusal::InvalidPath)?;
        if template.as_literal().is_none() {
            self.bytes += text.len();
        }
        if self.bytes > MAX_EXPANDED_BYTES {
            return Err(Refusal::InvalidPath);
        }
        Ok(text.into_owned())
    }

    fn changes(&mut self, rules: &[HeaderRule]) -> Result<Vec<Change>, Refusal> {
        let mut changes = Vec::new();
        for (position, rule) in rules.iter().enumerate() {
            let Some(groups) = Test::all_hold(&rule.when, &self.variables)? else {
                continue;
            };
            for edit in &rule.edits {
                let mut change = Change::set(&edit.name, &self.text(&edit.value, &groups)?)?;
                change.edit = edit.edit;
                change.rule = position;
                changes.push(change);
            }
        }
        Ok(changes)
    }
}
