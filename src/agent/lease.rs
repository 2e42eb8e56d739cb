//! Keeps the agent's report on its Lease.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::{apimachinery::pkg::apis::meta::v1::MicroTime, jiff::Timestamp};
use kube::Api;
use kube::api::{DeleteParams, Patch, PatchParams};
use tokio::sync::watch;

use crate::cluster::bundle::{self, ACK_LABEL, Ack};
use crate::cluster::{Failures, bounded};
use crate::model::to_json;

/// Writes each new report at once, and renews the Lease in between.
pub async fn renew(
    api: Api<Lease>,
    mut acks: watch::Receiver<Option<Ack>>,
    failures: Failures,
    duration: Duration,
) {
    loop {
        // A refused watch alone leaves nothing stale: repeated lists replace it.
        let refusals = failures
            .lasting()
            .into_iter()
            .filter(|it| it.status.is_some() && it.call.verb != "watch");
        let api_refusals = refusals
            .map(|failure| (failure.call.resource.clone(), failure.to_string()))
            .collect();
        let ack = acks.borrow_and_update().clone().map(|ack| Ack {
            api_refusals,
            ..ack
        });
        let lease = ack.map(|ack| (ack.lease_name(), lease(&ack, duration)));
        let mut pause = duration / 4;
        if let Some((name, lease)) = lease
            && let Err(error) = bounded(api.patch(
                &name,
                &PatchParams::apply("pointsman-agent").force(),
                &Patch::Apply(lease),
            ))
            .await
        {
            tracing::warn!(%error, "cannot renew the agent's Lease");
            pause = pause.min(Duration::from_secs(1));
        }
        tokio::select! {
            Ok(()) = acks.changed() => {}
            () = tokio::time::sleep(pause) => {}
        }
    }
}

/// So that the operator does not wait for an agent that has left.
pub async fn release(api: &Api<Lease>, name: &str) {
    if tokio::time::timeout(
        Duration::from_secs(3),
        api.delete(name, &DeleteParams::default()),
    )
    .await
    .is_err()
    {
        tracing::warn!("cannot delete the agent's Lease; it will run out");
    }
}

fn lease(ack: &Ack, duration: Duration) -> Lease {
    let mut metadata = bundle::labelled(ack.lease_name(), ACK_LABEL, &ack.engine.to_string());
    metadata.annotations = Some(
        [(
            ACK_LABEL.to_owned(),
            String::from_utf8_lossy(&to_json(ack)).into_owned(),
        )]
        .into(),
    );
    let spec = LeaseSpec {
        holder_identity: Some(ack.identity.clone()),
        lease_duration_seconds: Some(
            i32::try_from(duration.as_millis().div_ceil(1000)).unwrap_or(i32::MAX),
        ),
        renew_time: Some(MicroTime(Timestamp::now())),
        ..LeaseSpec::default()
    };
    Lease {
        metadata,
        spec: Some(spec),
    }
}
