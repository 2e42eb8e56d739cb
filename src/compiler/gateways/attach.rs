//! Which listeners a route is attached to.

use std::sync::Arc;

use super::Gateways;
use super::listeners::CheckedListener;
use crate::compiler::claims::Version;
use crate::compiler::validate::gateway_api::Reference;
use crate::compiler::{Problem, Reason, Snapshot};
use crate::model::{Host, Kind, ListenerId, ObjectKey, Placement, Protocols, Route};

/// Our own kinds and Ingresses count as HTTPRoutes.
fn admits(
    snapshot: &Snapshot,
    owner: &ObjectKey,
    listener: &CheckedListener,
    route: &ObjectKey,
) -> bool {
    let kind = if route.kind.is_gateway_route() {
        route.kind
    } else {
        Kind::HTTPRoute
    };
    listener.report.kinds.contains(&kind)
        && listener.namespaces.admit(
            &owner.namespace,
            &route.namespace,
            snapshot.namespaces.get(&route.namespace),
        )
}

/// The more specific of the two, if a name can match both.
pub fn intersection<'a>(listener: &'a CheckedListener, host: &'a Host) -> Option<&'a Host> {
    listener.listener.id.hostname.intersection(host)
}

impl Gateways {
    /// The listeners of `parent` that take the route `key`.
    pub(super) fn attach(
        &self,
        snapshot: &Snapshot,
        key: &ObjectKey,
        hostnames: &[Host],
        parent: &ObjectKey,
        reference: &Reference,
    ) -> Result<Vec<&CheckedListener>, (Reason, String)> {
        let mut listeners: Vec<_> = self
            .parents
            .get(parent)
            .into_iter()
            .flat_map(|parent| &parent.listeners)
            .collect();
        let mut narrow = |keep: &dyn Fn(&CheckedListener) -> bool, reason, why: &str| {
            listeners.retain(|listener| keep(listener));
            if listeners.is_empty() {
                Err((reason, format!("{parent} {why}")))
            } else {
                Ok(())
            }
        };
        let is_named = |it: &CheckedListener| {
            reference
                .section_name
                .as_ref()
                .is_none_or(|name| *name == it.report.name)
                && reference
                    .port
                    .is_none_or(|port| port == it.listener.id.port)
        };
        narrow(
            &is_named,
            Reason::NoMatchingParent,
            "has no accepted listener of that name and port; see its status",
        )?;
        let why = "allows no such route from this namespace; ask its owner to set allowedRoutes";
        narrow(
            &|it| admits(snapshot, parent, it, key),
            Reason::NotAllowedByListeners,
            why,
        )?;
        let why = "listens for none of these hostnames; correct them";
        narrow(
            &|it| {
                hostnames
                    .iter()
                    .any(|host| intersection(it, host).is_some())
            },
            Reason::NoMatchingListenerHostname,
            why,
        )?;
        Ok(listeners)
    }

    /// The usable listeners of a Gateway and its ListenerSets that allow the route `key`.
    fn admitting<'a>(
        &'a self,
        snapshot: &Snapshot,
        key: &ObjectKey,
        gateway: &ObjectKey,
    ) -> Vec<&'a CheckedListener> {
        let parents = self
            .parents
            .iter()
            .filter(|(_, parent)| parent.gateway == *gateway);
        let all = parents.flat_map(|(owner, parent)| {
            parent
                .listeners
                .iter()
                .map(move |listener| (owner, listener))
        });
        let mut found: Vec<_> = all
            .filter(|(owner, listener)| {
                listener.report.is_usable && admits(snapshot, owner, listener, key)
            })
            .map(|(_, listener)| listener)
            .collect();
        found.sort_by_key(|it| &it.listener.id);
        found
    }

    pub(in crate::compiler) fn open_to(
        &self,
        snapshot: &Snapshot,
        key: &ObjectKey,
        gateway: &ObjectKey,
    ) -> Vec<ListenerId> {
        self.admitting(snapshot, key, gateway)
            .iter()
            .map(|it| it.listener.id.clone())
            .collect()
    }

    /// Puts a route of our own kinds, or an Ingress's, on a Gateway. It keeps the hosts that it may serve there.
    pub(in crate::compiler) fn place(
        &self,
        snapshot: &Snapshot,
        key: &ObjectKey,
        gateway: &ObjectKey,
        route: &mut Route,
        version: &mut Version,
    ) {
        let listeners = self.admitting(snapshot, key, gateway);
        let ids = listeners.iter().map(|it| it.listener.id.clone()).collect();
        let created = snapshot.objects.get(key).map_or(0, |object| object.created);
        route.placement = Some(Arc::new(Placement {
            gateway: gateway.clone(),
            listeners: ids,
            created,
            certified: Vec::new(),
        }));
        let problem =
            |reason, why: &str| Problem::new(reason, "spec.gateway", format!("{gateway} {why}"));
        if snapshot.offline && !snapshot.objects.contains_key(gateway) {
            return version.warnings.push(problem(
                Reason::NoMatchingParent,
                "is not in these files, so its listeners are not known",
            ));
        }
        let takes = |it: &&CheckedListener, host: &Host| {
            let has_protocol = match route.protocols {
                Protocols::Both => true,
                Protocols::HttpOnly => !it.listener.secure,
                Protocols::Redirect | Protocols::HttpsOnly => it.listener.secure,
            };
            has_protocol && it.listener.id.hostname.covers_at_any_depth(host)
        };
        let unmatched: Vec<_> = route
            .hosts
            .iter()
            .filter(|host| !listeners.iter().any(|it| takes(it, host)))
            .cloned()
            .collect();
        version
            .unresolved
            .extend(unmatched.first().map(|host| match () {
                () if !self.workloads.contains_key(gateway) => problem(
                    Reason::NoMatchingParent,
                    "is no accepted Gateway of Pointsman; correct the name",
                ),
                () if listeners.is_empty() => problem(
                    Reason::NotAllowedByListeners,
                    "has no listener that allows this namespace; ask its owner",
                ),
                () => problem(
                    Reason::NoMatchingListenerHostname,
                    &format!("has no listener for {host} in this route's protocol; correct one"),
                ),
            }));
        route.hosts.retain(|host| !unmatched.contains(host));
    }

    /// `earlier`, on the listeners that still allow the route `key`. `None` if none does.
    pub(in crate::compiler) fn restrict(
        &self,
        snapshot: &Snapshot,
        key: &ObjectKey,
        earlier: &Placement,
    ) -> Option<Placement> {
        let today = self.admitting(snapshot, key, &earlier.gateway);
        let mut kept = earlier.clone();
        kept.listeners
            .retain(|id| today.iter().any(|it| it.listener.id == *id));
        if kept.listeners.is_empty() {
            return None;
        }
        Some(kept)
    }
}
