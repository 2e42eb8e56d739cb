//! Where the API server has each kind.

use std::collections::BTreeMap;

use kube::Client;
use kube::api::{ApiResource, GroupVersionKind};

use super::{bounded, status_of};
use crate::model::{Kind, TraefikKind};

/// At its newest version.
pub fn resource(kind: Kind) -> ApiResource {
    resource_at(
        kind,
        if kind.is_own() {
            crate::api::VERSION
        } else {
            "v1"
        },
    )
}

fn resource_at(kind: Kind, version: &str) -> ApiResource {
    ApiResource::from_gvk_with_plural(
        &GroupVersionKind::gvk(kind.group(), version, kind.as_str()),
        &kind.plural(),
    )
}

/// The kinds of Gateway API whose CRDs are installed.
pub async fn gateway_api(client: &Client) -> kube::Result<BTreeMap<Kind, ApiResource>> {
    let mut found = BTreeMap::new();
    // ReferenceGrant and the routes for TLS, TCP and UDP came to v1 long after the others.
    for version in ["v1", "v1beta1", "v1alpha2"] {
        let Some(served) = plurals(client, Kind::Gateway.group(), version).await? else {
            break;
        };
        let is_read =
            |kind: &Kind| kind.is_gateway_api() && (version != "v1alpha2" || kind.is_stream());
        for kind in Kind::ALL
            .into_iter()
            .filter(|kind| is_read(kind) && served.contains(&kind.plural()))
        {
            found
                .entry(kind)
                .or_insert_with(|| resource_at(kind, version));
        }
    }
    Ok(found)
}

/// The kinds that Traefik's annotations refer to, as far as their CRDs are installed.
pub async fn traefik(client: &Client) -> kube::Result<BTreeMap<TraefikKind, ApiResource>> {
    let mut found = BTreeMap::new();
    for group in TraefikKind::GROUPS {
        let served = plurals(client, group, TraefikKind::VERSION)
            .await?
            .unwrap_or_default();
        for kind in TraefikKind::watched()
            .filter(|kind| kind.group == group && served.contains(&kind.plural()))
        {
            let name = GroupVersionKind::gvk(group, TraefikKind::VERSION, kind.name);
            found.insert(
                kind,
                ApiResource::from_gvk_with_plural(&name, &kind.plural()),
            );
        }
    }
    Ok(found)
}

/// `None` if the API server has no such version of the group.
async fn plurals(client: &Client, group: &str, version: &str) -> kube::Result<Option<Vec<String>>> {
    match bounded(client.list_api_group_resources(&format!("{group}/{version}"))).await {
        Err(error) if status_of(&error) == Some(404) => Ok(None),
        served => Ok(Some(
            served?
                .resources
                .into_iter()
                .map(|resource| resource.name)
                .collect(),
        )),
    }
}
