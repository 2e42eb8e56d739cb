//! From a chosen route to its backend.

use std::collections::BTreeMap;

use super::Builder;
use super::config::{CorsHeaders, Headers, Middleware, Router};
use crate::model::{Cors, Forward, HeaderChanges, Refusal, Target, fingerprint};
use crate::render::origin_pattern;

impl Builder<'_> {
    /// `strips` are those of all the rules that share the router.
    pub fn forward(&mut self, mut router: Router, forward: &Forward, strips: &[&str]) -> Router {
        let Forward { upstream: _, target, check } = forward;
        if let Some(cors) = &target.cors {
            router.middlewares.push(self.middleware(&format!("cors-{}", fingerprint(cors)), || cors_middleware(cors)));
        }
        if let (Some(check), Some(pod)) = (check, self.pod) {
            router.middlewares.extend(self.check(pod, &check.id));
        }
        self.send(router, target, strips, HeaderChanges::new())
    }

    /// `request_headers` are changes to make besides the target's.
    pub fn send(
        &mut self,
        mut router: Router,
        target: &Target,
        strips: &[&str],
        mut request_headers: HeaderChanges,
    ) -> Router {
        let Target { backend, strip, add, request_headers: own_headers, response_headers, cors: _ } = target;
        let Some(service) = self.backend(backend) else {
            return self.refuse(router, Refusal::NoReadyEndpoints);
        };
        let add = add.as_str();
        // addPrefix takes one text for both the decoded and the encoded path, so it cannot add an escape.
        let is_plain = add.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte));
        // Traefik garbles raw non-ASCII bytes in the encoded path. Stripping `/` has it encode the path anew.
        let strip = strip.as_str();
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
            let (regex, slash) = if strip.is_empty() { ("^/?", "/") } else { ("^", "") };
            let replacement = format!("{}{slash}", add.replace('$', "$$"));
            let name = format!("add-{}", fingerprint(&replacement));
            router.middlewares.push(self.middleware(&name, || Middleware::ReplacePathRegex { regex, replacement }));
            request_headers.insert("X-Replaced-Path".into(), None);
        } else if !add.is_empty() {
            router
                .middlewares
                .push(self.middleware(&format!("add{add}"), || Middleware::AddPrefix { prefix: add.into() }));
        }
        request_headers.extend(own_headers.clone());
        if !request_headers.is_empty() || !response_headers.is_empty() {
            let changes = [("customRequestHeaders", &request_headers), ("customResponseHeaders", response_headers)];
            let headers = || {
                Middleware::Headers(Box::new(Headers {
                    custom_request_headers: empty_for_removal(&request_headers),
                    custom_response_headers: empty_for_removal(response_headers),
                    cors: None,
                }))
            };
            router.middlewares.push(self.middleware(&format!("headers-{}", fingerprint(&changes)), headers));
        }
        router.middlewares.shrink_to_fit();
        Router { service: Some(service), ..router }
    }
}

fn empty_for_removal(changes: &HeaderChanges) -> BTreeMap<String, String> {
    changes.iter().map(|(name, value)| (name.clone(), value.clone().unwrap_or_default())).collect()
}

fn cors_middleware(cors: &Cors) -> Middleware {
    let Cors { origins, methods, headers, expose, credentials, max_age } = cors.clone();
    let pattern = origin_pattern(cors);
    let cors = CorsHeaders {
        access_control_allow_credentials: credentials,
        access_control_max_age: max_age,
        add_vary_header: true,
        access_control_allow_origin_list: if pattern.is_some() { Vec::new() } else { origins },
        access_control_allow_origin_list_regex: pattern.into_iter().collect(),
        access_control_allow_methods: methods,
        access_control_allow_headers: headers,
        access_control_expose_headers: expose,
    };
    Middleware::Headers(Box::new(Headers { cors: Some(cors), ..Headers::default() }))
}
