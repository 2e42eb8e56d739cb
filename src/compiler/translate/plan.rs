//! One rule on one host, whichever controller's it was.

use std::sync::Arc;

use serde_json::{Map, Value, json};

use super::coverage::Coverage;
use super::guard_headers::BEFORE_GUARDS;
use super::rewrite::Rewrite;
use crate::compiler::validate::{Port, list, strings};
use crate::model::{Host, Name, Pattern, Protocols, changeable_header, to_json};

/// The bytes that a plan is taken to cost besides its text.
const PLAN_BYTES: usize = 640;
/// With more, a Route refuses either those to set or those to remove.
const MAX_HEADER_CHANGES: usize = 64;

/// An object that is translated.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Source {
    /// Its place among the objects, oldest first.
    pub seniority: usize,
    pub kind: &'static str,
    pub namespace: Name,
    pub name: Name,
}

/// What follows from something that cannot be carried over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    /// The route works without it.
    Detail,
    /// A rule has no route at all.
    Rule,
    /// Another object has the same match, and keeps it.
    Conflict,
    /// The route would do something else, so it is not served.
    Behaviour,
    /// Likewise, and its requests must not reach another route either.
    Guard,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Note {
    pub loss: Loss,
    /// In the source.
    pub field: String,
    pub message: String,
}

impl Note {
    pub fn new(loss: Loss, field: impl Into<String>, message: impl Into<String>) -> Self {
        Self {
            loss,
            field: field.into(),
            message: message.into(),
        }
    }
}

/// A backend, which becomes an Upstream.
#[derive(Clone, Debug, PartialEq)]
pub struct Backend {
    /// A suggested name for the Upstream.
    pub name: String,
    /// Its weight in a split, or its percentage as a mirror.
    pub share: u64,
    pub spec: Value,
}

impl Backend {
    pub fn service(name: &str, port: &Port) -> Self {
        let (written, text) = match port {
            Port::Number(number) => (json!(number), number.to_string()),
            Port::Name(name) => (json!(name), name.to_string()),
        };
        let spec = json!({"endpoints": [{"service": name, "port": written}]});
        Self {
            name: format!("{name}-{text}"),
            share: 1,
            spec,
        }
    }
}

#[derive(Clone)]
pub struct Plan {
    pub source: Arc<Source>,
    /// The field of the source object that it comes from.
    pub field: String,
    pub host: Host,
    /// Narrows [`Host::any`]. Such a plan is served only on the hosts that others name.
    pub host_pattern: Option<Pattern>,
    pub coverage: Coverage,
    /// The Route's `methods`, `headers` and `query`.
    pub conditions: Map<String, Value>,
    /// Of the source's rules that match a request, the highest took it.
    pub rank: Rank,
    /// Traefik goes by rank alone, so a rule for many hosts can come before one for a single host.
    pub is_traefiks: bool,
    /// It only responds with 503, for requests that this object guarded.
    pub closed_for: Option<Arc<Source>>,
    /// A guarded rule lost the same match to it, so those requests must not reach a less specific route either.
    pub displaces_a_guard: bool,
    pub protocols: Protocols,
    /// The source left its paths on plain HTTP to other rules, where a Route redirects them.
    pub is_only_secure: bool,
    pub certificate: Option<String>,
    /// It asks for TLS, and names no Secret.
    pub wants_issuer: bool,
    pub client_ca: Option<Value>,
    /// It only sends plain HTTP to HTTPS.
    pub redirects: bool,
    /// A Middleware has set the request's Host.
    pub is_host_replaced: bool,
    pub rewrite: Rewrite,
    pub backends: Vec<Backend>,
    pub mirrors: Vec<Backend>,
    /// The Route's optional fields.
    pub blocks: Map<String, Value>,
    pub guards: Vec<Value>,
    /// The request headers that change before any guard runs, in their usual capitals. An empty value removes one.
    pub headers_before_guards: Map<String, Value>,
    /// The source controller never passed on a client's own, so a backend may believe them.
    pub overwritten_headers: &'static [&'static str],
    pub notes: Vec<Note>,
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
            conditions: Map::new(),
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
            blocks: Map::new(),
            guards: Vec::new(),
            headers_before_guards: Map::new(),
            overwritten_headers: &[],
            notes: Vec::new(),
        }
    }

    /// A plan with the same match, which responds with 503 in the namespace of `neighbour`.
    pub(super) fn closed_beside(&self, neighbour: &Self) -> Self {
        let Self {
            coverage,
            conditions,
            rank,
            is_traefiks,
            ..
        } = self.clone();
        Self {
            coverage,
            conditions,
            rank,
            is_traefiks,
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
        self.notes.push(Note::new(loss, field, why));
    }

    /// As [`Self::lose`], for what has no field of its own.
    pub(super) fn lose_here(&mut self, loss: Loss, why: impl Into<String>) {
        self.notes.push(Note::new(loss, self.field.clone(), why));
    }

    /// Whether it does what its rule did.
    pub fn is_served(&self) -> bool {
        self.closed_for.is_none() && self.notes.iter().all(|note| note.loss == Loss::Detail)
    }

    pub fn is_guarded(&self) -> bool {
        !self.guards.is_empty()
            || self.client_ca.is_some()
            || self.closed_for.is_some()
            || self.displaces_a_guard
            || ["rateLimit", "maxRequestBody"]
                .iter()
                .any(|limit| self.blocks.contains_key(*limit))
            || self.notes.iter().any(|note| note.loss == Loss::Guard)
    }

    /// Roughly what a copy of it costs.
    pub(super) fn bytes(&self) -> usize {
        let backends = Vec::from_iter(
            self.backends
                .iter()
                .chain(&self.mirrors)
                .map(|backend| &backend.spec),
        );
        let notes: usize = self
            .notes
            .iter()
            .map(|note| note.field.len() + note.message.len())
            .sum();
        PLAN_BYTES
            + notes
            + to_json(&(&self.conditions, &self.blocks, &self.guards, backends)).len()
    }

    pub(super) fn answers_itself(&self) -> bool {
        self.blocks.contains_key("redirect") || self.blocks.contains_key("respond")
    }

    pub(super) fn cover(&mut self, coverage: Result<Coverage, Coverage>, written: &str) {
        self.coverage = coverage.unwrap_or_else(|near| {
            let why =
                format!("the path {written:?} is too long, or is an expression that RE2 does not take; rewrite it");
            self.lose_here(Loss::Behaviour, why);
            near
        });
    }

    pub(super) fn set_block(&mut self, name: &str, value: Value) {
        self.blocks.insert(name.into(), without_nulls(value));
    }

    /// `list` is `headers` or `query`.
    pub(super) fn require(&mut self, list_name: &str, item: Value) {
        let items = self.conditions.entry(list_name).or_insert(Value::Null);
        *items = list(items).iter().cloned().chain([item]).collect();
    }

    pub(super) fn guard(&mut self, name: &str, config: Value) {
        self.guards
            .push(json!({"ref": name, "config": without_nulls(config)}));
    }

    /// `side` is `request`, `response` or [`BEFORE_GUARDS`]. An empty value removes the header. A later change replaces
    /// an earlier one.
    pub(super) fn change_header(&mut self, side: &str, name: &str, value: &str) {
        if side == BEFORE_GUARDS {
            if let Ok(usual) = changeable_header(name)
                && self.headers_before_guards.len() <= MAX_HEADER_CHANGES
            {
                self.headers_before_guards.insert(usual, value.into());
            }
            return self.change_header("request", name, value);
        }
        let changes = &mut self.blocks.entry("headers").or_insert(Value::Null)[side];
        if changes["set"].as_object().map_or(0, Map::len) + list(&changes["remove"]).len()
            > MAX_HEADER_CHANGES
        {
            return;
        }
        let is_other = |known: &str| !known.eq_ignore_ascii_case(name);
        let mut set = changes["set"].as_object().cloned().unwrap_or_default();
        let mut remove: Vec<_> = strings(&changes["remove"])
            .filter(|it| is_other(it))
            .map(Value::from)
            .collect();
        set.retain(|known, _| is_other(known));
        if value.is_empty() {
            remove.push(name.into());
        } else {
            set.insert(name.into(), value.into());
        }
        let set = (!set.is_empty()).then_some(set);
        let remove = (!remove.is_empty()).then_some(remove);
        *changes = without_nulls(json!({"set": set, "remove": remove}));
    }

    /// Browsers never honoured credentials with `*`, nor cached a preflight response for more than a day.
    pub(super) fn set_cors(&mut self, mut cors: Value, credentials: bool, max_age: Option<i64>) {
        let credentials =
            credentials && strings(&cors["allowedOrigins"]).all(|origin| origin != "*");
        cors["allowCredentials"] = credentials.into();
        cors["maxAge"] = max_age.map(|seconds| seconds.clamp(0, 86_400)).into();
        self.set_block("cors", cors);
    }

    /// Every request goes to `location`, as it stands.
    pub(super) fn redirect_to(&mut self, status: u64, location: &str) {
        self.set_block("respond", json!({"status": status}));
        self.change_header("response", "Location", location);
    }

    /// The request's path and query follow `base`. Says whether that is a URL that can be written so.
    pub(super) fn redirect_below(&mut self, status: u64, base: &str) -> bool {
        let Some(url) = url::Url::parse(base)
            .ok()
            .filter(|url| url.query().is_none() && url.has_host())
        else {
            return false;
        };
        let redirect = json!({"scheme": url.scheme(), "host": url.host_str(), "port": url.port(), "status": status});
        self.set_block("redirect", redirect);
        let add = url.path().trim_end_matches('/').to_owned();
        self.rewrite = if add.is_empty() {
            Rewrite::Keep
        } else {
            Rewrite::Prefix {
                strip: String::new(),
                add,
            }
        };
        true
    }
}

pub fn without_nulls(mut value: Value) -> Value {
    if let Some(map) = value.as_object_mut() {
        map.retain(|_, field| !field.is_null());
    }
    value
}
