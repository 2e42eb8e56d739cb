//! From a chosen route to its backend.

use super::balancer::resolved_endpoints_placeholder;
use super::config::{Handler, HeaderOps, Replacement, Rewrite, Route, literal};
use super::prefixes::Placeholders;
use super::{Builder, backend::static_route};
use crate::model::{Forward, PathRewrite, fingerprint, poses_as};

impl Builder<'_> {
    pub fn forward(
        &mut self,
        forward: &Forward,
        shared: Option<Placeholders>,
        handle: &mut Vec<Handler>,
    ) {
        let backend = &forward.backend;
        let PathRewrite { strip, add, .. } = &forward.path;
        let request_headers = forward.filters().request_headers();
        if !strip.is_root() && !request_headers.contains_key("X-Forwarded-Prefix") {
            // Traefik always tells the backend what it took off.
            let prefix =
                shared.map_or_else(|| literal(strip.as_str()), |shared| shared.prefix.into());
            handle.push(Handler::on_request(HeaderOps::set([(
                "X-Forwarded-Prefix",
                prefix,
            )])));
        }
        if !request_headers.is_empty() {
            handle.push(self.invoke(
                format!("request_headers_{}", fingerprint(request_headers)),
                |this| {
                    let mut changes = HeaderOps::literal(request_headers);
                    let poses = |kept: &&String| {
                        request_headers.keys().any(|own| poses_as(kept, own))
                            && !request_headers
                                .keys()
                                .any(|own| own.eq_ignore_ascii_case(kept))
                    };
                    changes
                        .delete
                        .extend(this.kept_headers().iter().filter(poses).cloned());
                    Route::always(Handler::on_request(changes))
                },
            ));
        }
        let segments = strip.segments().count();
        let add = add.as_str();
        if segments > 0 || !add.is_empty() {
            handle.push(self.invoke(format!("rewrite_{segments}{add}"), |_| {
                // Counting segments works on the path as it was sent, however it spells the prefix.
                let find = format!("^(/[^/]*){{{segments}}}");
                let replace = literal(&add.replace('$', "$$"));
                Route::always(Handler::Rewrite(Rewrite::PathRegexp([Replacement {
                    find,
                    replace,
                }])))
            }));
        }
        match self.sidecar {
            Some(sidecar) if self.assignments.contains_key(backend) => {
                let resolved_endpoints = shared.map_or_else(
                    || resolved_endpoints_placeholder(sidecar, backend),
                    |shared| shared.resolved_endpoints.into(),
                );
                handle.extend(self.balance(resolved_endpoints, backend));
            }
            _ => {
                let name = format!("backend_{}", fingerprint(backend));
                handle.push(self.invoke(name, |_| static_route(backend)));
            }
        }
    }
}
