//! One Route to be, whichever controller's it was.

use serde_json::{Map, Value, json};

use super::Original;
use crate::model::{Host, PathPrefix, Protocols};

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

#[derive(Clone)]
pub struct Plan<'a> {
    pub original: &'a Original,
    /// Where in the original it stands.
    pub field: String,
    pub hosts: Vec<Host>,
    pub path: PathPrefix,
    /// The path as written, if only that matches.
    pub exact: Option<String>,
    /// If `path` only comes near the original, the text in lower case that all its matches start with.
    pub loose_start: Option<String>,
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
            loose_start: None,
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

    pub fn set_path(&mut self, path: &str, exact: bool) {
        match PathPrefix::parse(path) {
            Ok(prefix) => (self.path, self.exact) = (prefix, exact.then(|| path.to_owned())),
            Err(_) => self.approximate_path(path),
        }
    }

    /// Takes the whole segments that every match of `pattern` starts with.
    pub fn approximate_path(&mut self, pattern: &str) {
        let start = pattern.trim_start_matches('^');
        let end = start.find(|c: char| !c.is_alphanumeric() && !"/-_~".contains(c)).unwrap_or(start.len());
        let (plain, rest) = start.split_at(end);
        // A quantifier makes the character before it optional, and a bar outside brackets offers another start.
        let plain = match plain.char_indices().last() {
            _ if rest.contains("|/") || rest.contains("|^") => "",
            Some((last, _)) if rest.starts_with(['?', '*', '{']) => &plain[..last],
            _ => plain,
        };
        let mut shorter = std::iter::successors(Some(plain), |path| Some(path.rsplit_once('/')?.0)).skip(1);
        self.path = shorter.find_map(|path| PathPrefix::parse(path).ok()).unwrap_or_default();
        self.loose_start = Some(plain.to_lowercase());
        self.lose_here(
            Loss::Behaviour,
            format!("the path {pattern:?} is not whole plain segments; the nearest prefix is {}", self.path),
        );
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
