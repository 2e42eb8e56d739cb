//! What answers 503 in place of a guard that is not in force, so that no open route gets its requests.
//!
//! A closure claims nothing. It takes requests only from less specific routes of its own namespace, and those that no
//! route would serve. These types are a stored format.

use std::{cmp::Ordering, sync::Arc};

use serde::{Deserialize, Serialize};

use super::precedence::Ranked;
use super::{
    Destination, Filter, Host, ListenerId, Matcher, Name, ObjectKey, Placement, Plugins,
    Precedence, Protocols, Refusal, Route, Sharing, is_default,
};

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
        let fault = self.plugin_fault.unwrap_or(Refusal::GuardNotInForce);
        let guard = Filter::Plugins(Plugins::failing(Sharing::Private, fault));
        let mut route = Route::new(self.matcher.clone(), destination, guard.into());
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

    /// Whether it takes the requests that `served`, a route of its own namespace, matches too.
    /// `precedence` is that of its own object.
    pub(super) fn outranks(&self, precedence: Precedence, served: Ranked<'_>) -> bool {
        let own = Ranked {
            precedence,
            matcher: &self.matcher,
            is_guarded: true,
        };
        let rank = match self.precision {
            Precision::AsWritten => own.rank(),
            Precision::Widened => own.rank().first_on_its_path(),
            Precision::Summary => return true,
        };
        match own.compare(rank, served) {
            Ordering::Greater => true,
            Ordering::Less => false,
            // An older route that won a conflict keeps what it has, unless the guard was for only a part of that.
            Ordering::Equal => {
                !served.is_guarded && (self.is_oldest || !self.matcher.covers(served.matcher))
            }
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
