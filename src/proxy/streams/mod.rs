//! Passes on the connections and flows of TCPRoutes, TLSRoutes and UDPRoutes.

mod tcp;
mod udp;

pub use tcp::{Client, Ends};
pub use udp::serve as serve_udp;

use std::{io, net::IpAddr, sync::Arc, time::Duration};

use http::{HeaderMap, StatusCode};

use super::backend::{Dialer, Peer};
use super::budgets::Budgets;
use super::forwarder::Forwarder;
use super::recording::{Recorder, Recording};
use super::{Finished, balancing::by_weight};
use crate::model::{
    Action, Forward, Name, ObjectKey, PortId, Refusal, RequestTarget, ResolvedEndpoint, Series,
    StreamDecision, StreamRule, Table, TableId, dial_order,
};
use crate::plugin::{Call, Changes, Denial, FailureLog, Proofs, allows_address};

/// How often an open connection or flow is held to the newest table.
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);

pub struct StreamRelay {
    pub(super) forwarder: Arc<Forwarder>,
    pub(super) budgets: Arc<Budgets>,
    pub(super) dialer: Arc<Dialer>,
    pub(super) recorder: Arc<dyn Recorder>,
    pub(super) failure_log: FailureLog,
}

/// Who has come, and where to.
#[derive(Clone)]
pub struct Origin {
    pub client: IpAddr,
    pub port: PortId,
    /// The name in the TLS handshake, or else empty.
    pub name: Box<str>,
}

/// A connection or flow that has passed its route's limits and allowlists.
struct Admitted {
    origin: Origin,
    owner: ObjectKey,
    forward: Arc<Forward>,
    idle_timeout: Duration,
    /// The newest that has been found to allow it.
    table: TableId,
    recording: Recording,
}

impl StreamRelay {
    /// `bytes` is what it will hold while it is open. A refusal is recorded.
    async fn admit(
        &self,
        table: &Table,
        rule: &StreamRule,
        origin: Origin,
        bytes: usize,
    ) -> Result<Admitted, Denial> {
        let protocol = rule.mode.scheme().to_ascii_uppercase();
        let finished = Finished {
            client: Some(origin.client),
            series: Series {
                object: Some(rule.owner.clone()),
                ..Series::default()
            },
            ..Finished::begin(&protocol, &origin.name, "")
        };
        let mut recording = Recording::of(self.recorder.clone(), finished);
        match self
            .check(table, rule, &origin, bytes, &mut recording)
            .await
        {
            Ok(forward) => Ok(Admitted {
                origin,
                owner: rule.owner.clone(),
                idle_timeout: rule.idle_timeout(&forward),
                forward,
                table: table.id(),
                recording,
            }),
            Err(denial) => {
                recording.request.status = denial.0.status().as_u16();
                recording.request.refusal = denial.refusal();
                Err(denial)
            }
        }
    }

    async fn check(
        &self,
        table: &Table,
        rule: &StreamRule,
        origin: &Origin,
        bytes: usize,
        recording: &mut Recording,
    ) -> Result<Arc<Forward>, Denial> {
        let chosen = match &rule.action {
            Action::Split(legs) => by_weight(legs.iter().map(|leg| leg.weight.into()))
                .map_or(&rule.action, |place| &legs[place].value),
            only => only,
        };
        let forward = match chosen {
            Action::Forward(forward) => forward,
            Action::Refuse(refusal) => return Err((*refusal).into()),
            _ => return Err(Refusal::Unavailable.into()),
        };
        let chain = &forward.chain;
        if !chain.plugins.is_empty() || !chain.limits.is_empty() {
            let mut call = call(origin, chain.tenant.namespace.clone())?;
            self.forwarder.checker.run(table, chain, &mut call).await?;
        }
        let tenant = self.budgets.tenant(table, &chain.tenant.namespace);
        recording.ticket = Some(tenant.admit_request(bytes)?);
        Ok(forward.clone())
    }

    /// Tries the backend's pods in turn, and records how that has ended.
    async fn connect<T, F: Future<Output = io::Result<T>>>(
        &self,
        table: &Table,
        admitted: &mut Admitted,
        dial: impl Fn(Peer) -> F,
    ) -> Option<T> {
        let Admitted {
            forward, recording, ..
        } = admitted;
        let record = &mut recording.request;
        record.forward = Some(forward.clone());
        let endpoints = self.forwarder.state.endpoints(&forward.backend);
        let Some(first) = by_weight(endpoints.iter().map(|it| it.weight)) else {
            record.status = Refusal::NoReadyEndpoints.status();
            record.refusal = Some(Refusal::NoReadyEndpoints);
            return None;
        };
        record.status = StatusCode::BAD_GATEWAY.as_u16();
        for resolved in Vec::from_iter(dial_order(&endpoints, first)) {
            record.endpoint = Some(resolved.address.clone());
            let connected = match self.peer(table, forward, resolved).await {
                Ok(peer) => dial(peer).await,
                Err(error) => Err(error),
            };
            match connected {
                Ok(connection) => {
                    record.status = StatusCode::OK.as_u16();
                    return Some(connection);
                }
                Err(error) if self.failure_log.allows(&forward.chain.tenant) => {
                    let address = &*resolved.address;
                    tracing::warn!(route = %forward.chain.route, address, %error, "a backend cannot be reached");
                }
                Err(_) => {}
            }
        }
        None
    }

    async fn peer(
        &self,
        table: &Table,
        forward: &Forward,
        resolved: &ResolvedEndpoint,
    ) -> io::Result<Peer> {
        let backend = &forward.backend;
        let endpoint = &backend.endpoints[resolved.endpoint];
        let rules = table.gateway.destinations;
        let address = &resolved.address;
        self.dialer
            .peer(backend, endpoint, address, false, rules)
            .await
    }

    /// Whether its route still has its place, and would still let its client in. It keeps its
    /// backend, whatever the route has now.
    fn still_allows(&self, admitted: &mut Admitted) -> bool {
        let table = self.forwarder.state.table.load();
        let Some(table) = table.as_deref().filter(|it| it.id() != admitted.table) else {
            return true;
        };
        admitted.table = table.id();
        let Origin { client, port, name } = &admitted.origin;
        let StreamDecision::Route(rule) = table.streams().decide(table, *port, name) else {
            return false;
        };
        let lets_in = |forward: &Arc<Forward>| {
            let plugins = &forward.chain.plugins;
            *plugins == admitted.forward.chain.plugins
                || plugins
                    .iter()
                    .all(|it| allows_address(&it.binding, *client))
        };
        rule.owner == admitted.owner && rule.action.forwards().any(lets_in)
    }
}

/// What limits and allowlists get to see.
fn call(origin: &Origin, tenant: Name) -> Result<Call, Refusal> {
    Ok(Call {
        method: String::new(),
        target: RequestTarget::parse("/")?,
        host: origin.name.to_string(),
        secure: false,
        client: origin.client,
        tenant,
        headers: HeaderMap::new(),
        changes: Changes::new(),
        cookies: Vec::new(),
        service_account: None,
        consumers: Vec::new(),
        proofs: Proofs::default(),
    })
}
