//! Each namespace's limits, and how much of them it uses.

use std::collections::{BTreeMap, HashMap};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::operation::{ApiResult, Call, Data};
use crate::compiler::{Compiled, Usage};
use crate::model::{Kind, Name};
use crate::operator::store::Scope;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct QuotaFilter {
    pub namespace: Option<Name>,
}

#[derive(Serialize, JsonSchema)]
pub struct NamespaceQuota {
    pub namespace: Name,
    pub limits: Vec<Limit>,
}

#[derive(Serialize, JsonSchema)]
pub struct Limit {
    /// Its field in a Tenant's limits, such as maxConfigCost.
    pub name: &'static str,
    /// By this namespace alone. Null for what only the gateway pods know.
    pub used: Option<u64>,
    /// Null if there is no limit.
    pub max: Option<u64>,
    /// Whether the namespace shares it with the other descendants of an ancestor.
    pub shared: bool,
}

pub async fn list(
    Call {
        caller,
        input,
        window,
        ..
    }: Call<QuotaFilter>,
) -> ApiResult<Vec<NamespaceQuota>> {
    let compiled = &caller.view.compiled;
    let mut usages: BTreeMap<_, _> = compiled.usages().collect();
    if let Scope::Only(namespaces) = &*caller.scope {
        for namespace in namespaces {
            usages.entry(namespace).or_default();
        }
    }
    usages.retain(|namespace, _| {
        caller.scope.has(namespace) && input.namespace.iter().all(|wanted| wanted == *namespace)
    });
    let mut counts: HashMap<(&Name, Kind), u64> = HashMap::new();
    for key in compiled.verdicts.keys() {
        if usages.contains_key(&key.namespace) {
            *counts.entry((&key.namespace, key.kind)).or_default() += 1;
        }
    }
    Ok(Data::cut(
        usages.into_iter(),
        window,
        |(namespace, usage)| {
            let count = |kind| counts.get(&(namespace, kind)).copied().unwrap_or_default();
            NamespaceQuota {
                namespace: namespace.clone(),
                limits: limits(compiled, namespace, &usage, count),
            }
        },
    ))
}

fn limits(
    compiled: &Compiled,
    namespace: &Name,
    usage: &Usage,
    count: impl Fn(Kind) -> u64,
) -> Vec<Limit> {
    let tenants = &compiled.tenants;
    let set = tenants.limits(namespace);
    let (max_gateways, gateways_pool) = tenants.max_gateways(namespace);
    vec![
        Limit {
            name: "maxConfigCost",
            used: Some(usage.cost.rules()),
            max: Some(tenants.max_config_cost(namespace).rules()),
            shared: false,
        },
        Limit {
            name: "maxRoutesPerProject",
            used: Some(count(Kind::Route) + count(Kind::Ingress)),
            max: tenants.max_routes(namespace).map(|max| max as u64),
            shared: false,
        },
        Limit {
            name: "maxDomainMappingsPerProject",
            used: Some(count(Kind::ServiceDomainMapping)),
            max: Some(set.max_mappings as u64),
            shared: false,
        },
        Limit {
            name: "maxDomains",
            used: Some(count(Kind::Domain)),
            max: Some(set.max_domains as u64),
            shared: set.domains_pool != *namespace,
        },
        Limit {
            name: "maxGateways",
            used: Some(count(Kind::Gateway)),
            max: Some(max_gateways as u64),
            shared: gateways_pool != namespace,
        },
        concurrent_requests(compiled, namespace),
    ]
}

/// The limits of all ancestors hold, so the lowest is shown.
fn concurrent_requests(compiled: &Compiled, namespace: &Name) -> Limit {
    let table = &compiled.table;
    let lineage = table.lineage(namespace);
    let set = lineage
        .iter()
        .filter_map(|tenant| Some((table.max_concurrent_requests(tenant)?, *tenant)));
    let root = lineage.last().copied().unwrap_or(namespace);
    let default = table.gateway.max_concurrent_requests.map(|max| (max, root));
    let lowest = set.min_by_key(|(max, _)| *max).or(default);
    Limit {
        name: "maxConcurrentRequests",
        used: None,
        max: lowest.map(|(max, _)| max.into()),
        shared: lowest.is_some_and(|(_, holder)| holder != namespace),
    }
}
