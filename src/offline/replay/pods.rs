//! A table as each set of gateway pods serves it, and what those do with a request.

use std::{borrow::Cow, collections::BTreeSet};

use crate::model::{
    Action, ClientCa, Details, Name, ObjectKey, Outcome, Refusal, Request, RequestHead,
    RequestTarget, Route, Rule, Table, VirtualHost,
};
use crate::offline::report::{Guarded, Taken, bears_on};

/// The chart's own pods, or a Gateway's.
pub enum Pods<'a> {
    Chart(&'a Table),
    Gateway {
        table: Box<Table>,
        ports: BTreeSet<Port>,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Port {
    number: u16,
    secure: bool,
}

/// What becomes of one request.
pub struct Routed<'a> {
    pub table: &'a Table,
    pub outcome: Outcome,
    pub taker: Option<Taker<'a>>,
    pub client_ca: Option<&'a ClientCa>,
}

pub struct Taker<'a> {
    pub key: &'a ObjectKey,
    pub route: &'a Route,
    pub action: Cow<'a, Action>,
    /// On ingress.
    pub rule: Option<&'a Rule>,
    /// On egress.
    caller: Option<Name>,
}

impl<'a> Pods<'a> {
    /// The chart's come first.
    pub fn all_of(table: &'a Table) -> Vec<Self> {
        let gateways = table.gateways().into_iter().map(|gateway| {
            let ports = table.http_listeners(gateway).map(|listener| Port {
                number: listener.id.port,
                secure: listener.secure,
            });
            // All of these tables are kept at once, so none holds the other Gateways' routes.
            let own = table
                .entries()
                .iter()
                .filter(|(_, entry)| bears_on(entry, gateway));
            let own = own.map(|(key, entry)| (key.clone(), entry.clone()));
            Self::Gateway {
                table: Box::new(table.with_entries(own.collect()).in_scope(Some(gateway))),
                ports: ports.collect(),
            }
        });
        std::iter::once(Self::Chart(table))
            .chain(gateways)
            .collect()
    }

    pub fn table(&self) -> &Table {
        match self {
            Self::Chart(table) => table,
            Self::Gateway { table, .. } => table,
        }
    }

    pub fn listens_as(&self, other: &Pods<'_>) -> bool {
        match (self, other) {
            (Self::Chart(_), Pods::Chart(_)) => true,
            (Self::Gateway { ports, .. }, Pods::Gateway { ports: theirs, .. }) => ports == theirs,
            _ => false,
        }
    }

    /// `None` if they have no route for it. A log has no port, so the first with a route counts.
    pub fn route(
        &'a self,
        virtual_host: Option<&'a VirtualHost>,
        request: &Request,
    ) -> Option<Routed<'a>> {
        let decide = |request: &Request| {
            let decision = self.table().decide(request);
            let taker = decision.rule.map(|rule| Taker {
                key: &rule.owner,
                route: &rule.route,
                action: Cow::Borrowed(&rule.action),
                rule: Some(rule),
                caller: None,
            });
            let routed = Routed {
                table: self.table(),
                outcome: decision.outcome,
                taker,
                client_ca: virtual_host.and_then(|it| it.client_ca.as_deref()),
            };
            routed.has_route().then_some(routed)
        };
        let Self::Gateway { ports, .. } = self else {
            return decide(request);
        };
        let mut listening = ports.iter().filter(|port| port.secure == request.secure);
        listening.find_map(|port| {
            let mut request = request.clone();
            request.note_listener(port.number);
            decide(&request)
        })
    }
}

impl<'a> Routed<'a> {
    pub fn nowhere(table: &'a Table) -> Self {
        Self {
            table,
            outcome: Outcome::Refuse(Refusal::RouteNotFound),
            taker: None,
            client_ca: None,
        }
    }

    pub fn on_egress(table: &'a Table, caller: &Name, request: &Request) -> Self {
        let target = RequestTarget::parse(&request.target).ok();
        let taker = target.and_then(|target| {
            let head = RequestHead {
                method: &request.method,
                target: &target,
                details: Details::Sent(&request.headers),
            };
            table.egress_taker(caller, head)
        });
        Self {
            table,
            outcome: table.decide(request).outcome,
            taker: taker.map(|taker| Taker {
                key: taker.key,
                route: taker.route,
                action: Cow::Owned(taker.action),
                rule: None,
                caller: Some(caller.clone()),
            }),
            client_ca: None,
        }
    }

    pub fn has_route(&self) -> bool {
        !matches!(self.outcome, Outcome::Refuse(Refusal::RouteNotFound))
    }

    /// The outcome, or each of a split.
    pub fn legs(&self) -> impl Iterator<Item = &Outcome> {
        let split = match &self.outcome {
            Outcome::Split(legs) => legs.as_slice(),
            _ => &[],
        };
        let only = split.is_empty().then_some(&self.outcome);
        only.into_iter().chain(split.iter().map(|leg| &leg.value))
    }

    /// Why the request is refused, unless some share of a split serves it.
    pub fn refusal(&self) -> Option<Refusal> {
        let mut refusal = None;
        for leg in self.legs() {
            let Outcome::Refuse(why) = leg else {
                return None;
            };
            refusal = Some(*why);
        }
        refusal
    }

    pub fn forwards(&self) -> bool {
        self.legs()
            .any(|leg| matches!(leg, Outcome::Forward { .. }))
    }

    pub fn guarded(&self) -> Option<Guarded<'_>> {
        let taker = self.taker.as_ref()?;
        let taken = Taken {
            table: self.table,
            key: taker.key,
            route: taker.route,
            action: &taker.action,
            tenant: taker.caller.as_ref().unwrap_or(&taker.key.namespace),
        };
        Some(Guarded {
            taken,
            client_ca: self.client_ca,
        })
    }
}
