//! What the routes with no hostname cost on a shared Gateway.

use std::{collections::HashSet, sync::Arc};

use serde_json::{Value, json};

use super::gateways::{cluster, route};
use super::reached::Reached;
use super::{Cluster, key};
use crate::compiler::Reason;
use crate::model::{Kind, Table};

/// An HTTPRoute with `count` matches under `/name`.
fn matches(hostnames: &[&str], name: &str, count: usize) -> Value {
    let all: Vec<_> = (0..count)
        .map(|n| json!({"path": {"type": "PathPrefix", "value": format!("/{name}/{n}")}}))
        .collect();
    let rules = all
        .chunks(64)
        .map(|matches| route(&[], json!({"matches": matches}))["rules"][0].clone());
    let mut spec = route(hostnames, json!({}));
    spec["rules"] = rules.collect();
    spec
}

fn stage_hosts(cluster: &mut Cluster, namespace: &str, routes: usize) {
    for n in 0..routes {
        let hosts: Vec<_> = (0..16).map(|host| format!("h{host}.r{n}.test")).collect();
        let hosts: Vec<_> = hosts.iter().map(String::as_str).collect();
        cluster.stage(
            Kind::HTTPRoute,
            &format!("{namespace}/named{n}"),
            matches(&hosts, "own", 1),
        );
    }
}

fn on_gateway(cluster: &Cluster) -> Table {
    cluster
        .compiled
        .table
        .in_scope(Some(&key(Kind::Gateway, "edge/main")))
}

#[test]
fn many_hostless_rules_and_many_hosts_make_no_more_rules_than_their_limits_allow() {
    for owner_of_hosts in ["a", "b"] {
        let mut cluster = cluster();
        for n in 0..36 {
            cluster.stage(
                Kind::HTTPRoute,
                &format!("a/hostless{n}"),
                matches(&[], &format!("r{n}"), 128),
            );
        }
        stage_hosts(&mut cluster, owner_of_hosts, 36);
        cluster.restart(&Default::default());
        let table = on_gateway(&cluster);
        let rules: usize = table
            .virtual_hosts()
            .values()
            .map(|host| host.rules.len())
            .sum();
        assert!((4608..=10_000).contains(&rules), "{rules}");
    }
}

#[test]
fn a_hostless_route_costs_a_copy_for_each_host_and_equal_hosts_share_their_rules() {
    let mut cluster = cluster();
    cluster.apply(Kind::HTTPRoute, "a/hostless", matches(&[], "all", 3));
    stage_hosts(&mut cluster, "a", 1);
    stage_hosts(&mut cluster, "b", 2);
    cluster.compile();
    assert_eq!(cluster.cost_of("a"), 3 + 16 + 3 * 32);
    assert_eq!(cluster.cost_of("b"), 32);
    let table = on_gateway(&cluster);
    let distinct: HashSet<_> = table.virtual_hosts().values().map(Arc::as_ptr).collect();
    assert_eq!(table.virtual_hosts().len(), 33);
    assert_eq!(distinct.len(), 3);
}

#[test]
fn the_hosts_of_others_can_confine_a_hostless_route_but_never_get_it_refused() {
    let mut cluster = cluster();
    cluster.limit_cost("a", 40);
    let hostless = cluster.apply(Kind::HTTPRoute, "a/hostless", matches(&[], "all", 2));
    cluster.apply(Kind::HTTPRoute, "a/named", matches(&["a.test"], "own", 1));
    let reaches = |cluster: &Cluster, host: &str| {
        cluster.send_to_gateway(&format!("GET {host}/all/0")) == Reached::Open(hostless.clone())
    };
    stage_hosts(&mut cluster, "b", 1);
    cluster.compile();
    assert!(reaches(&cluster, "h0.r0.test"));
    assert_eq!(cluster.reason(&hostless), None);

    stage_hosts(&mut cluster, "b", 2);
    cluster.compile();
    assert!(!reaches(&cluster, "h0.r0.test"));
    assert!(reaches(&cluster, "a.test") && reaches(&cluster, "unnamed.test"));
    assert_eq!(cluster.reason(&hostless), Some(Reason::QuotaExceeded));
    let others = key(Kind::HTTPRoute, "b/named1");
    assert_eq!(cluster.reason(&others), None);

    cluster.delete(&others);
    assert!(reaches(&cluster, "h0.r0.test"));
}
