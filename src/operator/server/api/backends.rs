//! The pods and addresses behind an object, and their health.

use schemars::JsonSchema;
use serde::Serialize;

use super::operation::{ApiResult, Call, Data, Nothing};
use crate::cluster::discovery::{PodState, service_for};
use crate::cluster::traffic::FailingCheck;
use crate::model::{Backend, Endpoint, Name};
use crate::operator::server::{caller::Caller, masking::HIDDEN_HOST};

#[derive(Serialize, JsonSchema)]
pub struct BackendAddress {
    /// The Service or URL that the object names.
    pub endpoint: String,
    /// A pod's, or else the endpoint's own. Null if the Service has no pod.
    pub address: Option<Name>,
    pub state: State,
    /// At how many gateway pods its health check fails. Null if it has none.
    pub failing_at: Option<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "BackendState")]
pub enum State {
    NoPods,
    NotReady,
    /// It still serves, if no other pod is ready.
    Terminating,
    Ready,
    /// It is no Service with pods that this key may see.
    Unknown,
}

fn addresses(caller: &Caller, backend: &Backend, endpoint: &Endpoint) -> Vec<BackendAddress> {
    let service = service_for(
        &endpoint.host,
        endpoint.namespace.as_deref().unwrap_or_default(),
    );
    let service = service.filter(|(namespace, _)| caller.scope.has(namespace));
    let pods = service.and_then(|key| caller.sources.directory.read().pods_of(&key, endpoint.port));
    let state = |state| match state {
        PodState::Ready => State::Ready,
        PodState::Draining => State::Terminating,
        PodState::Unready => State::NotReady,
    };
    let found = match pods {
        None => vec![(Some(endpoint.address().into()), State::Unknown)],
        Some(pods) if pods.is_empty() => vec![(None, State::NoPods)],
        Some(pods) => pods
            .into_iter()
            .map(|(pod, it)| (Some(pod.to_string().into()), state(it)))
            .collect(),
    };
    let history = caller.sources.history.read();
    let describe = |(address, state): (Option<Name>, State)| {
        let is_checked = backend.health_check.is_some()
            && !matches!(state, State::NotReady | State::Terminating);
        let failing_at = match &address {
            Some(address) if is_checked => {
                let check = FailingCheck {
                    endpoint: endpoint.host.clone(),
                    address: address.clone(),
                };
                let failing = history.gateways.failing_checks.get(&check);
                Some(failing.copied().unwrap_or_default())
            }
            _ => None,
        };
        BackendAddress {
            endpoint: endpoint.origin(),
            address,
            state,
            failing_at,
        }
    };
    found.into_iter().map(describe).collect()
}

/// Those in trouble come first.
pub async fn list(
    Call {
        caller,
        path,
        window,
        ..
    }: Call<Nothing>,
) -> ApiResult<Vec<BackendAddress>> {
    let key = super::history::known_object(&caller, &path).await?;
    let listing = async move |caller: Caller| {
        let mut all = Vec::new();
        for backend in caller.masked(caller.view.served()).backends_of(&key) {
            let visible = backend
                .endpoints
                .iter()
                .filter(|endpoint| &*endpoint.host != HIDDEN_HOST);
            all.extend(visible.flat_map(|endpoint| addresses(&caller, &backend, endpoint)));
        }
        all.sort_by_key(|found| (found.failing_at.unwrap_or_default() == 0, found.state));
        Ok(Data::cut(all.into_iter(), window, |found| found))
    };
    caller.heavy(listing).await
}
