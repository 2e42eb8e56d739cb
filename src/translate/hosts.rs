//! What one object says for a whole host, and so for the other objects on it.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use serde_json::Value;

use super::plan::{Loss, Note, Plan, Source};
use crate::model::{Host, Protocols};

#[derive(Clone)]
pub enum HostSetting {
    /// As a Route's `tls.clientCA`.
    ClientCa(Value),
    /// A header's side, name and value.
    Header(&'static str, String, String),
    /// A guard that cannot be carried over, and why.
    Lost(String),
}

/// The plans so far, and what is yet to be applied to them.
#[derive(Default)]
pub struct Work {
    pub plans: Vec<Plan>,
    pub notes: Vec<(Arc<Source>, Note)>,
    settings: HashMap<Host, Vec<(Arc<Source>, String, HostSetting)>>,
    /// A host, another name for it, and that name's certificate.
    pub aliases: Vec<(Host, Host, Option<String>)>,
}

impl Work {
    pub fn note(&mut self, source: &Arc<Source>, loss: Loss, field: &str, why: impl Into<String>) {
        self.notes.push((source.clone(), Note::new(loss, field, why)));
    }

    pub fn set(&mut self, host: &Host, source: &Arc<Source>, field: &str, setting: HostSetting) {
        self.settings.entry(host.clone()).or_default().push((source.clone(), field.into(), setting));
    }

    pub fn finish(mut self) -> (Vec<Plan>, Vec<(Arc<Source>, Note)>) {
        for plan in &mut self.plans {
            // Traefik's TLS options go by the name in the handshake, which a wildcard's may match too.
            let over =
                Host::wildcard_over(plan.host.as_str()).filter(|over| plan.is_traefiks && over != plan.host.as_str());
            let names = [Some(plan.host.to_string()), over];
            for (source, field, setting) in
                names.iter().flatten().filter_map(|it| self.settings.get(it.as_str())).flatten()
            {
                apply(plan, source, field, setting);
            }
        }
        // nginx drops an alias that is a host of its own.
        let mut taken: BTreeSet<_> = self.plans.iter().map(|plan| plan.host.clone()).collect();
        for (host, alias, certificate) in self.aliases.into_iter().filter(|(_, alias, _)| taken.insert(alias.clone())) {
            let on_host = self.plans.iter().filter(|plan| plan.host == host);
            let copy = |plan: &Plan| Plan { host: alias.clone(), certificate: certificate.clone(), ..plan.clone() };
            self.plans.extend(on_host.map(copy).collect::<Vec<_>>());
        }
        (self.plans, self.notes)
    }
}

fn apply(plan: &mut Plan, source: &Arc<Source>, field: &str, setting: &HostSetting) {
    let why = match setting {
        HostSetting::Header(side, name, value) => return plan.change_header(side, name, value),
        // A CA reaches the solver over plain HTTP, with no certificate.
        HostSetting::ClientCa(_)
            if plan.coverage.anchor.is_for_challenges() || plan.protocols == Protocols::HttpOnly =>
        {
            return;
        }
        HostSetting::ClientCa(authority) if source.namespace == plan.source.namespace => match &plan.client_ca {
            Some(first) if first != authority => {
                "differs from the host's other client CA, and a host has one; make them the same"
            }
            _ => return plan.client_ca = Some(authority.clone()),
        },
        HostSetting::ClientCa(_) => {
            "asks for client certificates with a CA of another namespace; name one of this namespace too"
        }
        HostSetting::Lost(why) => why,
    };
    if *source == plan.source {
        plan.lose(Loss::Guard, field, why);
    } else {
        let name = field.rsplit('/').next().unwrap_or(field);
        let Source { kind, namespace, name: owner, .. } = &**source;
        plan.lose_here(
            Loss::Guard,
            format!("{name} of {kind} {namespace}/{owner} holds for the whole host, and {why}"),
        );
    }
}
