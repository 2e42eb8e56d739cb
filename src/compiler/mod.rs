//! The compiler: a snapshot and the last accepted specs in; the table and a verdict for each object out.
//! It does no I/O and reads no clock, and the order of its input does not matter.

mod bindings;
mod certificates;
mod claims;
mod clear_text;
mod closures;
mod copy_on_write;
mod destinations;
mod domains;
mod endpoints;
mod gateways;
mod incremental;
mod ingresses;
mod plugins;
mod restrict;
mod retention;
mod routes;
mod snapshot;
mod tenants;
pub mod translate;
mod upstreams;
pub mod validate;
mod verdict;

pub use certificates::CertificateNames;
pub use domains::Grants;
pub use gateways::{Gateways, Workload};
pub use ingresses::IngressSettings;
pub use retention::{Occupants, Retained};
pub use snapshot::{Accepted, Memory, Object, SecretFacts, Snapshot};
pub use tenants::{Limits, Tenants};
pub use verdict::{ListenerReport, ParentReport, Problem, Reason, Report, Serving, Verdict};

use std::{
    cell::OnceCell,
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use crate::cluster::discovery::ServiceKey;
use crate::model::{
    Balance, DestinationRules, Entry, GlobalSettings, Host, KeptHeaders, ObjectKey, SecretName,
    Table,
};
use incremental::Incremental;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    /// Suffixes that need no Domain, as `Host` spells them. `*` is every host.
    pub trusted_domains: Vec<String>,
    pub destinations: DestinationRules,
    pub balance: Option<Balance>,
    pub kept_headers: KeptHeaders,
    pub acme_thumbprint: Option<String>,
    /// Where the gateways look up names of one label, if that is known.
    pub gateway_namespace: Option<String>,
    pub ingress: IngressSettings,
    /// The keys that a Gateway may have among the labels and annotations of its `infrastructure`.
    pub infrastructure_keys: Vec<String>,
    /// The limits of namespaces whose Tenants set none.
    pub default_limits: crate::api::TenantLimits,
}

#[derive(Debug, Default)]
pub struct Compiled {
    pub table: Arc<Table>,
    pub verdicts: BTreeMap<ObjectKey, Verdict>,
    /// The last accepted specs, for the next pass.
    pub memory: Memory,
    pub tenants: Tenants,
    pub grants: Grants,
    /// Every Secret that was looked for, found or not.
    pub wanted_secrets: BTreeSet<SecretName>,
    pub wanted_config_maps: BTreeSet<SecretName>,
    pub gateways: Gateways,
    /// How many objects bind each Plugin that is in use.
    pub plugin_uses: HashMap<ObjectKey, usize>,
    /// Some certificate names another namespace's host.
    withholds: bool,
}

/// A claim that is released in one pass can be taken only in the next. At most this many passes are run.
const MAX_PASSES: usize = 6;

pub fn compile(snapshot: &Snapshot, memory: &Memory, settings: &Settings) -> Compiled {
    until_settled(memory, |memory| pass(snapshot, memory, settings, None))
}

/// Gives what `compile` does with `previous.memory`, and is quicker if only routes have changed. `previous` was compiled
/// from `before`, with the same settings.
pub fn recompile(
    snapshot: &Snapshot,
    before: &Snapshot,
    previous: &Compiled,
    settings: &Settings,
) -> Compiled {
    let incremental = Incremental::of(snapshot, before, previous);
    until_settled(&previous.memory, |memory| {
        pass(snapshot, memory, settings, incremental.as_ref())
    })
}

fn until_settled(memory: &Memory, pass: impl Fn(&Memory) -> Compiled) -> Compiled {
    let mut compiled = pass(memory);
    let mut unsettled = compiled.may_unblock(memory);
    for _ in 1..MAX_PASSES {
        if !unsettled {
            break;
        }
        let next = pass(&compiled.memory);
        unsettled = next.may_unblock(&compiled.memory);
        compiled = next;
    }
    compiled
}

impl Compiled {
    /// Whether some object has lost a claim, and what is held has changed since `before`.
    fn may_unblock(&self, before: &Memory) -> bool {
        let is_conflict = |problem: &Problem| {
            matches!(
                problem.reason,
                Reason::Conflict | Reason::HostOwned | Reason::QuotaExceeded
            )
        };
        let is_same = |(key, now): (&ObjectKey, &Accepted)| {
            before
                .get(key)
                .is_some_and(|then| then.object.spec == now.object.spec && then.hosts == now.hosts)
        };
        self.verdicts
            .values()
            .any(|verdict| verdict.refused.iter().any(is_conflict))
            && (before.len() != self.memory.len() || !self.memory.iter().all(is_same))
    }
}

fn pass(
    snapshot: &Snapshot,
    memory: &Memory,
    settings: &Settings,
    incremental: Option<&Incremental<'_>>,
) -> Compiled {
    let released = match incremental {
        Some(incremental) => retention::released(snapshot, memory, incremental.outdated()),
        None => retention::released(snapshot, memory, memory.keys()),
    };
    let input = Input {
        released,
        ..Input::new(snapshot, memory, settings)
    };
    let mut output = Output::default();
    let tenants = tenants::pass(&input, &mut output);
    let grants = domains::pass(&input, &tenants, &mut output);
    let plugins = plugins::pass(&input, &mut output);
    let mut resolver = Resolver {
        input: &input,
        tenants: &tenants,
        plugins,
        wanted_secrets: BTreeSet::new(),
    };
    let upstreams = upstreams::pass(&mut resolver, &mut output);
    let gateways = gateways::pass(&mut resolver, &mut output);
    let claimants: Vec<_> = match incremental {
        Some(incremental) => routes::within(snapshot, &incremental.namespaces).collect(),
        None => Vec::from_iter(
            routes::KINDS
                .into_iter()
                .flat_map(|kind| snapshot.of_kind(kind)),
        ),
    };
    let (attached, claiming): (Vec<_>, Vec<_>) = claimants
        .iter()
        .partition(|it| it.key.kind.is_gateway_api());
    routes::pass(
        &mut resolver,
        &claiming,
        &grants,
        &gateways,
        &upstreams,
        &mut output,
    );
    gateways::route_pass(&mut resolver, &attached, &grants, &gateways, &mut output);
    let mut wanted_secrets = std::mem::take(&mut resolver.wanted_secrets);
    let guarded = std::mem::take(&mut output.guarded);
    wanted_secrets.extend(incremental.into_iter().flat_map(Incremental::kept_secrets));

    let (mut entries, mut verdicts, memory) = output.finish(incremental);
    gateways::settle(snapshot, &grants, &tenants, &mut entries, &mut verdicts);
    let withheld = match incremental {
        Some(incremental) if incremental.leaves_certificates_alone(&entries) => Vec::new(),
        _ => certificates::withhold_foreign(
            &mut entries,
            snapshot,
            &grants,
            &tenants,
            settings.acme_thumbprint.as_deref(),
        ),
    };
    let withholds = !withheld.is_empty();
    for (key, problem) in withheld {
        verdicts.entry(key).or_default().unresolved.push(problem);
    }
    domains::reserve(&grants, &tenants, &mut entries);
    let gateway = GlobalSettings {
        destinations: settings.destinations,
        balance: settings.balance,
        acme_thumbprint: settings.acme_thumbprint.clone(),
        max_concurrent_requests: tenants.default_request_limit(),
        request_limits: tenants.request_limits(),
        unpublished: false,
    };
    let closer = closures::Closer {
        resolver: &resolver,
        grants: &grants,
        gateways: &gateways,
        memory: &memory,
        guarded: &guarded,
    };
    let table = Arc::new(closer.close(&claimants, Table::new(gateway, entries), &mut verdicts));
    routes::report_rewrites(&table, &mut verdicts);
    clear_text::report(&table, snapshot, &mut verdicts);
    routes::report_passed_faults(&table, &mut verdicts);
    routes::report_backends(&table, &mut verdicts);
    let plugin_uses = plugins::count_uses(&table, snapshot, &resolver.plugins, &tenants);
    let wanted_config_maps = gateways
        .config_maps()
        .chain(settings.ingress.nginx_config.clone())
        .collect();
    Compiled {
        table,
        verdicts,
        memory,
        tenants,
        grants,
        wanted_secrets,
        wanted_config_maps,
        gateways,
        plugin_uses,
        withholds,
    }
}

struct Input<'a> {
    snapshot: &'a Snapshot,
    memory: &'a Memory,
    settings: &'a Settings,
    released: Vec<retention::Released<'a>>,
    /// The Service that has each cluster IP.
    service_addresses: OnceCell<HashMap<std::net::IpAddr, ServiceKey>>,
}

impl<'a> Input<'a> {
    fn new(snapshot: &'a Snapshot, memory: &'a Memory, settings: &'a Settings) -> Self {
        Self {
            snapshot,
            memory,
            settings,
            released: Vec::new(),
            service_addresses: OnceCell::new(),
        }
    }

    /// A new object with an old one's name inherits nothing.
    fn last_accepted(&self, object: &Object) -> Option<&'a Accepted> {
        self.memory
            .get(&object.key)
            .filter(|last| last.object.uid == object.uid)
    }
}

/// Looks up what specs refer to.
struct Resolver<'a> {
    input: &'a Input<'a>,
    tenants: &'a Tenants,
    plugins: plugins::Plugins<'a>,
    wanted_secrets: BTreeSet<SecretName>,
}

#[derive(Default)]
struct Output {
    entries: Vec<(ObjectKey, Entry)>,
    verdicts: Vec<(ObjectKey, Verdict)>,
    memory: Vec<(ObjectKey, Accepted)>,
    guarded: closures::Guarded,
}

/// What became of one object.
struct Outcome<'a> {
    object: &'a Arc<Object>,
    verdict: Verdict,
    /// The accepted spec that is in force: the object's own, or an earlier one.
    in_force: Option<&'a Arc<Object>>,
    entry: Option<Entry>,
    /// The hosts on which it has only some of what it claims, and so holds nothing for the next pass.
    contested: Vec<Host>,
}

impl Output {
    /// For an object that claims nothing.
    fn add(&mut self, key: &ObjectKey, verdict: Verdict, entry: Option<Entry>) {
        self.entries.extend(entry.map(|entry| (key.clone(), entry)));
        self.verdicts.push((key.clone(), verdict));
    }

    fn record(&mut self, outcome: Outcome<'_>) {
        let mut hosts = outcome.entry.as_ref().map(Entry::hosts).unwrap_or_default();
        hosts.retain(|host| !outcome.contested.contains(host));
        self.record_on(hosts, outcome);
    }

    fn record_on(&mut self, hosts: Vec<Host>, outcome: Outcome<'_>) {
        let key = &outcome.object.key;
        if let Some(object) = outcome.in_force {
            self.memory.push((
                key.clone(),
                Accepted {
                    object: object.clone(),
                    hosts,
                },
            ));
        }
        self.entries
            .extend(outcome.entry.map(|entry| (key.clone(), entry)));
        self.verdicts.push((key.clone(), outcome.verdict));
    }

    fn finish(
        self,
        incremental: Option<&Incremental<'_>>,
    ) -> (
        BTreeMap<ObjectKey, Entry>,
        BTreeMap<ObjectKey, Verdict>,
        Memory,
    ) {
        let Some(incremental) = incremental else {
            return (
                BTreeMap::from_iter(self.entries),
                BTreeMap::from_iter(self.verdicts),
                Memory::from_iter(self.memory),
            );
        };
        let Compiled {
            table,
            verdicts,
            memory,
            ..
        } = incremental.previous;
        let mut entries = table.entries().clone();
        let mut verdicts = verdicts.clone();
        let mut memory = memory.clone();
        for key in incremental.outdated() {
            entries.remove(key);
            verdicts.remove(key);
            memory.remove(key);
        }
        entries.extend(self.entries);
        verdicts.extend(self.verdicts);
        memory.extend(self.memory);
        (entries, verdicts, memory)
    }
}

#[cfg(test)]
pub mod tests;
