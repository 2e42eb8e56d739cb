//! Where the API server has each kind.

use std::collections::BTreeMap;

use kube::Client;
use kube::api::{ApiResource, GroupVersionKind};

use super::{bounded, status_of};
use crate::model::Kind;

/// At its newest version.
pub fn resource(kind: Kind) -> ApiResource {
    resource_at(kind, if kind.is_own() { crate::api::VERSION } else { "v1" })
}

fn resource_at(kind: Kind, version: &str) -> ApiResource {
    ApiResource::from_gvk_with_plural(&GroupVersionKind::gvk(kind.group(), version, kind.as_str()), &kind.plural())
}

/// The kinds of Gateway API whose CRDs are installed.
pub async fn gateway_api(client: &Client) -> kube::Result<BTreeMap<Kind, ApiResource>> {
    let mut found = BTreeMap::new();
    // ReferenceGrant came to v1 long after the others.
    for version in ["v1", "v1beta1"] {
        let served =
            match bounded(client.list_api_group_resources(&format!("{}/{version}", Kind::Gateway.group()))).await {
                Err(error) if status_of(&error) == Some(404) => break,
                served => served?.resources,
            };
        for kind in Kind::ALL.into_iter().filter(|kind| kind.is_gateway_api()) {
            if served.iter().any(|resource| resource.name == kind.plural()) {
                found.entry(kind).or_insert_with(|| resource_at(kind, version));
            }
        }
    }
    Ok(found)
}
