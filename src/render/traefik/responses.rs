//! The gateway's own responses. Traefik can set a status but not write a body, so the agent fills in what is missing.
//! While the agent is unavailable, the client still gets the right status.

use super::config::{
    FailoverErrors, LoadBalancer, Middleware, Router, Server, Service, ServiceKind,
};
use super::{ANY, Builder, NO_SERVICE, child, priority};
use crate::model::{Name, Refusal};
use crate::render::{Sidecar, wire};

impl Builder<'_> {
    pub fn refuse(&mut self, mut router: Router, refusal: Refusal) -> Router {
        if let Some(sidecar) = self.sidecar {
            let service = self.agent(sidecar);
            let code = refusal.code();
            let status = [refusal.status().to_string()];
            let query = format!("{}{code}", wire::REFUSAL_PATH);
            router
                .middlewares
                .push(self.middleware(&code, || Middleware::Errors {
                    status,
                    service,
                    query,
                }));
        }
        router.middlewares.push(self.status(refusal.status()));
        Router {
            service: Some(NO_SERVICE.into()),
            ..router
        }
    }

    /// Answers every request with `status`, by allowing only an address that no client has.
    pub fn status(&mut self, status: u16) -> Name {
        let deny = || Middleware::IpAllowList {
            source_range: ["255.255.255.255/32"],
            reject_status_code: status,
        };
        self.middleware(&format!("status-{status}"), deny)
    }

    pub fn agent(&mut self, sidecar: &Sidecar) -> Name {
        self.service("agent", || to_agent(sidecar, "").into())
    }

    /// Traefik redirects a GET with 301, and only other methods with 308. So a GET asks the agent first.
    pub fn redirects(&mut self) {
        let parents = std::mem::take(&mut self.redirecting);
        if parents.is_empty() {
            return;
        }
        let parents = if self.sidecar.is_some() {
            self.funnel("insecure", parents)
        } else {
            parents
        };
        let port = self.frontend.public_https_port.to_string();
        let redirect = || Middleware::RedirectScheme {
            scheme: "https",
            port,
            permanent: true,
        };
        let middlewares = vec![self.middleware("to-https", redirect)];
        if let Some(sidecar) = self.sidecar {
            let ask = || to_agent(sidecar, wire::REDIRECT_PATH);
            let failover = ServiceKind::Failover {
                service: self.service("redirect-by-agent", || ask().into()),
                fallback: self.service("redirect-alone", || Service {
                    kind: ask(),
                    middlewares: middlewares.clone(),
                }),
                errors: FailoverErrors {
                    status: ["500-599"],
                    max_request_body_bytes: 65536,
                },
            };
            let service = Some(self.service("redirect", || failover.into()));
            self.add(
                "redirect-get",
                Router {
                    service,
                    ..child(&parents, "Method(`GET`)", priority::MATCH)
                },
            );
        }
        self.add(
            "redirect",
            Router {
                middlewares,
                service: Some(NO_SERVICE.into()),
                ..child(&parents, ANY, priority::DEFAULT)
            },
        );
    }
}

/// `path` goes in front of the request's.
fn to_agent(sidecar: &Sidecar, path: &str) -> ServiceKind {
    let server = Server {
        url: format!("http://{}{path}", sidecar.check),
        weight: 1,
        preserve_path: !path.is_empty(),
    };
    ServiceKind::LoadBalancer(LoadBalancer::new(vec![server], true))
}
