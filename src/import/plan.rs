//! One Route to be, whichever controller's it was.

use serde_json::{Map, Value, json};

use super::Original;
use super::coverage::{Coverage, nearest_prefix};
use crate::model::{Host, PathPrefix, Pattern, Protocols};

/// What follows from something that cannot be carried over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    /// The route works without it.
    Detail,
    /// The route would do something else, so it is written disabled.
    Behaviour,
    /// Likewise, and its requests must not reach another route either.
    Guard,
}

/// How the original compared a path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PathKind {
    Exact,
    Segments,
    /// Any path that starts with the text.
    Text,
}

#[derive(Clone)]
pub struct Plan<'a> {
    pub original: &'a Original,
    /// Where in the original it stands.
    pub field: String,
    pub hosts: Vec<Host>,
    pub path: PathPrefix,
    /// The path as written, if only that matches.
    pub exact: Option<String>,
    /// The Route's `pathRegex`.
    pub pattern: Option<String>,
    pub coverage: Coverage,
    /// Of the original rules that match a request, the highest took it.
    pub rank: i64,
    /// Traefik goes by rank alone, so a rule for many hosts can come before one for a single host.
    pub is_traefiks: bool,
    /// What a `HostRegexp` matches, if it can be read.
    pub host_pattern: Option<Pattern>,
    /// It answers 503 for requests that this object guarded.
    pub closed_for: Option<&'a Original>,
    pub methods: Vec<String>,
    pub protocols: Protocols,
    pub certificate: Option<String>,
    /// It only sends plain HTTP to HTTPS.
    pub redirects: bool,
    /// The Upstream's spec, and a name for it.
    pub upstream: Option<(String, Value)>,
    /// The Route's optional fields.
    pub blocks: Map<String, Value>,
    pub guards: Vec<Value>,
    /// Each with its field in the original, and the reason.
    pub losses: Vec<(Loss, String, String)>,
}

impl<'a> Plan<'a> {
    pub fn new(original: &'a Original, field: String) -> Self {
        Self {
            original,
            field,
            hosts: Vec::new(),
            path: PathPrefix::default(),
            exact: None,
            pattern: None,
            coverage: Coverage::segments(&PathPrefix::default()),
            rank: 0,
            is_traefiks: false,
            host_pattern: None,
            closed_for: None,
            methods: Vec::new(),
            protocols: Protocols::Both,
            certificate: None,
            redirects: false,
            upstream: None,
            blocks: Map::new(),
            guards: Vec::new(),
            losses: Vec::new(),
        }
    }

    /// A plan with the same match and namespace, which answers 503.
    pub fn closed_for(&self, guarded: &Self) -> Self {
        let (blocks, guards, losses) = Default::default();
        let (closed_for, field) = (Some(guarded.original), guarded.field.clone());
        Self { closed_for, field, upstream: None, blocks, guards, losses, ..self.clone() }
    }

    /// The object that has `field`, and that findings are about.
    pub fn subject(&self) -> &'a Original {
        self.closed_for.unwrap_or(self.original)
    }

    pub fn lose(&mut self, loss: Loss, field: &str, why: impl Into<String>) {
        self.losses.push((loss, field.into(), why.into()));
    }

    /// As [`Self::lose`], for what has no field of its own.
    pub fn lose_here(&mut self, loss: Loss, why: impl Into<String>) {
        self.losses.push((loss, self.field.clone(), why.into()));
    }

    pub fn is_enabled(&self) -> bool {
        self.losses.iter().all(|(loss, ..)| *loss == Loss::Detail)
    }

    pub fn is_guarded(&self) -> bool {
        !self.guards.is_empty() || self.losses.iter().any(|(loss, ..)| *loss == Loss::Guard)
    }

    pub fn add_host(&mut self, name: &str) {
        match Host::parse(name) {
            Ok(host) if self.hosts.contains(&host) => {}
            Ok(host) => self.hosts.push(host),
            Err(why) => self.lose_here(Loss::Detail, format!("the host {why}")),
        }
    }

    pub fn may_match_other_hosts(&self) -> bool {
        self.is_traefiks && (self.hosts.is_empty() || self.hosts.iter().any(Host::is_wildcard))
    }

    pub fn matches_other_host(&self, host: &Host) -> bool {
        let fits = |pattern: &Pattern| pattern.matches(host.as_str().as_bytes());
        self.hosts.iter().any(|own| host.is_covered_by(own.as_str()))
            || (self.hosts.is_empty() && self.host_pattern.as_ref().is_none_or(fits))
    }

    pub fn set_path(&mut self, path: &str, kind: PathKind) {
        let Ok(prefix) = PathPrefix::parse(path) else {
            // Such as `/users/{id}` in Traefik 2, where all from the first brace on is open.
            let start = format!("^{}", path.split(['{', '|']).next().unwrap_or_default());
            self.set_expression(&start, false);
            return self.lose_path(path);
        };
        self.coverage = match kind {
            PathKind::Exact => Coverage::exact(path),
            PathKind::Segments => Coverage::segments(&prefix),
            PathKind::Text => Coverage::text_prefix(path),
        };
        (self.path, self.exact) = (prefix, (kind == PathKind::Exact).then(|| path.to_owned()));
    }

    /// Matches the paths in which `expression` is found.
    pub fn set_expression(&mut self, expression: &str, ignores_case: bool) {
        self.path = nearest_prefix(expression);
        self.coverage = Coverage::found(expression, ignores_case).unwrap_or_else(|near| {
            self.lose_path(expression);
            near
        });
        self.pattern = Some(self.coverage.regex.clone());
    }

    fn lose_path(&mut self, path: &str) {
        let why = format!("the path {path:?} is neither plain nor RE2; the nearest prefix is {}", self.path);
        self.lose_here(Loss::Behaviour, why);
    }

    pub fn set_block(&mut self, name: &str, value: Value) {
        self.blocks.insert(name.into(), without_nulls(value));
    }

    pub fn guard(&mut self, name: &str, config: Value) {
        self.guards.push(json!({"ref": name, "config": without_nulls(config)}));
    }

    /// `side` is `request` or `response`. An empty value removes the header.
    pub fn change_header(&mut self, side: &str, name: &str, value: &str) {
        let changes = &mut self.blocks.entry("headers").or_insert(Value::Null)[side];
        if value.is_empty() {
            changes["remove"] = super::list(&changes["remove"]).iter().cloned().chain([name.into()]).collect();
        } else {
            changes["set"][name] = value.into();
        }
    }

    /// Browsers never honoured credentials with `*`, nor kept an answer for more than a day.
    pub fn set_cors(&mut self, mut cors: Value, credentials: bool, max_age: Option<i64>) {
        let has_star = |field: &str| super::strings(&cors[field]).any(|item| item == "*");
        cors["allowCredentials"] = (credentials && !has_star("allowedOrigins")).into();
        cors["maxAge"] = max_age.map(|seconds| seconds.clamp(0, 86_400)).into();
        self.set_block("cors", cors);
    }

    pub fn basic_auth(&mut self, field: &str, config: Value) {
        self.guard("basic-auth", config);
        self.lose(
            Loss::Detail,
            field,
            "only bcrypt hashes are accepted; if the Secret has others, make it again with htpasswd -nB",
        );
    }

    /// A Service of the route's namespace, as an endpoint.
    pub fn endpoint(&mut self, field: &str, service: &str, port: i64, tls: bool) -> Value {
        if !tls {
            return json!({"service": service, "port": port});
        }
        let host = format!("{service}.{}.svc", self.original.namespace);
        self.lose(
            Loss::Detail,
            field,
            format!("the backend gets the Host {host}, and needs a certificate for it that the gateway trusts"),
        );
        json!({"url": format!("https://{host}:{port}")})
    }
}

pub fn without_nulls(mut value: Value) -> Value {
    if let Some(map) = value.as_object_mut() {
        map.retain(|_, field| !field.is_null());
    }
    value
}
