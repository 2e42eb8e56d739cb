//! The cases of tests/fixtures/exchanges, and the objects that they stand for.
//!
//! In their texts, `<host>` is the case's host, `<ns>` its namespace and `<case>` the name of its first Ingress.
//! `<auth>` and `<mirror>` are the addresses of those servers.

use std::collections::{BTreeMap, BTreeSet};

use base64::prelude::*;
use pointsman::internal::yaml;
use serde::{Deserialize, Serialize};

use super::script::Script;
use super::source::Source;
use crate::harness::*;
use crate::ingress::ingress;

pub type Texts = BTreeMap<String, String>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Suite {
    pub rounds: Vec<Round>,
    pub cases: BTreeMap<String, Case>,
}

/// One run of the source controller, with the settings that hold for its whole class.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Round {
    pub name: String,
    /// ingress-nginx's ConfigMap.
    #[serde(default)]
    pub config: Texts,
    /// Every request comes from a load balancer that both sides trust.
    #[serde(default)]
    pub behind_balancer: bool,
    #[serde(default)]
    pub default_certificate: bool,
    /// For the operator and for `check`.
    #[serde(default)]
    pub flags: Vec<String>,
    /// With none, it has all that are not `onlyWhereNamed`.
    #[serde(default)]
    pub cases: Vec<String>,
    /// Facts that the source controller must show in some exchange, lest the settings do nothing.
    #[serde(default)]
    pub shows: Vec<String>,
}

/// The Ingresses of one host.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
pub struct Case {
    pub annotations: Texts,
    /// Each is `TYPE PATH SERVER`. With none, it is `Prefix / web`. The server `empty` has no pods.
    pub paths: Vec<String>,
    pub default_backend: Option<String>,
    pub tls: Tls,
    /// Specs, which the Ingress names in this order.
    pub middlewares: Vec<Value>,
    /// Those of each of its Services.
    pub service_annotations: Texts,
    /// Younger Ingresses on the same host.
    pub neighbours: Vec<Neighbour>,
    pub objects: Vec<Value>,

    /// What its random requests often have.
    pub hosts: Vec<String>,
    pub targets: Vec<String>,
    pub headers: Vec<String>,
    /// They are played first, in this order.
    pub scripts: Vec<Script>,
    /// It gets no random requests, as what it does depends on time or on earlier requests.
    pub only_scripts: bool,
    pub only_where_named: bool,
    pub mirrors: bool,
    /// Facts that the source controller must show in some exchange. With none, a request must reach `web`.
    pub shows: Vec<String>,
    /// The report must not call it the same, and nothing is compared.
    pub differs: bool,
    /// It was drawn, so the report may say anything of it.
    pub is_mixed: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Neighbour {
    pub annotations: Texts,
    pub paths: Vec<String>,
}

/// What the Ingress has in `spec.tls`.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Tls {
    #[default]
    Nothing,
    Secret,
    NoSecret,
    MissingSecret,
    /// The Secret covers the host, but `hosts` names another.
    OtherHost,
}

impl Suite {
    pub fn of(source: Source) -> Self {
        let path = repository(&format!("tests/fixtures/exchanges/{}.yaml", source.class()));
        let text = std::fs::read_to_string(&path).unwrap();
        yaml::from_str(&text).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
    }

    pub fn cases_of<'a>(&'a self, round: &'a Round) -> Vec<(&'a String, &'a Case)> {
        if round.cases.is_empty() {
            return Vec::from_iter(self.cases.iter().filter(|(_, it)| !it.only_where_named));
        }
        Vec::from_iter(round.cases.iter().map(|name| (name, &self.cases[name])))
    }
}

impl Case {
    pub fn can_mix(&self) -> bool {
        !(self.only_scripts || self.only_where_named || self.differs || self.mirrors)
    }

    pub fn asks_for_certificates(&self) -> bool {
        ["auth-tls-secret", "router.tls.options"]
            .iter()
            .any(|name| self.annotations.contains_key(*name))
    }

    pub fn shows(&self) -> Vec<String> {
        match self.shows.is_empty() {
            true => vec!["web request".into()],
            false => self.shows.clone(),
        }
    }

    /// One Ingress with the settings of both.
    pub fn mixed_with(&self, other: &Self) -> Self {
        let mut mixed = self.clone();
        let other = other.clone();
        mixed.is_mixed = true;
        mixed.annotations.extend(other.annotations);
        mixed.middlewares.extend(other.middlewares);
        mixed.objects.extend(other.objects);
        mixed.hosts.extend(other.hosts);
        mixed.targets.extend(other.targets);
        mixed.headers.extend(other.headers);
        mixed.scripts.extend(other.scripts);
        if mixed.paths.is_empty() && mixed.neighbours.is_empty() {
            mixed.paths = other.paths;
            mixed.neighbours = other.neighbours;
            mixed.service_annotations = other.service_annotations;
        } else if !self.annotations.contains_key("backend-protocol") {
            // Its own servers speak plain HTTP.
            mixed.annotations.remove("backend-protocol");
        }
        if mixed.tls == Tls::Nothing {
            mixed.tls = other.tls;
        }
        mixed
    }

    /// Each is behind a Service `CASE-SERVER`. ingress-nginx would apply one case's canary or affinity to all that
    /// share a Service.
    pub fn servers(&self) -> BTreeSet<&str> {
        let lists = self
            .neighbours
            .iter()
            .map(|it| &it.paths)
            .chain([&self.paths]);
        let servers = lists
            .flat_map(|lines| parse_paths(lines))
            .map(|it| it.server);
        servers.chain(self.default_backend.as_deref()).collect()
    }

    /// `name` is that of its first Ingress and of the Secret for its host.
    pub fn objects(&self, source: Source, ns: &Namespace, name: &str) -> Vec<Value> {
        let host = ns.host(name);
        let to = |server: &str| crate::ingress::to(&format!("{name}-{server}"));
        let write = |own: &str, annotations: &Texts, paths: &[String]| {
            let paths = parse_paths(paths).into_iter();
            let paths = paths
                .map(|it| json!({"pathType": it.type_, "path": it.path, "backend": to(it.server)}));
            let rule = json!({"host": host, "http": {"paths": Value::from_iter(paths)}});
            let mut object = ingress(own, source.class(), &[], &[rule]);
            object["metadata"]["annotations"] = json!(with_prefix(source, annotations));
            object
        };
        let mut objects = self.objects.clone();
        let mut annotations = self.annotations.clone();
        let mut references = Vec::new();
        for (at, spec) in self.middlewares.iter().enumerate() {
            let own = format!("{name}-{at}");
            references.push(format!("{ns}-{own}@kubernetescrd"));
            objects.push(json!({"kind": "Middleware", "metadata": {"name": own}, "spec": spec}));
        }
        if !references.is_empty() {
            annotations.insert("router.middlewares".into(), references.join(","));
        }
        let mut first = write(name, &annotations, &self.paths);
        if let Some(server) = &self.default_backend {
            first["spec"]["defaultBackend"] = to(server);
        }
        first["spec"]["tls"] = match self.tls {
            Tls::Nothing => Value::Null,
            Tls::Secret => json!([{"hosts": [host], "secretName": name}]),
            Tls::NoSecret => json!([{"hosts": [host]}]),
            Tls::MissingSecret => json!([{"hosts": [host], "secretName": "missing"}]),
            Tls::OtherHost => json!([{"hosts": [format!("other.{host}")], "secretName": name}]),
        };
        objects.push(first);
        for (at, Neighbour { annotations, paths }) in self.neighbours.iter().enumerate() {
            objects.push(write(&format!("{name}-{at}"), annotations, paths));
        }
        objects
    }
}

pub fn with_prefix(source: Source, annotations: &Texts) -> Texts {
    let whole = |name: &str| match name.contains('/') {
        true => name.to_owned(),
        false => format!("{}{name}", source.prefix()),
    };
    let all = annotations.iter();
    Texts::from_iter(all.map(|(name, value)| (whole(name), value.clone())))
}

/// Where a case's path leads.
struct Path<'a> {
    type_: &'a str,
    path: &'a str,
    server: &'a str,
}

fn parse_paths(lines: &[String]) -> Vec<Path<'_>> {
    let default = lines.is_empty().then_some("Prefix / web");
    let lines = lines.iter().map(String::as_str).chain(default);
    Vec::from_iter(lines.map(|line| {
        let words = Vec::from_iter(line.split(' '));
        Path {
            type_: words[0],
            path: words[1],
            server: words[2],
        }
    }))
}

pub fn tls_secret(name: &str, certificate: &Certificate) -> Value {
    json!({
        "kind": "Secret", "metadata": {"name": name}, "type": "kubernetes.io/tls",
        "data": {
            "tls.crt": BASE64_STANDARD.encode(&certificate.pem),
            "tls.key": BASE64_STANDARD.encode(&certificate.key_pem),
        },
    })
}
