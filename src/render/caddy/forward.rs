//! From a chosen route to its backend.

use super::config::{Handler, HeaderOps, Match, Replacement, Rewrite, Route, Test, literal};
use super::{Builder, backend::static_route};
use crate::model::{Cors, Forward, Target, fingerprint};
use crate::render::origin_pattern;

impl Builder<'_> {
    pub fn forward(&mut self, forward: &Forward, handle: &mut Vec<Handler>) {
        let Forward { upstream: _, target, check } = forward;
        if let Some(cors) = &target.cors {
            handle.push(self.invoke(format!("cors_{}", fingerprint(cors)), |_| cors_route(cors)));
        }
        if let (Some(check), Some(pod)) = (check, self.pod) {
            handle.extend([Handler::set_var("check", &check.id), self.check(pod)]);
        }
        self.send(target, handle);
    }

    pub fn send(&mut self, target: &Target, handle: &mut Vec<Handler>) {
        let Target { backend, strip, add, request_headers, response_headers, cors: _ } = target;
        if !strip.is_root() && !request_headers.contains_key("X-Forwarded-Prefix") {
            // Traefik always tells the backend what it took off.
            let prefix = [("X-Forwarded-Prefix".into(), Some(strip.to_string()))];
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
        let (segments, add) = (strip.segments().count(), add.as_str());
        if segments > 0 || !add.is_empty() {
            handle.push(self.invoke(format!("rewrite_{segments}{add}"), |_| {
                // Counting segments works on the path as it was sent, however it spells the prefix.
                let find = format!("^(/[^/]*){{{segments}}}");
                let replace = literal(&add.replace('$', "$$"));
                Route::always(Handler::Rewrite(Rewrite::PathRegexp([Replacement { find, replace }])))
            }));
        }
        match self.pod.filter(|_| self.assignments.contains_key(backend)) {
            Some(pod) => handle.extend(self.balance(pod, backend)),
            None => {
                let name = format!("backend_{}", fingerprint(backend));
                handle.push(self.invoke(name, |_| static_route(backend)));
            }
        }
    }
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
    Route::always(Handler::subroute(routes))
}
