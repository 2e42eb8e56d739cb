//! Finds the object that served a request in the proxy's log.

use std::sync::Arc;

use chrono::{DateTime, TimeDelta, Utc};
use ipnet::IpNet;

use super::{Finished, lines::Logged};
use crate::model::{Outcome, Request, Table};
use crate::proxy::client;
use crate::render::{Frontend, PROOF_DOMAIN, Sidecar};

/// How long a replaced table is kept for the requests that began under it.
const MEMORY: TimeDelta = TimeDelta::seconds(2);

/// Whether it is one that the agent asks its own proxy for.
pub fn is_probe_host(host: &str) -> bool {
    host.strip_suffix(PROOF_DOMAIN)
        .is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}

pub struct Attribution {
    check_address: String,
    trusted_proxies: Vec<IpNet>,
    newest: Arc<Table>,
    /// The table before, and when the proxy was last known to serve it.
    earlier: Option<(Arc<Table>, DateTime<Utc>)>,
}

impl Attribution {
    pub fn new(sidecar: &Sidecar, frontend: &Frontend) -> Self {
        let check_address = sidecar.check.to_string();
        let trusted_proxies = frontend.trusted_proxies.clone();
        Self {
            check_address,
            trusted_proxies,
            newest: Arc::default(),
            earlier: None,
        }
    }

    /// Takes the agent's tables, the newest first.
    pub fn follow(&mut self, tables: &[Arc<Table>]) {
        let now = Utc::now();
        self.earlier.take_if(|(_, until)| now - *until > MEMORY);
        if let Some(newest) = tables
            .first()
            .filter(|newest| !Arc::ptr_eq(newest, &self.newest))
        {
            self.earlier = Some((std::mem::replace(&mut self.newest, newest.clone()), now));
        }
        if let Some(serving) = tables.get(1) {
            self.earlier = Some((serving.clone(), now));
        }
    }

    /// `None` for what is not to be reported: health checks, the agent's own probes, and what the relay has reported.
    pub fn resolve(&self, logged: Logged<'_>, is_backlog: bool) -> Option<Finished> {
        let Logged {
            mut request,
            path,
            hops,
            tag,
            is_egress,
            is_relayed,
            ..
        } = logged;
        let found_no_agent = is_backlog && request.status == 502;
        let is_probe = !is_egress && is_probe_host(&request.host);
        if is_probe || (is_relayed && !found_no_agent) {
            return None;
        }
        request.client = client::nearest_untrusted(
            hops.iter().map(|hops| hops.as_bytes()),
            &self.trusted_proxies,
        );
        request
            .endpoint
            .take_if(|address| address.is_empty() || **address == self.check_address);
        if is_egress {
            return Some(request);
        }

        let method = request.method.clone();
        let host = request.host.clone();
        let asked = Request {
            method,
            host,
            target: path.into_owned(),
            secure: true,
            ..Request::default()
        };
        // While a config is loaded, either may have served the request. A table that has a route for it is preferred.
        let earlier = self
            .earlier
            .iter()
            .filter(|(_, until)| request.started < *until)
            .map(|(table, _)| table);
        for table in [&self.newest].into_iter().chain(earlier) {
            let decision = table.decide(&asked);
            if decision.outcome == Outcome::Healthy {
                return None;
            }
            let object = tag.clone().or_else(|| decision.object.cloned());
            request.refusal = None;
            request.forward = None;
            match decision.outcome {
                _ if let Some(tagged) = &tag => {
                    request.forward = table.forward_of(tagged, &asked.host)
                }
                Outcome::Forward { forward, .. } => request.forward = Some(forward),
                Outcome::Refuse(refusal) if refusal.status() == request.status => {
                    request.refusal = Some(refusal)
                }
                _ => {}
            }
            request.series = table.series(object, &asked.host);
            if request.series.object.is_some() {
                break;
            }
        }
        Some(request)
    }
}
