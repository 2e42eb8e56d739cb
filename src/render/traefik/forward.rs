//! From a chosen route to its backend.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::config::{LoadBalancer, Middleware, Router, Server, Service};
use super::{Builder, named};
use crate::model::{Backend, Cors, Endpoint, Forward, HeaderChanges, Name, Target, fingerprint};
use crate::render::{DIAL_TIMEOUT, IDLE_CONNECTIONS_PER_HOST, origin_pattern, probe_timeout};

impl Builder<'_> {
    /// `strips` are those of all the rules that share the router.
    pub fn forward(&mut self, mut router: Router, forward: &Forward, strips: &[&str]) -> Router {
        if let Some(cors) = &forward.target.cors {
            router.middlewares.push(self.middleware(&format!("cors-{}", fingerprint(cors)), || cors_middleware(cors)));
        }
        if let (Some(check), Some(pod)) = (&forward.check, self.pod) {
            router.middlewares.extend(self.check(pod, &check.id));
        }
        self.send(router, &forward.target, strips, HeaderChanges::new())
    }

    /// `request_headers` are changes to make besides the target's.
    pub fn send(
        &mut self,
        mut router: Router,
        target: &Target,
        strips: &[&str],
        mut request_headers: HeaderChanges,
    ) -> Router {
        let add = target.add.as_str();
        // addPrefix takes one text for both the decoded and the encoded path, so it cannot add an escape.
        let is_plain = add.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte));
        // Traefik garbles raw non-ASCII bytes in the encoded path. Stripping `/` has it encode the path anew.
        let strip = target.strip.as_str();
        let reencode = !strip.is_ascii() || (strip.is_empty() && !is_plain);
        for prefixes in reencode.then_some(&["/"][..]).into_iter().chain(Some(strips).filter(|_| !strip.is_empty())) {
            let middleware =
                || Middleware::StripPrefix { prefixes: prefixes.iter().map(|&prefix| prefix.into()).collect() };
            router.middlewares.push(self.middleware(&format!("strip{}", prefixes.join(",")), middleware));
        }
        if reencode {
            request_headers.insert("X-Forwarded-Prefix".into(), (!strip.is_empty()).then(|| strip.into()));
        }
        if !is_plain {
            let (regex, slash) = if target.strip.is_root() { ("^/?", "/") } else { ("^", "") };
            let replacement = format!("{}{slash}", add.replace('$', "$$"));
            let name = format!("add-{}", fingerprint(&replacement));
            router.middlewares.push(self.middleware(&name, || Middleware::ReplacePathRegex { regex, replacement }));
            request_headers.insert("X-Replaced-Path".into(), None);
        } else if !add.is_empty() {
            router
                .middlewares
                .push(self.middleware(&format!("add{add}"), || Middleware::AddPrefix { prefix: add.into() }));
        }
        request_headers.extend(target.request_headers.clone());
        if !request_headers.is_empty() || !target.response_headers.is_empty() {
            let changes =
                [("customRequestHeaders", &request_headers), ("customResponseHeaders", &target.response_headers)];
            let headers = || {
                let given = changes.iter().filter(|(_, changes)| !changes.is_empty());
                let headers: BTreeMap<_, _> =
                    given.map(|(field, changes)| (field, empty_for_removal(changes))).collect();
                Middleware::Other(json!({"headers": headers}))
            };
            router.middlewares.push(self.middleware(&format!("headers-{}", fingerprint(&changes)), headers));
        }
        router.middlewares.shrink_to_fit();
        Router { service: Some(self.backend(&target.backend)), ..router }
    }

    fn backend(&mut self, backend: &Backend) -> Name {
        let name = format!("backend-{}", fingerprint(backend));
        if let Some((name, _)) = self.http.services.get_key_value(name.as_str()) {
            return name.clone();
        }
        let (keeping, own): (Vec<_>, Vec<_>) = backend.endpoints.iter().partition(|endpoint| endpoint.keep_host);
        if keeping.is_empty() || own.is_empty() {
            return self.balancer(&name, backend, &[keeping, own].concat());
        }
        // One balancer has one rule for Host, so mixed endpoints need two.
        let services = [("services", keeping), ("urls", own)].map(|(part, endpoints)| {
            let weight: u32 = endpoints.iter().map(|endpoint| endpoint.weight).sum();
            json!({"name": self.balancer(&format!("{name}-{part}"), backend, &endpoints), "weight": weight})
        });
        let mut weighted = json!({"services": services});
        if backend.health_check.is_some() {
            weighted["healthCheck"] = json!({});
        }
        self.service(&name, || Service::Other(json!({"weighted": weighted})))
    }

    fn balancer(&mut self, name: &str, backend: &Backend, endpoints: &[&Endpoint]) -> Name {
        let server = |endpoint: &&Endpoint| {
            let url = if backend.grpc && !endpoint.tls {
                format!("h2c://{}", endpoint.authority())
            } else {
                endpoint.origin()
            };
            Server { url, weight: endpoint.weight }
        };
        let keep_host = endpoints.iter().all(|endpoint| endpoint.keep_host);
        let mut balancer = LoadBalancer::new(endpoints.iter().map(server).collect(), keep_host);
        balancer.servers_transport = backend.timeout_ms.map(|timeout| {
            let timeouts = json!({"dialTimeout": DIAL_TIMEOUT, "responseHeaderTimeout": format!("{timeout}ms"), "idleConnTimeout": "90s"});
            let transport = || json!({"maxIdleConnsPerHost": IDLE_CONNECTIONS_PER_HOST, "forwardingTimeouts": timeouts});
            named(&mut self.http.servers_transports, &format!("timeout-{timeout}ms"), transport)
        });
        balancer.health_check = backend.health_check.as_ref().map_or(Value::Null, |check| {
            let (interval, timeout) = (format!("{}ms", check.interval_ms), probe_timeout(check.interval_ms));
            // A redirect could lead the probe to an address that is denied.
            json!({"mode": "http", "path": check.path, "interval": interval, "timeout": timeout, "followRedirects": false})
        });
        self.service(name, || Service::LoadBalancer(balancer))
    }
}

fn empty_for_removal(changes: &HeaderChanges) -> BTreeMap<&str, &str> {
    changes.iter().map(|(name, value)| (name.as_str(), value.as_deref().unwrap_or_default())).collect()
}

fn cors_middleware(cors: &Cors) -> Middleware {
    let mut headers = json!({"accessControlAllowCredentials": cors.credentials, "accessControlMaxAge": cors.max_age, "addVaryHeader": true});
    let origins = match origin_pattern(cors) {
        Some(pattern) => ("accessControlAllowOriginListRegex", &vec![pattern]),
        None => ("accessControlAllowOriginList", &cors.origins),
    };
    let lists = [
        origins,
        ("accessControlAllowMethods", &cors.methods),
        ("accessControlAllowHeaders", &cors.headers),
        ("accessControlExposeHeaders", &cors.expose),
    ];
    for (field, items) in lists.into_iter().filter(|(_, items)| !items.is_empty()) {
        headers[field] = json!(items);
    }
    Middleware::Other(json!({"headers": headers}))
}
