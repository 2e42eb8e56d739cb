//! The statuses of GatewayClasses, Gateways and ListenerSets.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
};

use serde_json::{Value, json};

use super::conditions::{Condition, stamped};
use super::features;
use crate::api::{ConditionStatus, ConditionType};
use crate::compiler::validate::{Checked, list};
use crate::compiler::{ListenerReport, Problem, Reason, Report};
use crate::model::{Kind, ListenerId, Name, ObjectKey};
use crate::operator::address::GatewayAddress;
use crate::operator::view::{Observed, View};

/// `None` if it is another controller's.
pub fn class(
    observed: &Observed,
    is_experimental: bool,
    earlier: &Value,
    now: &str,
) -> Option<Value> {
    let Ok(Checked::GatewayClass(class)) = &observed.object.checked else {
        return None;
    };
    let (accepted, features) = match class.is_ours.then_some(&class.engine)? {
        Ok(engine) => (
            Condition::new(
                "Accepted",
                true,
                "Accepted",
                format!("Its Gateways run {engine}."),
            ),
            features::supported(*engine, is_experimental),
        ),
        Err(why) => (
            Condition::new("Accepted", false, Reason::InvalidParameters, why),
            Vec::new(),
        ),
    };
    Some(json!({
        "conditions": stamped([accepted], observed.object.generation, earlier, now),
        "supportedFeatures": Value::from_iter(features.into_iter().map(|name| json!({"name": name}))),
    }))
}

/// The Gateways and ListenerSets of one view.
pub struct Parents<'a> {
    view: &'a View,
    address: &'a GatewayAddress,
    setbacks: HashMap<ObjectKey, String>,
    /// By parent and listener.
    routes: HashMap<(&'a ObjectKey, &'a Name), HashSet<&'a ObjectKey>>,
    listener_sets: HashMap<&'a ObjectKey, usize>,
}

impl<'a> Parents<'a> {
    pub fn new(
        view: &'a View,
        address: &'a GatewayAddress,
        setbacks: HashMap<ObjectKey, String>,
    ) -> Self {
        let mut all = Self {
            view,
            address,
            setbacks,
            routes: HashMap::new(),
            listener_sets: HashMap::new(),
        };
        for (key, verdict) in &view.compiled.verdicts {
            match verdict.report.as_deref() {
                Some(Report::Route { parents, .. }) => {
                    for parent in parents {
                        for listener in parent.attached.iter().flatten() {
                            all.routes
                                .entry((&parent.parent, listener))
                                .or_default()
                                .insert(key);
                        }
                    }
                }
                Some(Report::Listeners { gateway, .. })
                    if key != gateway && verdict.refused.is_empty() =>
                {
                    *all.listener_sets.entry(gateway).or_default() += 1;
                }
                _ => {}
            }
        }
        all
    }

    /// `None` if it is not ours, or it is too early to say whether this generation is served.
    pub fn status(&self, observed: &Observed, earlier: &Value, now: &str) -> Option<Value> {
        let key = &observed.object.key;
        let generation = observed.object.generation;
        let verdict = self.view.compiled.verdicts.get(key)?;
        let Report::Listeners { gateway, listeners } = verdict.report.as_deref()? else {
            return None;
        };
        let mut accepted = Condition::unless("Accepted", &verdict.refused);
        let programmed = match accepted.holds {
            true => self.programmed(observed, gateway)?,
            false if key == gateway => {
                Condition::new("Programmed", false, Reason::Invalid, "It is not accepted.")
            }
            false => Condition {
                type_: "Programmed",
                ..accepted.clone()
            },
        };
        let invalid: Vec<_> = listeners
            .iter()
            .filter(|it| it.refused.is_some())
            .map(|it| &*it.name)
            .collect();
        if accepted.holds && !invalid.is_empty() {
            let message = format!(
                "These listeners are not valid, and the others are served: {}.",
                invalid.join(", ")
            );
            accepted = Condition::new("Accepted", true, Reason::ListenersNotValid, message);
        }
        let listeners = listeners.iter().map(|listener| {
            let conditions = conditions(listener, &programmed)
                .into_iter()
                .chain(self.overlap(gateway, listener));
            let known = list(&earlier["listeners"])
                .iter()
                .find(|known| known["name"] == *listener.name);
            let kinds = listener
                .kinds
                .iter()
                .map(|kind| json!({"group": kind.group(), "kind": kind}));
            json!({
                "name": listener.name,
                "supportedKinds": Value::from_iter(kinds),
                "attachedRoutes": self.routes.get(&(key, &listener.name)).map_or(0, HashSet::len),
                "conditions": stamped(conditions, generation, known.unwrap_or(&Value::Null), now),
            })
        });
        let mut status = json!({"listeners": Value::from_iter(listeners)});
        let mut conditions = vec![accepted, programmed];
        if key.kind == Kind::Gateway {
            let address = |value: &Name| json!({"type": if value.parse::<IpAddr>().is_ok() { "IPAddress" } else { "Hostname" }, "value": value});
            status["addresses"] = self
                .address
                .in_view(self.view, Some(key))
                .iter()
                .take(16)
                .map(address)
                .collect();
            status["attachedListenerSets"] = self
                .listener_sets
                .get(key)
                .copied()
                .unwrap_or_default()
                .into();
            conditions.push(resolved(&verdict.unresolved));
            conditions.extend(insecure_fallback(observed));
        }
        status["conditions"] = stamped(conditions, generation, earlier, now);
        Some(status)
    }

    /// A browser may send one listener's requests on its connection to the other.
    fn overlap(&self, gateway: &ObjectKey, listener: &ListenerReport) -> Option<Condition> {
        let own = listener
            .tls_id
            .as_ref()
            .filter(|_| listener.refused.is_none())?;
        let mut others = self.view.compiled.table.listeners(gateway).map(|it| &it.id);
        let overlaps = |other: &ListenerId| {
            other != own
                && other.port_id() == own.port_id()
                && other.hostname.intersection(&own.hostname).is_some()
        };
        let message = "Another listener on its port has a hostname that overlaps with its own.";
        others.any(overlaps).then(|| {
            Condition::new(
                "OverlappingTLSConfig",
                true,
                "OverlappingHostnames",
                message,
            )
        })
    }

    /// Its pods have shown that they serve it, and clients can reach them.
    fn programmed(&self, observed: &Observed, gateway: &ObjectKey) -> Option<Condition> {
        let workload = self.view.compiled.gateways.workloads.get(gateway);
        let wanted = workload.map(|it| it.address.clone()).unwrap_or_default();
        let addresses = self.address.in_view(self.view, Some(gateway));
        let is_assigned = |wanted: &IpAddr| addresses.iter().any(|it| it.parse() == Ok(*wanted));
        let delivered = observed.status.condition(ConditionType::Programmed);
        let delivered = delivered
            .filter(|condition| condition.observed_generation == observed.object.generation)?;
        let service = self.address.service_of(Some(gateway));
        let (reason, message) = if let Some(why) = wanted.unusable {
            ("AddressNotUsable", format!("spec.addresses: {why}"))
        } else if let Some(why) = self.setbacks.get(gateway) {
            ("NoResources", why.clone())
        } else if delivered.status != ConditionStatus::True {
            (
                "Pending",
                format!(
                    "{} Its pods are those of the Deployment {}/{}.",
                    delivered.message, service.0, service.1
                ),
            )
        } else if let Some(address) = wanted.granted.filter(|it| !is_assigned(it)) {
            let message = format!(
                "No load balancer has given {address} to the Service {}/{}.",
                service.0, service.1
            );
            ("AddressNotAssigned", message)
        } else if addresses.is_empty() {
            (
                "AddressNotAssigned",
                format!(
                    "The Service {}/{} has no load balancer yet.",
                    service.0, service.1
                ),
            )
        } else if self.view.unready.contains_key(&service) {
            (
                "Pending",
                format!("The Service {}/{} has no ready pod.", service.0, service.1),
            )
        } else {
            return Some(Condition::new("Programmed", true, "Programmed", ""));
        };
        // A ListenerSet has fewer reasons.
        Some(Condition::new(
            "Programmed",
            false,
            if observed.object.key == *gateway {
                reason
            } else {
                "Pending"
            },
            message,
        ))
    }
}

fn insecure_fallback(observed: &Observed) -> Option<Condition> {
    let Ok(Checked::Gateway(spec)) = &observed.object.checked else {
        return None;
    };
    let frontend = spec.tls.frontend.as_ref()?;
    let all = frontend
        .per_port
        .iter()
        .map(|it| &it.tls)
        .chain([&frontend.default]);
    let has_fallback = all
        .flat_map(|it| &it.validation)
        .any(|it| it.has_fallback());
    let message = "Clients with no valid certificate are let in too.";
    has_fallback.then(|| {
        Condition::new(
            "InsecureFrontendValidationMode",
            true,
            "ConfigurationChanged",
            message,
        )
    })
}

/// A Gateway's own condition has its own reasons only for its client certificate.
fn resolved(problems: &[Problem]) -> Condition {
    let mut condition = Condition::unless("ResolvedRefs", problems);
    if problems
        .first()
        .is_some_and(|first| !first.fault.field.starts_with("spec.tls.backend"))
    {
        condition.reason = "ListenersNotResolved".into();
    }
    condition
}

fn conditions(listener: &ListenerReport, parent: &Condition) -> [Condition; 4] {
    let accepted = Condition::unless("Accepted", listener.refused.as_slice());
    let is_conflict = |problem: &Problem| {
        matches!(
            problem.reason,
            Reason::HostnameConflict | Reason::ProtocolConflict
        )
    };
    let conflicted = match listener.refused.as_ref().is_some_and(is_conflict) {
        true => Condition {
            type_: "Conflicted",
            holds: true,
            ..accepted.clone()
        },
        false => Condition::new("Conflicted", false, "NoConflicts", ""),
    };
    let programmed = match (listener.is_usable, parent.holds) {
        _ if conflicted.holds => Condition {
            type_: "Programmed",
            ..accepted.clone()
        },
        (false, _) => Condition::new(
            "Programmed",
            false,
            Reason::Invalid,
            "It takes no requests; see its other conditions.",
        ),
        (true, false) => Condition {
            reason: "Pending".into(),
            ..parent.clone()
        },
        (true, true) => parent.clone(),
    };
    [
        accepted,
        programmed,
        Condition::unless("ResolvedRefs", listener.unresolved.as_slice()),
        conflicted,
    ]
}
