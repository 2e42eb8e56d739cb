//! Runs the compiler's stages, in as many passes as it takes for claims to settle.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::incremental::Incremental;
use super::{
    Accepted, Compiled, Input, Memory, Output, Problem, Reason, Resolver, Settings, Snapshot,
    Verdict,
};
use super::{
    certificates, clear_text, closures, domains, gateways, input, plugins, routes, tenants,
    upstreams,
};
use crate::model::{Entry, GlobalSettings, ObjectKey, Table};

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
        Some(incremental) => input::released(snapshot, memory, incremental.outdated()),
        None => input::released(snapshot, memory, memory.keys()),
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

impl Output {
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
