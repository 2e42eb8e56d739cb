//! Traefik's Middlewares, TLSOptions and ServersTransports, for the Ingresses that name them.

use std::{collections::BTreeMap, sync::Arc};

use super::Cache;
use super::watches::Named;
use crate::cluster::Delta;
use crate::compiler::translate::{TraefikObject, TraefikObjects};
use crate::model::TraefikKind;

impl Cache {
    pub fn traefik(&mut self, kind: TraefikKind, delta: Delta<Named<TraefikObject>>) -> bool {
        let known = self.snapshot.traefik.by_kind.get(&kind);
        match delta {
            Delta::Put((name, object)) if known.and_then(|all| all.get(&name)) != Some(&object) => {
                self.traefik_mut().insert(kind, name, object);
            }
            Delta::Gone((name, _)) => drop(
                self.traefik_mut()
                    .by_kind
                    .entry(kind)
                    .or_default()
                    .remove(&name),
            ),
            Delta::All(all) => {
                let all = BTreeMap::from_iter(all);
                if known == Some(&all) && !self.snapshot.traefik.unlisted.contains(&kind) {
                    return false;
                }
                let objects = self.traefik_mut();
                objects.unlisted.remove(&kind);
                objects.by_kind.insert(kind, all);
            }
            // What has been listed stays in force.
            Delta::Refused
                if known.is_none() && !self.snapshot.traefik.unlisted.contains(&kind) =>
            {
                self.traefik_mut().unlisted.insert(kind);
            }
            _ => return false,
        }
        true
    }

    fn traefik_mut(&mut self) -> &mut TraefikObjects {
        &mut Arc::make_mut(&mut self.snapshot).traefik
    }
}
