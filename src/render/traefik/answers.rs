//! The gateway's own answers. Traefik can set a status but not write a body, so the agent fills in what is missing.
//! While the agent is away, the status still holds.

use serde_json::json;

use super::config::{LoadBalancer, Middleware, Router, Server, Service};
use super::{ANY, Builder, NO_SERVICE, child, priority};
use crate::model::{Name, Refusal};
use crate::render::{Pod, wire};

impl Builder<'_> {
    pub fn refuse(&mut self, mut router: Router, refusal: Refusal) -> Router {
        if let Some(pod) = self.pod {
            let (agent, code) = (self.agent(pod), refusal.code());
            let page = || json!({"status": [refusal.status().to_string()], "service": agent, "query": format!("{}{code}", wire::REFUSAL_PATH)});
            router.middlewares.push(self.middleware(&code, || Middleware::Other(json!({"errors": page()}))));
        }
        router.middlewares.push(self.status(refusal.status()));
        Router { service: Some(NO_SERVICE.into()), ..router }
    }

    /// Answers every request with `status`, by allowing only an address that no client has.
    pub fn status(&mut self, status: u16) -> Name {
        let deny = || json!({"ipAllowList": {"sourceRange": ["255.255.255.255/32"], "rejectStatusCode": status}});
        self.middleware(&format!("status-{status}"), || Middleware::Other(deny()))
    }

    pub fn agent(&mut self, pod: &Pod) -> Name {
        let server = || Server { url: format!("http://{}", pod.check), weight: 1 };
        self.service("agent", || Service::LoadBalancer(LoadBalancer::new(vec![server()], true)))
    }

    /// Traefik redirects a GET with 301, and only other methods with 308. So a GET asks the agent first.
    pub fn redirects(&mut self) {
        let parents = std::mem::take(&mut self.redirecting);
        if parents.is_empty() {
            return;
        }
        let redirect =
            json!({"scheme": "https", "port": self.frontend.public_https_port.to_string(), "permanent": true});
        let middlewares = vec![self.middleware("to-https", || Middleware::Other(json!({"redirectScheme": redirect})))];
        if let Some(pod) = self.pod {
            let url = format!("http://{}{}", pod.check, wire::REDIRECT_PATH);
            let balancer =
                json!({"servers": [{"url": url, "preservePath": true}], "strategy": "wrr", "passHostHeader": true});
            let ask = self.service("redirect-by-agent", || Service::Other(json!({"loadBalancer": balancer})));
            let alone = self.service("redirect-alone", || {
                Service::Other(json!({"loadBalancer": balancer, "middlewares": middlewares}))
            });
            let failover = json!({"service": ask, "fallback": alone, "errors": {"status": ["500-599"], "maxRequestBodyBytes": 65536}});
            let service = Some(self.service("redirect", || Service::Other(json!({"failover": failover}))));
            self.add("redirect-get", Router { service, ..child(&parents, "Method(`GET`)", priority::MATCH) });
        }
        self.add(
            "redirect",
            Router { middlewares, service: Some(NO_SERVICE.into()), ..child(&parents, ANY, priority::DEFAULT) },
        );
    }
}
