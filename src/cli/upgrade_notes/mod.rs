//! The objects that this version accepts, but serves otherwise than an older operator does.
//!
//! Those that it refuses are among the compiler's own findings.

use std::collections::{BTreeMap, HashMap, HashSet};

use crate::api::VerificationStatus;
use crate::cluster::discovery::{is_short_for, service_for};
use crate::compiler::validate::Checked;
use crate::compiler::{Compiled, Memory, Settings, Snapshot, compile};
use crate::model::{
    Backend, Entry, Filter, Filters, Host, Kind, ObjectKey, Precedence, Rule, Sharing, Table,
    TraefikKind, VirtualHost,
};
use crate::offline::manifests::{Finding, Severity};

pub const REASON: &str = "Upgrade";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Change {
    PathParameters,
    KindsMix,
    GuardComesFirst,
    LosesDomain,
    ProvenTwice,
    OutsideName,
    EnforcedHeaders,
    GatewayService,
    OverConfigCost,
    NearPods,
    Encodings,
    LimitForAllPods,
}

/// One message for each object and change.
#[derive(Default)]
struct Notes(BTreeMap<(ObjectKey, Change), String>);

pub fn findings(snapshot: &Snapshot, compiled: &Compiled, settings: &Settings) -> Vec<Finding> {
    let table = &compiled.table;
    let mut notes = Notes::default();
    for gateway in table.gateways().into_iter().map(Some).chain([None]) {
        for (host, virtual_host) in table.served_by(gateway).virtual_hosts() {
            notes.path_parameters(host, virtual_host);
            notes.mixed_kinds(host, virtual_host);
        }
    }
    notes.egress_guards(table);
    notes.lost_domains(compiled);
    notes.domains_proven_twice(snapshot);
    notes.outside_names(snapshot, table);
    notes.near_pods(snapshot, table);
    notes.filters(table);
    notes.enforced_headers(table);
    notes.over_config_cost(snapshot, compiled, settings);
    for gateway in compiled.gateways.workloads.keys() {
        let message = "its Service gets the chart's externalTrafficPolicy, and becomes no more public than the chart's own";
        notes.add(gateway, Change::GatewayService, || message.into());
    }
    let warning =
        |((key, _), message)| Finding::new(Severity::Warning, REASON, message).about(&key);
    notes
        .0
        .into_iter()
        .map(warning)
        .chain(default_tls_options(snapshot, settings))
        .collect()
}

impl Notes {
    fn add(&mut self, key: &ObjectKey, change: Change, message: impl FnOnce() -> String) {
        self.0.entry((key.clone(), change)).or_insert_with(message);
    }

    /// They are those that the limit would refuse if nothing were served yet.
    fn over_config_cost(&mut self, snapshot: &Snapshot, compiled: &Compiled, settings: &Settings) {
        if compiled
            .usages()
            .all(|(_, usage)| usage.cost <= usage.limit)
        {
            return;
        }
        let anew = compile(snapshot, &Memory::default(), settings);
        for (_, usage) in anew.usages() {
            for key in usage
                .over_limit
                .iter()
                .filter(|key| compiled.memory.contains_key(key))
            {
                self.add(key, Change::OverConfigCost, || format!("it stays served, but is past its namespace's maxConfigCost of {}, so nothing there can be added or grow; raise that limit", usage.limit));
            }
        }
    }

    fn path_parameters(&mut self, host: &Host, virtual_host: &VirtualHost) {
        if !virtual_host.guards_some_paths() {
            return;
        }
        for rule in virtual_host
            .rules
            .iter()
            .filter(|rule| rule.is_guarded() && !rule.stands_in())
        {
            self.add(&rule.owner, Change::PathParameters, || {
                format!("on {host}, a path gets 400 if its ;parameters decide whether this guard judges it")
            });
        }
    }

    fn egress_guards(&mut self, table: &Table) {
        for (key, _) in table
            .routes()
            .filter(|(key, route)| route.hosts.is_empty() && table.is_guarded(key, route))
        {
            self.add(key, Change::PathParameters, || {
                "a path gets 400 if its ;parameters decide whether this route takes it".into()
            });
        }
    }

    fn mixed_kinds(&mut self, host: &Host, virtual_host: &VirtualHost) {
        let precedence = |rule: &Rule| rule.owner.precedence();
        let served = || virtual_host.rules.iter().filter(|rule| !rule.stands_in());
        let has_other_kinds = served().any(|rule| precedence(rule) != Precedence::GatewayApi);
        let mut guarded: HashMap<_, Vec<Precedence>> = HashMap::new();
        for rule in served().filter(|rule| rule.is_guarded()) {
            guarded
                .entry(&rule.route.matcher.path.prefix)
                .or_default()
                .push(precedence(rule));
        }
        for rule in served() {
            if has_other_kinds && precedence(rule) == Precedence::GatewayApi {
                self.add(&rule.owner, Change::KindsMix, || {
                    format!("it is served on {host} beside the namespace's other kinds of route, by the longest path")
                });
            }
            let prefix = &rule.route.matcher.path.prefix;
            if !rule.is_guarded()
                && guarded
                    .get(prefix)
                    .into_iter()
                    .flatten()
                    .any(|other| *other != precedence(rule))
            {
                self.add(&rule.owner, Change::GuardComesFirst, || {
                    format!(
                        "a guarded route of another kind comes before it for {prefix} on {host}"
                    )
                });
            }
        }
    }

    fn lost_domains(&mut self, compiled: &Compiled) {
        let domains = compiled
            .table
            .entries()
            .values()
            .filter_map(|entry| match entry {
                Entry::Domain(domain) => Some(&domain.name),
                _ => None,
            });
        let domains: Vec<_> = domains.collect();
        let mut seen = HashSet::new();
        for (key, route) in compiled
            .table
            .routes()
            .filter(|(key, _)| key.kind.is_gateway_api())
        {
            if !seen.insert((key, route.gateway())) {
                continue;
            }
            let listeners = route
                .placement
                .iter()
                .flat_map(|placement| &placement.listeners);
            let listened: Vec<_> = listeners.map(|listener| &listener.hostname).collect();
            let reaches =
                |host: &Host, name: &Host| host.is_wildcard() && host.covers_at_any_depth(name);
            let lost = domains.iter().find(|name| {
                route.hosts.iter().any(|host| reaches(host, name))
                    && listened.iter().any(|host| reaches(host, name))
                    && compiled
                        .grants
                        .keeps_from(&key.namespace, name, &compiled.tenants)
            });
            if let Some(name) = lost {
                self.add(key, Change::LosesDomain, || {
                    format!("it gets no more requests for {name} and the names below it, unless their Domain lists its namespace")
                });
            }
        }
    }

    fn domains_proven_twice(&mut self, snapshot: &Snapshot) {
        let mut by_name: HashMap<&Host, Vec<&ObjectKey>> = HashMap::new();
        for object in snapshot.of_kind(Kind::Domain) {
            if let Ok(Checked::Domain(checked)) = &object.checked
                && snapshot.verifications.get(&object.key) == Some(&VerificationStatus::Verified)
            {
                by_name
                    .entry(&checked.domain)
                    .or_default()
                    .push(&object.key);
            }
        }
        for (name, domains) in by_name.into_iter().filter(|(_, domains)| domains.len() > 1) {
            for key in domains {
                self.add(key, Change::ProvenTwice, || {
                    format!(
                        "another namespace has proven {name} too, so it loses the name unless status.record is in DNS"
                    )
                });
            }
        }
    }

    fn outside_names(&mut self, snapshot: &Snapshot, table: &Table) {
        for (key, entry) in table.entries() {
            let endpoints = backends(entry)
                .flat_map(|backend| &backend.endpoints)
                .map(|endpoint| &*endpoint.host);
            let of_plugins = match snapshot.objects.get(key).map(|object| &object.checked) {
                Some(Ok(Checked::Route(checked))) => &checked.plugins.hosts[..],
                Some(Ok(Checked::Upstream(checked))) => &checked.plugins.hosts,
                _ => &[],
            };
            for host in endpoints.chain(of_plugins.iter().map(|(_, host)| host.as_str())) {
                let mut labels = host.rsplit('.');
                if let (Some(owner), Some(name)) = (labels.next(), labels.next())
                    && !is_short_for(owner, &key.namespace)
                    && snapshot.services.contains_key(&(owner.into(), name.into()))
                {
                    self.add(key, Change::OutsideName, || {
                        format!("{host:?} becomes an outside name; write {host}.svc if the Service is meant")
                    });
                }
            }
        }
    }

    fn near_pods(&mut self, snapshot: &Snapshot, table: &Table) {
        for (key, entry) in table.entries() {
            let by_default = backends(entry).filter(|it| it.connection.balance.is_none());
            for endpoint in by_default.flat_map(|backend| &backend.endpoints) {
                let Some(named) = service_for(&endpoint.host, &key.namespace) else {
                    continue;
                };
                let name = &named.1;
                let service = snapshot.services.get(&named);
                if service.is_some_and(|it| it.prefers_near_pods && !it.has_traffic_policy) {
                    self.add(key, Change::NearPods, || {
                        format!("the Service {name:?} has a trafficDistribution, and is now dialled by its nearest pods; balance: service keeps its cluster IP")
                    });
                }
            }
        }
    }

    fn filters(&mut self, table: &Table) {
        for (key, entry) in table.entries() {
            let of_routes = entry.routes().iter().map(|route| &route.filters);
            let of_upstreams = entry.upstreams().iter().map(|upstream| &upstream.filters);
            for filter in of_routes.chain(of_upstreams).flat_map(Filters::iter) {
                match filter {
                    Filter::Compress(true) => self.add(key, Change::Encodings, || {
                        "clients that take zstd or brotli now get that in place of gzip".into()
                    }),
                    Filter::RateLimit(_) => self.add(key, Change::LimitForAllPods, || {
                        "its rate limit now holds for all gateway pods together, also with no Valkey".into()
                    }),
                    _ => {}
                }
            }
        }
    }

    fn enforced_headers(&mut self, table: &Table) {
        for (key, route) in table.routes().filter(|(key, _)| key.kind == Kind::Route) {
            let own_upstreams = route
                .destination
                .aliases()
                .filter_map(|alias| table.upstream(&key.namespace, alias));
            let mut policies = own_upstreams
                .map(|upstream| &upstream.filters)
                .chain([&route.filters]);
            let changes_headers =
                policies.any(|it| !it.plugins().is_empty() || !it.request_headers().is_empty());
            let mut steps = table.named_plugins(key, route, &key.namespace).into_iter();
            if changes_headers
                && steps.any(|it| {
                    it.sharing == Sharing::Enforce && it.declared_by.namespace != key.namespace
                })
            {
                self.add(key, Change::EnforcedHeaders, || {
                    "it can no longer change the headers that an ancestor's enforced plugins set or judge".into()
                });
            }
        }
    }
}

fn backends(entry: &Entry) -> impl Iterator<Item = &Backend> {
    let of_upstreams = entry.upstreams().iter().map(|upstream| &*upstream.backend);
    of_upstreams.chain(entry.backend())
}

fn default_tls_options(snapshot: &Snapshot, settings: &Settings) -> Vec<Finding> {
    let Some(listed) = &settings.ingress.traefik_namespaces else {
        return Vec::new();
    };
    let options = snapshot
        .traefik
        .by_kind
        .iter()
        .filter(|(kind, _)| kind.name == TraefikKind::TLS_OPTION);
    let names = options.flat_map(|(_, objects)| objects.keys());
    let ignored = names.filter(|(namespace, name)| {
        &**name == "default" && !listed.iter().any(|it| **it == **namespace)
    });
    let message = "it holds for no Ingress, as its namespace is not in --traefik-namespaces";
    let warning = || Finding::new(Severity::Warning, REASON, message);
    ignored
        .map(|(namespace, name)| warning().named(TraefikKind::TLS_OPTION, namespace, name))
        .collect()
}

#[cfg(test)]
mod tests;
