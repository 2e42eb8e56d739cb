//! From a chosen route to its backend.

use std::collections::BTreeSet;

use serde_json::json;

use super::Builder;
use super::config::{Handler, HeaderOps, Match, Replacement, Route, Test, literal};
use crate::model::{Backend, Cors, Endpoint, Forward, Target, fingerprint};
use crate::render::{DIAL_TIMEOUT, IDLE_CONNECTIONS_PER_HOST, origin_pattern, probe_timeout};

impl Builder<'_> {
    pub fn forward(&mut self, forward: &Forward, handle: &mut Vec<Handler>) {
        if let Some(cors) = &forward.target.cors {
            handle.push(self.invoke(format!("cors_{}", fingerprint(cors)), |_| cors_route(cors)));
        }
        if let (Some(check), Some(pod)) = (&forward.check, self.pod) {
            handle.extend([Handler::Vars { check: check.id.clone() }, self.check(pod)]);
        }
        self.send(&forward.target, handle);
    }

    pub fn send(&mut self, target: &Target, handle: &mut Vec<Handler>) {
        let Target { request_headers, response_headers, .. } = target;
        if !target.strip.is_root() && !request_headers.contains_key("X-Forwarded-Prefix") {
            // Traefik always tells the backend what it took off.
            let prefix = [("X-Forwarded-Prefix".into(), Some(target.strip.to_string()))];
            handle.push(Handler::on_request(HeaderOps::literal(&prefix.into())));
        }
        if !request_headers.is_empty() {
            handle.push(self.invoke(format!("request_headers_{}", fingerprint(request_headers)), |_| {
                Route::always(Handler::on_request(HeaderOps::literal(request_headers)))
            }));
        }
        if !response_headers.is_empty() {
            handle.push(self.invoke(format!("response_headers_{}", fingerprint(response_headers)), |_| {
                Route::always(Handler::on_response(HeaderOps::literal(response_headers)))
            }));
        }
        let (segments, add) = (target.strip.segments().count(), target.add.as_str());
        if segments > 0 || !add.is_empty() {
            handle.push(self.invoke(format!("rewrite_{segments}{add}"), |_| {
                // Counting segments works on the path as it was sent, however it spells the prefix.
                let find = format!("^(/[^/]*){{{segments}}}");
                Route::always(Handler::Rewrite {
                    path_regexp: [Replacement { find, replace: literal(&add.replace('$', "$$")) }],
                })
            }));
        }
        handle
            .push(self.invoke(format!("backend_{}", fingerprint(&target.backend)), |_| backend_route(&target.backend)));
    }
}

fn backend_route(backend: &Backend) -> Route {
    let endpoints = &backend.endpoints;
    let mut handle = Vec::new();
    let host_of =
        |endpoint: &Endpoint| if endpoint.keep_host { "{http.request.hostport}".into() } else { endpoint.authority() };
    let host = match Vec::from_iter(endpoints.iter().map(host_of).collect::<BTreeSet<_>>()).as_slice() {
        [same] => same.clone(),
        _ => {
            // A map is looked up when it is used, which is after the endpoint is chosen.
            let mappings =
                endpoints.iter().map(|endpoint| json!({"input": endpoint.address(), "outputs": [host_of(endpoint)]}));
            handle.push(Handler::Other(json!({
                "handler": "map",
                "source": "{http.reverse_proxy.upstream.hostport}",
                "destinations": ["{backend_host}"],
                "mappings": mappings.collect::<Vec<_>>(),
            })));
            "{backend_host}".into()
        }
    };

    // Without an explicit transport, Caddy keeps every old config in memory.
    let mut transport = json!({
        "protocol": "http",
        "dial_timeout": DIAL_TIMEOUT,
        "keep_alive": {"max_idle_conns_per_host": IDLE_CONNECTIONS_PER_HOST, "idle_timeout": "90s"},
    });
    if endpoints.iter().any(|endpoint| endpoint.tls) {
        let plain = endpoints.iter().filter(|endpoint| !endpoint.tls).map(|endpoint| endpoint.port.to_string());
        transport["tls"] = json!({"except_ports": plain.collect::<BTreeSet<_>>()});
    }
    if backend.grpc {
        transport["versions"] = json!(["h2c", "2"]);
    }
    if let Some(timeout) = backend.timeout_ms {
        transport["response_header_timeout"] = json!(format!("{timeout}ms"));
    }

    let mut proxy = json!({
        "handler": "reverse_proxy",
        "upstreams": endpoints.iter().map(|endpoint| json!({"dial": endpoint.address()})).collect::<Vec<_>>(),
        "transport": transport,
        "headers": {"request": {"set": {"Host": [host]}, "delete": ["Via"]}},
        // A reload closes WebSockets. This lets most end by themselves first.
        "stream_close_delay": "10m",
    });
    if endpoints.len() > 1 {
        let weights: Vec<_> = endpoints.iter().map(|endpoint| endpoint.weight).collect();
        proxy["load_balancing"] = json!({"selection_policy": {"policy": "weighted_round_robin", "weights": weights}});
    }
    if let Some(check) = &backend.health_check {
        let (interval, timeout) = (format!("{}ms", check.interval_ms), probe_timeout(check.interval_ms));
        proxy["health_checks"] = json!({"active": {"uri": check.path, "interval": interval, "timeout": timeout}});
    }
    handle.push(Handler::Other(proxy));
    Route { when: Vec::new(), handle }
}

/// Caddy has no CORS module. This does what Traefik's does.
fn cors_route(cors: &Cors) -> Route {
    let listed = |name: &'static str, items: &[String]| (!items.is_empty()).then(|| (name, items.join(",")));
    let allow =
        |origin: &str| Handler::on_response(HeaderOps::set([("Access-Control-Allow-Origin", origin.to_owned())]));
    let mut routes = Vec::new();
    if let Some(pattern) = origin_pattern(cors) {
        let origin = "{http.request.header.Origin}";
        routes.push(Route::when([Test::Pattern(origin, pattern).into()], allow(origin)));
    } else if !cors.origins.is_empty() {
        routes.push(Route::always(allow("*")));
    }

    let credentials = cors.credentials.then(|| ("Access-Control-Allow-Credentials", "true".to_owned()));
    let mut always =
        HeaderOps::set(credentials.into_iter().chain(listed("Access-Control-Expose-Headers", &cors.expose)));
    always.add.insert("Vary".into(), ["Origin".into()]);
    routes.push(Route::always(Handler::on_response(always)));

    let asks = Test::Headers(vec![("Origin", vec!["*".into()]), ("Access-Control-Request-Method", vec!["*".into()])]);
    let allowed = [
        listed("Access-Control-Allow-Methods", &cors.methods),
        listed("Access-Control-Allow-Headers", &cors.headers),
        Some(("Access-Control-Max-Age", cors.max_age.to_string())),
    ];
    let preflight = Match(vec![Test::Method(vec!["OPTIONS".into()]), asks]);
    routes.push(Route::when([preflight], Handler::answer(200, allowed.into_iter().flatten())));
    Route::always(Handler::Subroute { routes })
}
