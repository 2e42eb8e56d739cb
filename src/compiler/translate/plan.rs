//! One rule on one host, whichever controller's it was.

use std::sync::Arc;

use super::backend::{Backend, json_bytes};
use super::budget;
use super::conditions::Conditions;
use super::coverage::Coverage;
use super::fidelity::Fidelity;
use super::guard::Guard;
use super::headers::{Headers, Side};
use super::note::{Loss, Note, Source};
use super::options::{Options, Response, plain_redirect};
use super::rewrite::Rewrite;
use crate::api;
use crate::compiler::validate::{CheckedUpstream, PluginUse};
use crate::model::{Cost, Emulation, Filters, HeaderRule, Host, Name, Pattern, Protocols};

/// The bytes that a plan is taken to cost besides its text.
const PLAN_BYTES: usize = 640;
/// Each item of a long list can have a fault of its own.
const MAX_NOTES: usize = 32;

#[derive(Clone)]
pub struct Plan {
    pub source: Arc<Source>,
    /// The field of the source object that it comes from.
    pub field: String,
    pub host: Host,
    /// Narrows [`Host::any`]. Such a plan is served only on the hosts that others name.
    pub host_pattern: Option<Pattern>,
    pub coverage: Coverage,
    /// `coverage` has more paths than the rule had, as its expression cannot be matched.
    pub is_widened: bool,
    pub conditions: Conditions,
    pub fidelity: Fidelity,
    /// No rule names its path, so it gives way in silence to another with the same match.
    pub is_implied: bool,
    /// Of the source's rules that match a request, the highest took it.
    pub rank: Rank,
    /// Traefik goes by rank alone, so a rule for many hosts can come before one for a single host.
    pub is_traefiks: bool,
    /// It only responds with 503, for requests that this object guarded.
    pub closed_for: Option<Arc<Source>>,
    /// A guarded rule lost the same match to it, so those requests must not reach a less specific
    /// route either.
    pub displaces_a_guard: bool,
    pub protocols: Protocols,
    /// The source left its paths on plain HTTP to other rules, where a Route redirects them.
    pub is_only_secure: bool,
    pub certificate: Option<String>,
    /// It asks for TLS, and names no Secret.
    pub wants_issuer: bool,
    pub client_ca: Option<ClientCa>,
    /// It only sends plain HTTP to HTTPS.
    pub redirects: bool,
    /// A Middleware has set the request's Host.
    pub is_host_replaced: bool,
    pub rewrite: Rewrite,
    pub backends: Vec<Backend>,
    pub mirrors: Vec<Backend>,
    pub options: Options,
    pub headers: Headers,
    pub guards: Vec<Guard>,
    /// nginx's `satisfy any`.
    pub satisfies_any: bool,
    pub emulation: Emulation,
    /// They follow the emulation's other rules for responses, once it has them all.
    pub added_headers: Vec<HeaderRule>,
    pub own_directives: OwnDirectives,
    /// The source controller never passed on a client's own, so a backend may believe them.
    pub overwritten_headers: &'static [&'static str],
    pub annotations: super::annotation_fields::AnnotationFields,
    pub notes: Vec<Note>,
    /// A plan is not served until it has been checked.
    pub checked: Option<Arc<CheckedPlan>>,
}

#[derive(Clone, PartialEq)]
pub struct ClientCa {
    pub spec: api::ClientCa,
    /// That of its Secret, if it is not the plan's.
    pub namespace: Option<Name>,
}

/// An nginx location that has a directive of these kinds takes none of that kind from its server.
#[derive(Clone, Copy, Default)]
pub struct OwnDirectives {
    pub access: bool,
    pub added_headers: bool,
    pub hidden_headers: bool,
    /// How many of its rules for responses come before those of its server.
    pub first_rules: usize,
}

/// The checked values of all that is the same wherever a plan has a route.
#[derive(Default)]
pub struct CheckedPlan {
    /// Those that hold for the gateway's own responses too.
    pub filters: Filters,
    /// Those that have no effect without a backend.
    pub backend_filters: Filters,
    pub plugins: PluginUse,
    pub backends: Vec<CheckedBackend>,
    pub mirrors: Vec<CheckedBackend>,
}

pub struct CheckedBackend {
    pub upstream: CheckedUpstream,
    /// Its weight in a split, or its percentage as a mirror.
    pub share: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    pub priority: i64,
    /// nginx tries expressions of one length in the reverse order of their text.
    pub text: String,
    /// Among the plans that one rule is split into.
    pub part: usize,
}

impl Plan {
    pub fn new(source: &Arc<Source>, field: String, host: Host) -> Self {
        Self {
            source: source.clone(),
            field,
            host,
            host_pattern: None,
            coverage: Coverage::everything(),
            is_widened: false,
            conditions: Conditions::default(),
            fidelity: Fidelity::default(),
            is_implied: false,
            rank: Rank::default(),
            is_traefiks: false,
            closed_for: None,
            displaces_a_guard: false,
            protocols: Protocols::Both,
            is_only_secure: false,
            certificate: None,
            wants_issuer: false,
            client_ca: None,
            redirects: false,
            is_host_replaced: false,
            rewrite: Rewrite::Keep,
            backends: Vec::new(),
            mirrors: Vec::new(),
            options: Options::default(),
            headers: Headers::default(),
            guards: Vec::new(),
            satisfies_any: false,
            emulation: Emulation::default(),
            added_headers: Vec::new(),
            own_directives: OwnDirectives::default(),
            overwritten_headers: &[],
            annotations: Default::default(),
            notes: Vec::new(),
            checked: None,
        }
    }

    /// A plan with the same match, which responds with 503 in the namespace of `neighbour`.
    pub(super) fn closed_beside(&self, neighbour: &Self) -> Self {
        Self {
            coverage: self.coverage.clone(),
            conditions: self.conditions.clone(),
            rank: self.rank.clone(),
            is_traefiks: self.is_traefiks,
            closed_for: Some(self.source.clone()),
            ..Self::new(
                &neighbour.source,
                self.field.clone(),
                neighbour.host.clone(),
            )
        }
    }

    /// The object that has `field`, and that notes are about.
    pub fn subject(&self) -> &Arc<Source> {
        self.closed_for.as_ref().unwrap_or(&self.source)
    }

    pub(super) fn lose(&mut self, loss: Loss, field: &str, why: impl Into<String>) {
        self.note(Note::new(loss, field, why));
    }

    /// As [`Self::lose`], for what has no field of its own.
    pub(super) fn lose_here(&mut self, loss: Loss, why: impl Into<String>) {
        self.note(Note::new(loss, self.field.clone(), why));
    }

    /// As [`Self::lose`], for a field of what the plan becomes.
    pub(super) fn lose_for(&mut self, loss: Loss, own_field: &str, why: String) {
        match self.annotations.source_of(own_field) {
            Some(annotation) => self.lose(loss, &annotation, why),
            None => self.lose_here(loss, why),
        }
    }

    pub(super) fn note(&mut self, note: Note) {
        add_note(&mut self.notes, note);
    }

    /// Whether it does what its rule did.
    pub fn is_served(&self) -> bool {
        self.closed_for.is_none() && self.notes.iter().all(|note| note.loss <= Loss::Detail)
    }

    /// Whether its rule asked anything of its callers, whether or not that can be carried over.
    pub(super) fn has_guard(&self) -> bool {
        !self.guards.is_empty()
            || self.emulation.is_guard()
            || self.notes.iter().any(|note| note.loss >= Loss::Guard)
    }

    /// Whether its requests must not reach another route. This is wider than a finished route's
    /// `has_guard`, as it also counts limits and the guards that were lost on the way.
    pub fn is_guarded(&self) -> bool {
        self.has_guard()
            || self.client_ca.is_some()
            || self.closed_for.is_some()
            || self.displaces_a_guard
            || self.options.rate_limit.is_some()
            || !self.emulation.limits.is_empty()
            || self.options.max_request_body.is_some()
    }

    /// Of making a copy of it, checking that, and making its route.
    pub(super) fn cost(&self) -> Cost {
        let names = [
            self.certificate.as_ref(),
            self.client_ca.as_ref().map(|ca| &ca.spec.secret_name),
        ];
        let bytes = self.bytes() - PLAN_BYTES
            + names.into_iter().flatten().map(String::len).sum::<usize>()
            + self.rank.text.len()
            + self.rewrite.bytes();
        let items = self.guards.iter().map(Guard::items).sum::<usize>()
            + self.options.items()
            + self.headers.items();
        let mut pattern_bytes = self.conditions.pattern_bytes();
        pattern_bytes += self
            .emulation
            .patterns()
            .map(|it| it.source().len())
            .sum::<usize>();
        if self.coverage.is_wider {
            pattern_bytes += self.coverage.regex.len();
        }
        budget::PLAN
            + budget::GUARD * self.guards.len()
            + Cost::of_bytes(bytes)
            + budget::ITEM * items
            + budget::PATTERN_BYTE * pattern_bytes
    }

    /// Roughly the size of its Route and Upstreams.
    pub(super) fn bytes(&self) -> usize {
        let backends = self.backends.iter().chain(&self.mirrors);
        let notes = self
            .notes
            .iter()
            .map(|note| note.field.len() + note.message.len());
        PLAN_BYTES
            + notes.sum::<usize>()
            + backends.map(Backend::bytes).sum::<usize>()
            + self.conditions.bytes()
            + self.options.bytes()
            + json_bytes(&(&self.emulation, &self.added_headers))
            + json_bytes(&(&self.headers.request, &self.headers.response, &self.guards))
    }

    pub(super) fn responds_itself(&self) -> bool {
        self.options.response.is_some()
    }

    pub(super) fn has_same_filters(&self, other: &Self) -> bool {
        self.options == other.options
            && self.headers.has_same_effect(&other.headers)
            && self.guards == other.guards
    }

    /// Whether a request that either gets fares the same.
    pub(super) fn has_same_effect(&self, other: &Self) -> bool {
        self.backends == other.backends
            && self.has_same_filters(other)
            && self.emulation == other.emulation
            && self.rewrite == other.rewrite
            && self.is_served() == other.is_served()
    }

    pub(super) fn cover(&mut self, coverage: Result<Coverage, Coverage>, written: &str) {
        self.is_widened = coverage.is_err();
        self.coverage = coverage.unwrap_or_else(|near| {
            let why = format!("the path {written:?} is too long, or is an expression that RE2 does not take; rewrite it");
            self.lose_here(Loss::Behaviour, why);
            near
        });
        if self.coverage.looks_ahead && self.fidelity == Fidelity::Fields {
            self.is_widened = true;
            self.lose_here(Loss::Behaviour, format!("the path {written:?} has a look-ahead, which a Route cannot have; serve the Ingress as it stands"));
        }
    }

    /// Plain HTTP is sent to HTTPS.
    pub(super) fn require_https(&mut self) {
        if self.protocols == Protocols::HttpOnly {
            self.redirects = true;
        } else {
            self.protocols = Protocols::Redirect;
        }
    }

    /// Every request goes to `location`, as it stands.
    pub(super) fn redirect_to(&mut self, status: i64, location: &str) {
        self.options.response = Some(Response::Status(status));
        self.headers.change(Side::Response, "Location", location);
    }

    /// The request's path and query follow `base`. Says whether that is a URL of such a form.
    pub(super) fn redirect_below(&mut self, status: i64, base: &str) -> bool {
        let Ok(url) = url::Url::parse(base) else {
            return false;
        };
        if url.query().is_some() || !url.has_host() {
            return false;
        }
        let scheme = match url.scheme() {
            "http" => api::Scheme::Http,
            "https" => api::Scheme::Https,
            other => {
                let why =
                    format!("a Route cannot redirect to the scheme {other:?}; use http or https");
                self.lose_here(Loss::Behaviour, why);
                return true;
            }
        };
        self.options.response = Some(Response::Redirect(api::Redirect {
            scheme: Some(scheme),
            host: url.host_str().map(String::from),
            port: url.port().map(i64::from),
            status,
            ..plain_redirect()
        }));
        self.rewrite = match url.path().trim_end_matches('/') {
            "" => Rewrite::Keep,
            add => Rewrite::Prefix {
                strip: String::new(),
                add: add.into(),
            },
        };
        true
    }
}

/// Past the limit, a note is kept only if it tells of a graver loss than all the others.
pub(super) fn add_note(notes: &mut Vec<Note>, note: Note) {
    if notes.len() < MAX_NOTES || notes.iter().all(|known| known.loss < note.loss) {
        notes.push(note);
    }
}
