//! What one level of nginx's config does to a request: a server, or a location.

use super::backend::json_bytes;
use super::guard::{Guard, IpAllowlist};
use super::headers::HeaderChange;
use super::note::Loss;
use super::plan::{OwnDirectives, Plan};
use crate::model::{
    CertificateHeaders, HeaderEdit, HeaderRule, PatternRewrite, Return, Stage, Substitution,
    Template,
};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Directives {
    pub returns: Vec<Return>,
    pub rewrites: Vec<PatternRewrite>,
    /// `allow` and `deny`.
    pub access: Option<IpAllowlist>,
    /// Guards see these.
    pub input_headers: Vec<HeaderChange>,
    pub request_headers: Vec<HeaderEdit>,
    pub host: Option<Template>,
    /// `proxy_hide_header`.
    pub hidden_headers: Vec<String>,
    /// `more_set_headers`, which runs before `add_header` wherever it stands.
    pub set_headers: Vec<HeaderRule>,
    /// `add_header`.
    pub added_headers: Vec<HeaderRule>,
    pub substitutions: Vec<Substitution>,
    pub client_certificates: Option<CertificateHeaders>,
    pub without_certificate: Option<Return>,
}

impl Directives {
    pub fn guards(&self) -> bool {
        self.access.is_some() || self.returns.iter().any(|it| it.is_guard)
    }

    /// Roughly its size in a route.
    pub fn bytes(&self) -> usize {
        let input: usize = self
            .input_headers
            .iter()
            .map(|it| it.name.len() + it.value.len())
            .sum();
        let of_requests = (
            &self.returns,
            &self.rewrites,
            &self.access,
            &self.request_headers,
            &self.host,
        );
        let of_responses = (
            &self.hidden_headers,
            &self.set_headers,
            &self.added_headers,
            &self.substitutions,
        );
        input + json_bytes(&of_requests) + json_bytes(&of_responses)
    }

    /// They follow what the plan has so far.
    pub fn apply_as_location(&self, plan: &mut Plan) {
        // After an annotation's allowlist, nginx reaches no further rule.
        let has_allowlist = plan
            .guards
            .iter()
            .any(|guard| matches!(guard, Guard::IpAllowlist(list) if list.cidrs.is_some()));
        if !(has_allowlist && plan.fidelity.is_exact()) {
            self.add_access(plan);
        }
        self.hide_headers(plan);
        plan.own_directives.access |= self.access.is_some();
        plan.own_directives.hidden_headers |= !self.hidden_headers.is_empty();
        plan.own_directives.added_headers |= self
            .added_headers
            .iter()
            .any(|rule| rule.when.iter().all(|test| test.is_negated));
        self.change_request(plan);
        let emulation = &mut plan.emulation;
        emulation.returns.extend_from_slice(&self.returns);
        emulation.rewrites.extend_from_slice(&self.rewrites);
        emulation
            .substitutions
            .extend_from_slice(&self.substitutions);
        emulation
            .response_headers
            .extend_from_slice(&self.set_headers);
        plan.added_headers.extend_from_slice(&self.added_headers);
    }

    /// For a plan that has all of its location's.
    pub fn apply_as_server(&self, plan: &mut Plan) {
        // Only a class that was taken over loses what nginx did not pass down.
        let own = if plan.fidelity.is_exact() {
            plan.own_directives
        } else {
            OwnDirectives::default()
        };
        if !own.access {
            self.add_access(plan);
        }
        if !own.hidden_headers {
            self.hide_headers(plan);
        }
        self.change_request(plan);
        let of_host = |rule: &HeaderRule| HeaderRule {
            from: Stage::Host,
            ..rule.clone()
        };
        if !own.added_headers {
            plan.added_headers
                .extend(self.added_headers.iter().map(of_host));
        }
        let emulation = &mut plan.emulation;
        let place = plan
            .own_directives
            .first_rules
            .min(emulation.response_headers.len());
        emulation
            .response_headers
            .splice(place..place, self.set_headers.iter().map(of_host));
        let returns = self.returns.iter().map(|it| Return {
            stage: Stage::Host,
            ..it.clone()
        });
        emulation.returns.splice(0..0, returns);
        emulation.client_certificates = emulation.client_certificates.or(self.client_certificates);
        if emulation.without_certificate.is_none() {
            emulation
                .without_certificate
                .clone_from(&self.without_certificate);
        }
    }

    fn add_access(&self, plan: &mut Plan) {
        if let Some(list) = &self.access {
            if plan.satisfies_any {
                plan.lose_here(
                    Loss::Detail,
                    "a client must pass a snippet's allow and deny, whatever satisfy says",
                );
            }
            plan.guards.insert(0, Guard::IpAllowlist(list.clone()));
        }
    }

    fn hide_headers(&self, plan: &mut Plan) {
        if !self.hidden_headers.is_empty() {
            let edits = self
                .hidden_headers
                .iter()
                .map(|name| HeaderEdit::set_text(name, ""));
            plan.emulation
                .response_headers
                .insert(0, HeaderRule::always(edits));
            plan.own_directives.first_rules += 1;
        }
    }

    fn change_request(&self, plan: &mut Plan) {
        for change in &self.input_headers {
            plan.headers.apply(change);
        }
        if !self.request_headers.is_empty() {
            plan.emulation
                .request_headers
                .push(HeaderRule::always(self.request_headers.clone()));
        }
        if self.host.is_some() {
            plan.emulation.host.clone_from(&self.host);
        }
    }
}
