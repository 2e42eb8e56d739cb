//! What the objects that are imported refer to.

use std::collections::BTreeMap;

use crate::cluster::discovery::Service;
use crate::compiler::Snapshot;
use crate::compiler::translate::{Lookups, Neighbour, SecretView, TraefikObject};
use crate::model::{Host, Name};

/// Who may serve a host is decided when the manifests are applied, and not here.
pub struct Imports<'a>(pub &'a Snapshot);

impl Lookups for Imports<'_> {
    fn service(&self, namespace: &str, name: &str) -> Option<&Service> {
        self.0.services.get(&(namespace.into(), name.into()))
    }

    fn secret(&self, namespace: &Name, name: &str) -> Option<SecretView<'_>> {
        Some(
            self.0
                .secrets
                .get(&(namespace.clone(), name.into()))?
                .view(),
        )
    }

    fn config_map(&self, namespace: &str, name: &str) -> Option<&BTreeMap<String, String>> {
        self.0.config_maps.get(&(namespace.into(), name.into()))
    }

    fn traefik_object(
        &self,
        kind: &'static str,
        namespace: &str,
        name: &str,
    ) -> Option<&TraefikObject> {
        self.0.traefik.get(kind, namespace, name)
    }

    fn default_tls_options(&self) -> Vec<(&Name, &TraefikObject)> {
        self.0.traefik.default_tls_options()
    }

    fn is_unlisted(&self, kind: &'static str) -> bool {
        self.0.traefik.is_unlisted(kind)
    }

    fn may_serve(&self, _: &Name, _: &Host) -> bool {
        true
    }

    fn is_shared(&self, _: &Name, _: &Host) -> bool {
        false
    }

    /// All namespaces are translated together, so none is a neighbour.
    fn neighbours(&self, _: &Host) -> &[Neighbour] {
        &[]
    }
}
