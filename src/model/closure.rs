//! What answers 503 in place of a guard that is not in force, so that no open route gets its requests.
//!
//! A closure claims nothing. It takes requests only from less specific routes of its own namespace, and those that no
//! route would serve. These types are a stored format.

use std::{cmp::Ordering, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{
    Destination, Host, Kind, ListenerId, Matcher, Name, ObjectKey, Placement, Policy, Protocols,
    Refusal,
};
use super::{Route, Sharing, is_default};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Closure {
    pub place: ClosedPlace,
    #[serde(rename = "match")]
    pub matcher: Matcher,
    #[serde(default, skip_serializing_if = "is_default")]
    pub precision: Precision,
    /// Its object is older than the namespace's routes on the same path, and so would have won a conflict with them.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_oldest: bool,
    /// What clients are told, if it is a plugin of the object that is at fault.
    #[serde(default, skip_serializing_if = "is_default")]
    pub plugin_fault: Option<Refusal>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum ClosedPlace {
    Hosts(ClosedHosts),
    /// The egress calls to this alias.
    Egress(Name),
    /// The descendants' Routes to an alias that would have inherited the guard.
    Descendants {
        alias: Name,
        sharing: Sharing,
    },
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct ClosedHosts {
    /// None stands for every host that the namespace serves.
    #[serde(skip_serializing_if = "is_default")]
    pub hosts: Vec<Host>,
    #[serde(skip_serializing_if = "is_default")]
    pub gateway: Option<ObjectKey>,
    /// None stands for all of the Gateway's.
    #[serde(skip_serializing_if = "is_default")]
    pub listeners: Vec<ListenerId>,
    /// The namespace may use these hosts, so the requests that no route would serve get 503 too.
    #[serde(skip_serializing_if = "is_default")]
    pub takes_unserved: bool,
}

/// How near a closure's match is to the one that was written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Precision {
    #[default]
    AsWritten,
    /// A part could not be read and is left out, so it must come before every route on the same path.
    Widened,
    /// It stands for more closures than a namespace may have, and comes before every route under its prefix.
    Summary,
}

/// A served route of the closure's own namespace.
pub(super) struct Served<'a> {
    pub kind: Kind,
    pub matcher: &'a Matcher,
    pub is_guarded: bool,
}

impl Closure {
    /// For the match of `route` on some of its hosts, where it takes only what the namespace's other routes would get.
    pub fn on_hosts(route: &Route, hosts: Vec<Host>) -> Self {
        let place = ClosedPlace::Hosts(ClosedHosts {
            hosts,
            gateway: route.gateway().cloned(),
            ..ClosedHosts::default()
        });
        Self::new(place, route.matcher.clone(), Precision::AsWritten)
    }

    pub fn new(place: ClosedPlace, matcher: Matcher, precision: Precision) -> Self {
        Self {
            place,
            matcher,
            precision,
            is_oldest: false,
            plugin_fault: None,
        }
    }

    pub fn hosts(&self) -> Option<&ClosedHosts> {
        match &self.place {
            ClosedPlace::Hosts(hosts) => Some(hosts),
            ClosedPlace::Egress(_) | ClosedPlace::Descendants { .. } => None,
        }
    }

    /// A route with its match that only refuses.
    pub(super) fn route(&self) -> Arc<Route> {
        let destination = Destination::Broken(Refusal::GuardNotInForce);
        let mut route = Route::new(
            self.matcher.clone(),
            destination,
            Policy::failing(Sharing::Private),
        );
        for guard in &mut Arc::make_mut(&mut route.policy).plugins {
            guard.fault = self.plugin_fault.or(Some(Refusal::GuardNotInForce));
        }
        route.protocols = Protocols::Both;
        route.orders_no_certificate = true;
        if let Some(closed) = self.hosts() {
            route.hosts.clone_from(&closed.hosts);
            route.placement = closed.gateway.clone().map(|gateway| {
                Arc::new(Placement {
                    gateway,
                    listeners: closed.listeners.clone(),
                    created: 0,
                    certified: Vec::new(),
                })
            });
        }
        Arc::new(route)
    }

    /// Whether it takes the requests that `served` matches too. `kind` is that of its object.
    pub(super) fn outranks(&self, kind: Kind, served: &Served<'_>) -> bool {
        if self.precision == Precision::Summary {
            return true;
        }
        let order = if kind.family() == served.kind.family() {
            self.order_within_family(kind, served.matcher)
        } else {
            let own = Served {
                kind,
                matcher: &self.matcher,
                is_guarded: true,
            };
            own.rank_across_kinds().cmp(&served.rank_across_kinds())
        };
        match order {
            Ordering::Greater => true,
            Ordering::Less => false,
            // An older route that won a conflict keeps what it has, unless the guard was for only a part of that.
            Ordering::Equal => {
                !served.is_guarded && (self.is_oldest || !self.matcher.covers(served.matcher))
            }
        }
    }

    fn order_within_family(&self, kind: Kind, served: &Matcher) -> Ordering {
        let own = &self.matcher;
        let is_widened = self.precision == Precision::Widened;
        if kind.is_gateway_api() {
            let by_path =
                (own.priority, own.path.length()).cmp(&(served.priority, served.path.length()));
            by_path.then(if is_widened {
                Ordering::Greater
            } else {
                own.attached_rank().cmp(&served.attached_rank())
            })
        } else {
            let by_path = own.path.length().cmp(&served.path.length());
            by_path.then(if is_widened {
                Ordering::Greater
            } else {
                served.precedence().cmp(&own.precedence())
            })
        }
    }

    /// Whether a descendant's Route with this match would have inherited the guard.
    pub(super) fn reaches(&self, descendants: &Route) -> bool {
        let ClosedPlace::Descendants { sharing, .. } = self.place else {
            return false;
        };
        let theirs = &descendants.matcher;
        if !self.matcher.shares_a_method_with(theirs) {
            return false;
        }
        let holds_below = self.precision != Precision::AsWritten
            || (sharing == Sharing::Enforce && descendants.hosts.is_empty());
        self.matcher.path == theirs.path || (holds_below && self.matcher.path.covers(&theirs.path))
    }
}
