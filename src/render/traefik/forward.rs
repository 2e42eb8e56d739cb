//! From a chosen route to its backend.

use std::collections::BTreeMap;

use super::Builder;
use super::config::{CorsHeaders, Headers, Middleware, Router};
use crate::model::{
    BasePath, Cors, Filters, Forward, HeaderChanges, PathRewrite, Refusal, fingerprint,
};
use crate::render::origin_pattern;

/// addPrefix takes one text for both the decoded and the encoded path, so it cannot add an escape.
fn is_plain(add: &BasePath) -> bool {
    add.as_str()
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte))
}

/// stripPrefix and replacePathRegex answer 400 to a path that they leave with `//`.
pub fn refuses_empty_segments(rewrite: &PathRewrite) -> bool {
    !rewrite.strip.is_root() || !is_plain(&rewrite.add)
}

impl Builder<'_> {
    pub fn response_filters(&mut self, filters: &Filters, router: &mut Router) {
        let headers = filters.response_headers();
        if let Some(cors) = filters.cors() {
            // addVaryHeader drops all but the first Vary line. What adds a line cannot be set from a file.
            let from_a_file = self.sidecar.is_none();
            let vary = || Middleware::ResponseHeaderModifier {
                add: [("Vary", "Origin")].into(),
            };
            if !from_a_file {
                router
                    .middlewares
                    .push(self.middleware("vary-origin", vary));
            }
            let name = format!("cors-{}", fingerprint(cors));
            router
                .middlewares
                .push(self.middleware(&name, || cors_middleware(cors, from_a_file)));
        }
        if !headers.is_empty() {
            let changes = || Headers {
                custom_response_headers: empty_for_removal(headers),
                ..Headers::default()
            };
            let name = format!("response-headers-{}", fingerprint(headers));
            router
                .middlewares
                .push(self.middleware(&name, || Middleware::Headers(changes().into())));
        }
    }

    /// `strips` are those of all the rules that share the router.
    pub fn forward(&mut self, mut router: Router, forward: &Forward, strips: &[&str]) -> Router {
        let backend = &forward.backend;
        let PathRewrite { strip, add, .. } = &forward.path;
        let own_headers = forward.filters().request_headers();
        let mut request_headers = HeaderChanges::new();
        let Some(service) = self.backend(backend) else {
            return self.refuse(router, Refusal::NoReadyEndpoints);
        };
        let is_plain = is_plain(add);
        let add = add.as_str();
        // Traefik garbles raw non-ASCII bytes in the encoded path. Stripping `/` has it encode the path anew.
        let strip = strip.as_str();
        let reencode = !strip.is_ascii() || (strip.is_empty() && !is_plain);
        let mut prefix_lists: Vec<&[&str]> = Vec::new();
        if reencode {
            prefix_lists.push(&["/"]);
        }
        if !strip.is_empty() {
            prefix_lists.push(strips);
        }
        for prefixes in prefix_lists {
            let middleware = || Middleware::StripPrefix {
                prefixes: prefixes.iter().map(|&prefix| prefix.into()).collect(),
            };
            // In a name, `@` would start the provider's.
            let is_readable = prefixes.iter().all(|prefix| !prefix.contains(['@', ',']));
            let name = if is_readable {
                prefixes.join(",")
            } else {
                format!("-{}", fingerprint(&prefixes))
            };
            router
                .middlewares
                .push(self.middleware(&format!("strip{name}"), middleware));
        }
        if reencode {
            request_headers.insert(
                "X-Forwarded-Prefix".into(),
                (!strip.is_empty()).then(|| strip.into()),
            );
        }
        if !is_plain {
            let (regex, slash) = if strip.is_empty() {
                ("^/?", "/")
            } else {
                ("^", "")
            };
            let replacement = format!("{}{slash}", add.replace('$', "$$"));
            let name = format!("add-{}", fingerprint(&replacement));
            router
                .middlewares
                .push(self.middleware(&name, || Middleware::ReplacePathRegex {
                    regex,
                    replacement,
                }));
            request_headers.insert("X-Replaced-Path".into(), None);
        } else if !add.is_empty() {
            router
                .middlewares
                .push(
                    self.middleware(&format!("add{add}"), || Middleware::AddPrefix {
                        prefix: add.into(),
                    }),
                );
        }
        request_headers.extend(own_headers.clone());
        if !request_headers.is_empty() {
            let changes = || Headers {
                custom_request_headers: empty_for_removal(&request_headers),
                ..<_>::default()
            };
            let name = format!("request-headers-{}", fingerprint(&request_headers));
            router
                .middlewares
                .push(self.middleware(&name, || Middleware::Headers(changes().into())));
        }
        router.middlewares.shrink_to_fit();
        Router {
            service: Some(service),
            ..router
        }
    }
}

fn empty_for_removal(changes: &HeaderChanges) -> BTreeMap<String, String> {
    changes
        .iter()
        .map(|(name, value)| (name.clone(), value.clone().unwrap_or_default()))
        .collect()
}

fn cors_middleware(cors: &Cors, add_vary_header: bool) -> Middleware {
    let Cors {
        origins,
        methods,
        headers,
        expose,
        credentials,
        max_age,
        reflects: _,
    } = cors.clone();
    let pattern = origin_pattern(cors);
    let cors = CorsHeaders {
        access_control_allow_credentials: credentials,
        access_control_max_age: max_age,
        add_vary_header,
        access_control_allow_origin_list: if pattern.is_some() {
            Vec::new()
        } else {
            origins
        },
        access_control_allow_origin_list_regex: pattern.into_iter().collect(),
        access_control_allow_methods: methods,
        access_control_allow_headers: headers,
        access_control_expose_headers: expose,
    };
    Middleware::Headers(Box::new(Headers {
        cors: Some(cors),
        ..Headers::default()
    }))
}
