//! One pass over the compiler's stages.
//!
//! The few and cheap objects, from Tenants to ListenerSets, are compiled in every pass. Upstreams,
//! policies and routes are compiled only for the namespaces in the pass's scope.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use super::budget::{Accounts, Budgets, Usage};
use super::certificates::{self, Withheld};
use super::changes::{Baseline, Changes, Shared};
use super::compiled::{CompiledNamespace, Work};
use super::gateways::wildcards;
use super::ingresses::{self, Translations};
use super::lookups::Lookups;
use super::scope::Scope;
use super::snapshot::ROUTE_KINDS;
use super::{Compiled, Input, Memory, Object, Output, Resolver, Settings, Snapshot, Verdict};
use super::{
    clear_text, closures, domains, failures, gateways, plugins, policies, routes, tenants,
    upstreams,
};
use crate::model::{Cost, Entry, GlobalSettings, Kind, Name, ObjectKey, Table};

type Entries = BTreeMap<ObjectKey, Entry>;
type Verdicts = BTreeMap<ObjectKey, Verdict>;

pub(super) struct Pass {
    pub compiled: Compiled,
    /// The namespaces that kept a result which this pass has made untrue.
    pub outdated: BTreeSet<Name>,
    /// The costs of what is served in overdrawn namespaces, with which to compile them again.
    pub learned: Vec<(ObjectKey, Cost)>,
}

pub(super) fn run(
    snapshot: &Snapshot,
    memory: &Memory,
    settings: &Settings,
    baseline: Option<Baseline<'_>>,
) -> Pass {
    let previous = baseline.map(|baseline| baseline.compiled);
    let input = Input::new(snapshot, memory, settings);
    let mut output = Output::default();
    let tenants = tenants::pass(&input, &mut output);
    let budgets = Budgets::new(&input, &tenants);
    let grants = domains::pass(&budgets, &tenants, &mut output);
    let resolver = Resolver {
        input: &input,
        tenants: &tenants,
        budgets: &budgets,
        plugins: plugins::pass(&budgets, &mut output),
    };
    let gateways = gateways::pass(&resolver, &mut output);
    failures::report_unread(snapshot, &mut output);
    let mut shared_lookups = Lookups::default();
    for lookups in input.lookups.take().into_values() {
        shared_lookups.named.extend(lookups.named);
    }

    let shared = Shared {
        tenants: &tenants,
        grants: &grants,
        gateways: &gateways,
        output: &output,
    };
    let changes = baseline
        .map(|baseline| Changes::since(baseline, &input, shared))
        .unwrap_or_default();
    let scope = Scope::of(&input, &grants, &tenants, previous, &changes);
    let objects = scope.objects(snapshot, &ROUTE_KINDS);
    let kept = previous.map(|previous| &*previous.table);
    let upstreams = upstreams::pass(&resolver, &scope, kept, &mut output);
    policies::pass(&resolver, &gateways, &scope, kept, &mut output);
    let earlier = |namespace: &Name| previous?.namespaces.get(namespace)?.translation.as_ref();
    let translations = ingresses::translate(
        &resolver,
        &grants,
        scope.namespaces.keys(),
        earlier,
        &changes.lookups,
    );
    let context = routes::Context {
        resolver: &resolver,
        grants: &grants,
        gateways: &gateways,
        upstreams: &upstreams,
        translations: &translations,
    };
    let (failed, readable): (Vec<_>, Vec<_>) = objects
        .iter()
        .partition(|it| it.has_failed && !it.key.kind.is_own());
    let (attached, claiming): (Vec<_>, Vec<_>) = readable
        .into_iter()
        .partition(|it: &&Arc<Object>| it.key.kind.is_gateway_api());
    let released = input.released(|key| previous.is_none() || scope.has(&key.namespace));
    routes::pass(context, &claiming, &released, &mut output);
    gateways::route_pass(&resolver, &attached, &grants, &gateways, &mut output);
    failed
        .into_iter()
        .for_each(|object: &Arc<Object>| failures::record(&input, object, &gateways, &mut output));

    // Until the end, `verdicts` has only those of this pass, so that no stage adds to a kept one.
    let Output {
        entries,
        verdicts,
        memory,
        guarded,
    } = output;
    let mut verdicts = Verdicts::from_iter(verdicts);
    let replaced = replaced_keys(snapshot, baseline, &scope);
    let entries = merged(kept.map(Table::entries), &replaced, entries);
    let memory = merged_memory(previous, &replaced, memory);
    let mut settled = Settled {
        entries,
        withheld: BTreeMap::new(),
        outdated: BTreeSet::new(),
    };
    gateways::share_out_hosts(
        snapshot,
        &grants,
        &tenants,
        &mut settled.entries,
        &mut verdicts,
    );
    let leaves_certificates_alone = previous.is_some_and(|previous| {
        previous.withheld.is_empty()
            && !changes.affect_certificates()
            && certificates::serve_alike(&replaced, &settled.entries, previous.table.entries())
    });
    if !leaves_certificates_alone {
        settled.withhold_certificates(context, previous, &scope, &mut verdicts);
    }
    let Settled {
        mut entries,
        withheld,
        mut outdated,
    } = settled;
    domains::reserve(&grants, &tenants, &mut entries);

    let mut accounts = budgets.take_accounts();
    let usage_of = |namespace: &Name| {
        if scope.has(namespace) {
            accounts.get(namespace).map(|account| &account.usage)
        } else {
            previous?.namespaces.get(namespace).map(|it| &it.usage)
        }
    };
    let wildcard_costs = wildcards::costs_on_others_hosts(&entries);
    let confined_namespaces = wildcards::confined(&wildcard_costs, usage_of);
    report_confinement(&attached, &confined_namespaces, &entries, &mut verdicts);
    if let Some(kept) = kept {
        let changed = confined_namespaces.symmetric_difference(&kept.gateway.confined_namespaces);
        outdated.extend(changed.filter(|namespace| !scope.has(namespace)).cloned());
    }

    let global = GlobalSettings {
        destinations: settings.destinations,
        balance: settings.balance,
        acme_thumbprint: settings.acme_thumbprint.clone(),
        max_concurrent_requests: tenants.default_request_limit(),
        request_limits: tenants.request_limits(),
        confined_namespaces,
        default_certificate: settings.default_certificate.clone().filter(|name| {
            snapshot
                .secrets
                .get(name)
                .is_some_and(|facts| facts.certificate.is_ok())
        }),
        unpublished: false,
    };
    let closer = closures::Closer {
        resolver: &resolver,
        grants: &grants,
        gateways: &gateways,
        memory: &memory,
        guarded: &guarded,
    };
    let table = Arc::new(closer.close(&objects, Table::new(global, entries), &mut verdicts));
    routes::report_rewrites(&table, &mut verdicts);
    clear_text::report(&table, snapshot, &mut verdicts);
    routes::report_passed_faults(&table, &mut verdicts);
    routes::report_backends(&table, &mut verdicts);
    gateways::shadows::report(&table, &mut verdicts);
    policies::report(&table, snapshot, &gateways, &memory, &mut verdicts);
    let mut verdicts = merged(previous.map(|it| &it.verdicts), &replaced, verdicts);
    gateways::name_ancestors(snapshot, &mut verdicts);
    if let Some(previous) = previous {
        outdated.extend(dependents(previous, &replaced, &table, &scope));
    }

    let overdrawn = accounts
        .values_mut()
        .filter(|account| account.is_overdrawn());
    let learned = overdrawn
        .flat_map(|account| std::mem::take(&mut account.learned))
        .collect();
    let work = Work {
        compiled: scope.namespaces.keys().cloned().collect(),
        translated: translations.made.clone(),
    };
    let mut namespaces = previous.map(|it| it.namespaces.clone()).unwrap_or_default();
    keep_namespaces(
        &mut namespaces,
        scope,
        &resolver,
        accounts,
        &translations,
        &memory,
    );
    let plugin_uses = plugins::count_uses(&table, snapshot, &resolver.plugins, &tenants);
    let wanted_config_maps = gateways
        .config_maps()
        .chain(settings.ingress.nginx_config.clone())
        .collect();
    let mut compiled = Compiled {
        table,
        verdicts,
        memory,
        tenants,
        grants,
        wanted_secrets: BTreeSet::new(),
        wanted_config_maps,
        gateways,
        plugin_uses,
        work,
        namespaces,
        shared_lookups,
        withheld,
        wildcard_costs,
        quarantine: None,
    };
    compiled.wanted_secrets = compiled
        .all_lookups()
        .flat_map(Lookups::secrets)
        .chain(&settings.default_certificate)
        .cloned()
        .collect();
    let of_ingresses: Vec<_> = compiled
        .all_lookups()
        .flat_map(Lookups::config_maps)
        .cloned()
        .collect();
    compiled.wanted_config_maps.extend(of_ingresses);
    Pass {
        compiled,
        outdated,
        learned,
    }
}

/// The entries of all namespaces, while conflicts between them are settled.
struct Settled {
    entries: Entries,
    withheld: BTreeMap<ObjectKey, Withheld>,
    outdated: BTreeSet<Name>,
}

impl Settled {
    fn withhold_certificates(
        &mut self,
        context: routes::Context<'_, '_>,
        previous: Option<&Compiled>,
        scope: &Scope,
        verdicts: &mut Verdicts,
    ) {
        let Resolver { input, tenants, .. } = context.resolver;
        let kept = previous.map(|previous| certificates::Kept {
            entries: previous.table.entries(),
            withheld: &previous.withheld,
            is_kept: |namespace: &Name| !scope.has(namespace),
        });
        if let Some(kept) = &kept {
            kept.reopen(&mut self.entries);
        }
        let thumbprint = input.settings.acme_thumbprint.as_deref();
        self.withheld = certificates::withhold_foreign(
            &mut self.entries,
            input.snapshot,
            context.grants,
            tenants,
            thumbprint,
        );
        if let Some(kept) = &kept {
            self.outdated = kept.restore(&mut self.entries, &self.withheld);
        }
        for (key, withheld) in &self.withheld {
            if let Some(verdict) = verdicts.get_mut(key) {
                verdict.unresolved.extend_from_slice(&withheld.problems);
            }
        }
    }
}

/// The objects, earlier and current, of which nothing is kept from the baseline. Some come twice.
fn replaced_keys<'a>(
    snapshot: &'a Snapshot,
    baseline: Option<Baseline<'a>>,
    scope: &Scope,
) -> Vec<&'a ObjectKey> {
    let Some(baseline) = baseline else {
        return Vec::new();
    };
    let shared = baseline
        .snapshot
        .objects
        .keys()
        .take_while(|key| key.kind < Kind::Upstream);
    let mut keys: Vec<_> = shared.collect();
    for snapshot in [baseline.snapshot, snapshot] {
        let upstreams = scope.objects(snapshot, &[Kind::Upstream, Kind::TrafficPolicy]);
        let objects = upstreams
            .into_iter()
            .chain(scope.objects(snapshot, &ROUTE_KINDS));
        keys.extend(objects.map(|object| &object.key));
    }
    keys
}

fn merged<T: Clone>(
    kept: Option<&BTreeMap<ObjectKey, T>>,
    replaced: &[&ObjectKey],
    new: impl IntoIterator<Item = (ObjectKey, T)>,
) -> BTreeMap<ObjectKey, T> {
    let Some(mut all) = kept.cloned() else {
        return new.into_iter().collect();
    };
    for key in replaced {
        all.remove(key);
    }
    all.extend(new);
    all
}

fn merged_memory(
    previous: Option<&Compiled>,
    replaced: &[&ObjectKey],
    new: Vec<(ObjectKey, super::Accepted)>,
) -> Memory {
    let mut all = previous
        .map(|previous| previous.memory.clone())
        .unwrap_or_default();
    for key in replaced {
        all.remove(key);
    }
    all.extend(new);
    all
}

fn report_confinement(
    attached: &[&Arc<Object>],
    confined: &BTreeSet<Name>,
    entries: &Entries,
    verdicts: &mut Verdicts,
) {
    for Object { key, .. } in attached
        .iter()
        .map(|it| &***it)
        .filter(|it| confined.contains(&it.key.namespace))
    {
        if let Some(entry) = entries.get(key)
            && let Some(verdict) = verdicts.get_mut(key)
            && wildcards::Placed::of(key, entry).has_wildcard()
        {
            verdict.refused.push(wildcards::confinement());
        }
    }
}

/// The namespaces outside `scope` that looked up something which those in it have changed.
fn dependents(
    previous: &Compiled,
    replaced: &[&ObjectKey],
    table: &Table,
    scope: &Scope,
) -> Vec<Name> {
    let mut changes = Changes::default();
    for key in replaced.iter().filter(|key| key.kind >= Kind::Upstream) {
        let before = previous.table.entries().get(key);
        let now = table.entries().get(key);
        if before != now {
            before
                .into_iter()
                .chain(now)
                .for_each(|entry| changes.add_entry(key, entry));
        }
    }
    let kept = previous
        .namespaces
        .iter()
        .filter(|(namespace, _)| !scope.has(namespace));
    let affected = kept.filter(|(_, compiled)| changes.affect(&compiled.lookups));
    affected.map(|(namespace, _)| namespace.clone()).collect()
}

/// Notes what the next pass needs to know of the namespaces in `scope`.
fn keep_namespaces(
    namespaces: &mut BTreeMap<Name, Arc<CompiledNamespace>>,
    scope: Scope,
    resolver: &Resolver<'_>,
    mut accounts: Accounts,
    translations: &Translations,
    memory: &Memory,
) {
    let snapshot = resolver.input.snapshot;
    let mut recorded: HashMap<_, _> = resolver.input.lookups.take();
    for (namespace, hosts) in scope.namespaces {
        if !snapshot.is_in_use(&namespace) {
            namespaces.remove(&namespace);
            continue;
        }
        let mut lookups = recorded.remove(&namespace).unwrap_or_default();
        // From now on, the certificates of others have no say over a host that is served.
        lookups.certificates.retain(|asked| {
            memory
                .get(&asked.key)
                .is_none_or(|accepted| accepted.hosts.binary_search(&asked.host).is_err())
        });
        let usage = accounts.remove(&namespace).map_or_else(
            || Usage {
                limit: resolver.tenants.max_config_cost(&namespace),
                ..Usage::default()
            },
            |account| account.usage,
        );
        let translation = translations.by_namespace.get(&namespace).cloned();
        namespaces.insert(
            namespace,
            Arc::new(CompiledNamespace {
                lookups,
                hosts,
                usage,
                translation,
            }),
        );
    }
}
