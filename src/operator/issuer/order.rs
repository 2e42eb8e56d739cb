//! One order, from the CA to the Secret, and the Event that tells the host's owners of it.

use std::{sync::Arc, time::Duration};

use chrono::{DateTime, SecondsFormat, Utc};
use k8s_openapi::api::core::v1::{ObjectReference, Secret};
use kube::api::{Api, Patch, PatchParams};
use kube::runtime::events::{Event, EventType};

use super::account::AccountKey;
use super::authority::Authority;
use super::failure::{Blame, Failure};
use super::issued::{self, Lifetime};
use crate::cluster::bounded;
use crate::model::Host;
use crate::operator::status::audience;
use crate::operator::view::View;

/// CAs rate-limit certificates, so saving one that has been issued is worth retrying.
const WRITE_ATTEMPTS: u32 = 8;
/// An Event's note holds 1,024 bytes.
const MAX_REASON_BYTES: usize = 500;

pub async fn obtain(
    authority: Arc<Authority>,
    key: AccountKey,
    secrets: Api<Secret>,
    host: &Host,
    replaces: Option<&str>,
) -> Result<Lifetime, Failure> {
    let (chain, private_key) = authority.order(&key, host, replaces).await?;
    let secret = issued::to_secret(host, chain, private_key, &authority.directory);
    let usable = issued::read(secret.clone(), &authority.directory)
        .filter(|(_, it)| it.renew_at > Utc::now());
    let Some((_, lifetime)) = usable else {
        let why = "the CA sent a certificate that is not for this host, or is near its end already";
        return Err(Failure::new(Blame::Host, why));
    };
    let name = secret.metadata.name.clone().unwrap_or_default();
    let params = PatchParams::apply("pointsman").force();
    let mut attempts = 0;
    while let Err(error) = bounded(secrets.patch(&name, &params, &Patch::Apply(&secret))).await {
        attempts += 1;
        if attempts == WRITE_ATTEMPTS {
            tracing::error!(%host, %error, "cannot store a certificate");
            return Err(Failure::new(
                Blame::Host,
                "the operator cannot store it; see its log",
            ));
        }
        tokio::time::sleep(Duration::from_secs(1 << attempts)).await;
    }
    Ok(lifetime)
}

pub fn event(
    host: &Host,
    outcome: &Result<Lifetime, Failure>,
    retry_at: Option<DateTime<Utc>>,
) -> Event {
    let time = |time: DateTime<Utc>| time.to_rfc3339_opts(SecondsFormat::Secs, true);
    let (type_, reason, note) = match outcome {
        Ok(lifetime) => {
            let note = format!("{host} has a certificate until {}", time(lifetime.expires));
            (EventType::Normal, "CertificateIssued", note)
        }
        Err(Failure { blame, why, .. }) => {
            let why = &why[..why.floor_char_boundary(MAX_REASON_BYTES)];
            let retry = retry_at.map(time).unwrap_or_default();
            let fix = match blame {
                Blame::Host => {
                    format!(
                        "Point the host's DNS at the gateway's port 80, or set tls.secretName. Next try: {retry}, or once the host leads there"
                    )
                }
                Blame::Authority => format!("The fault is not this object's. Next try: {retry}"),
                Blame::RateLimit => {
                    format!(
                        "The CA limits the rate of orders, so the operator waits. Next try: {retry}"
                    )
                }
                Blame::Name => "Set tls.secretName".into(),
            };
            (
                EventType::Warning,
                "CertificateFailed",
                format!("no new certificate for {host}: {why}. {fix}"),
            )
        }
    };
    Event {
        type_,
        reason: reason.into(),
        note: Some(note),
        action: "OrderCertificate".into(),
        secondary: None,
    }
}

/// The objects that are served on `host`.
pub fn owners(view: &View, host: &Host) -> Vec<ObjectReference> {
    let routes = view
        .published
        .iter()
        .flat_map(|published| published.table.routes());
    audience(
        view,
        routes
            .filter(|(_, route)| route.hosts.contains(host))
            .map(|(key, _)| key),
    )
}
