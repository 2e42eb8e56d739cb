//! The tenant tree, its limits and its quotas.

use serde_json::json;

use super::Cluster;
use crate::compiler::{Limits, Reason, Serving};
use crate::model::{Kind, ObjectKey};

pub fn adopt(cluster: &mut Cluster, child: &str, parent: &str) -> ObjectKey {
    cluster.apply(Kind::Tenant, child, json!({"parent": parent}))
}

fn lineage(cluster: &Cluster, namespace: &str) -> Vec<String> {
    cluster
        .compiled
        .tenants
        .lineage(&namespace.into())
        .map(ToString::to_string)
        .collect()
}

fn limits(cluster: &Cluster, namespace: &str) -> Limits {
    cluster.compiled.tenants.limits(&namespace.into())
}

#[test]
fn the_tenant_that_closes_a_cycle_is_refused_and_the_others_stay() {
    let mut cluster = Cluster::default();
    let a = adopt(&mut cluster, "a", "b");
    let b = adopt(&mut cluster, "b", "c");
    let c = adopt(&mut cluster, "c", "a");
    assert_eq!(
        [&a, &b, &c].map(|tenant| cluster.reason(tenant)),
        [None, None, Some(Reason::Invalid)]
    );
    assert!(
        cluster.message(&c).contains("\"a\" makes a cycle"),
        "{}",
        cluster.message(&c)
    );
    assert_eq!(lineage(&cluster, "a"), ["a", "b", "c"]);

    let own_parent = adopt(&mut cluster, "d", "d");
    assert_eq!(
        (cluster.reason(&own_parent), lineage(&cluster, "d")),
        (Some(Reason::Invalid), vec!["d".into()])
    );
}

#[test]
fn an_old_tenant_whose_edit_makes_a_cycle_keeps_its_last_parent() {
    let mut cluster = Cluster::default();
    adopt(&mut cluster, "a", "root");
    let b = adopt(&mut cluster, "b", "a");
    let a = adopt(&mut cluster, "a", "b");
    assert_eq!(
        (cluster.verdict(&a).serving, cluster.reason(&b)),
        (Serving::Previous(1), None)
    );
    assert_eq!(lineage(&cluster, "b"), ["b", "a", "root"]);
}

#[test]
fn a_parent_and_its_child_can_swap_places_in_one_apply() {
    let mut cluster = Cluster::default();
    adopt(&mut cluster, "a", "root");
    adopt(&mut cluster, "b", "a");
    cluster.stage(Kind::Tenant, "a", json!({"parent": "b"}));
    adopt(&mut cluster, "b", "root");
    assert_eq!(lineage(&cluster, "a"), ["a", "b", "root"]);
}

#[test]
fn a_tree_may_be_sixteen_deep_and_no_move_makes_it_deeper() {
    let mut cluster = Cluster::default();
    let line: Vec<_> = (2..=17)
        .map(|at| adopt(&mut cluster, &format!("t{at}"), &format!("t{}", at - 1)))
        .collect();
    let refused: Vec<_> = line
        .iter()
        .filter(|tenant| cluster.reason(tenant).is_some())
        .collect();
    assert_eq!(refused, [&line[15]]);
    assert!(cluster.message(&line[15]).contains("deeper than 16"));

    let root = adopt(&mut cluster, "t1", "t0");
    assert_eq!(cluster.reason(&root), Some(Reason::Invalid));
    assert_eq!(lineage(&cluster, "t16").len(), 16);
}

#[test]
fn each_limit_comes_from_the_nearest_ancestor_that_sets_it() {
    let mut cluster = Cluster::default();
    let defaults = Limits {
        max_domains: 50,
        domains_pool: "shop".into(),
        max_mappings: 100,
        max_concurrent_verifications: 5,
        verifications_pool: "shop".into(),
        verification_rate_limit: 1,
        max_auto_retry_attempts: 10,
        auto_retry_interval_hours: 6,
    };
    assert_eq!(limits(&cluster, "shop"), defaults);

    cluster.apply(
        Kind::Tenant,
        "acme",
        json!({"limits": {"maxDomains": 7, "verificationRateLimit": 9}}),
    );
    cluster.apply(
        Kind::Tenant,
        "retail",
        json!({"parent": "acme", "limits": {"maxDomains": 3}}),
    );
    cluster.apply(
        Kind::Tenant,
        "shop",
        json!({"parent": "retail", "limits": {"autoRetryIntervalHours": 1}}),
    );
    let inherited = Limits {
        max_domains: 3,
        domains_pool: "retail".into(),
        verifications_pool: "acme".into(),
        verification_rate_limit: 9,
        auto_retry_interval_hours: 1,
        ..defaults
    };
    assert_eq!(limits(&cluster, "shop"), inherited);
}

#[test]
fn a_limit_out_of_its_range_is_refused_and_the_last_one_holds() {
    for (field, most) in [
        ("maxDomains", 10_000),
        ("maxDomainMappingsPerProject", 1000),
        ("maxConcurrentVerifications", 50),
        ("verificationRateLimit", 100),
        ("maxAutoRetryAttempts", 100),
        ("autoRetryIntervalHours", 168),
    ] {
        let mut cluster = Cluster::default();
        let mut in_force = limits(&cluster, "acme");
        for (value, is_valid) in [
            (1, true),
            (0, false),
            (most, true),
            (most + 1, false),
            (-1, false),
        ] {
            let tenant = cluster.apply(Kind::Tenant, "acme", json!({"limits": {field: value}}));
            let at_fault = cluster
                .problem(&tenant)
                .map(|problem| problem.fault.field.clone());
            assert_eq!(
                at_fault,
                (!is_valid).then(|| format!("spec.limits.{field}")),
                "{field}: {value}"
            );
            if is_valid {
                in_force = limits(&cluster, "acme");
            }
            assert_eq!(limits(&cluster, "acme"), in_force);
        }
    }
}

#[test]
fn a_subtree_shares_its_quota_of_domains_and_the_newest_is_refused() {
    let mut cluster = Cluster::default();
    cluster.apply(Kind::Tenant, "acme", json!({"limits": {"maxDomains": 2}}));
    adopt(&mut cluster, "shop", "acme");
    let first = cluster.own("acme/one", "one.test", json!({}));
    cluster.own("shop/two", "two.test", json!({}));
    let third = cluster.own("shop/three", "three.test", json!({}));
    let stranger = cluster.own("other/four", "four.test", json!({}));
    let mapping = cluster.map("shop/web", "three.test", json!({}));
    assert_eq!(
        (cluster.reason(&third), cluster.reason(&stranger)),
        (Some(Reason::QuotaExceeded), None)
    );
    assert!(cluster.message(&third).contains("limits.maxDomains"));
    assert_eq!(cluster.forwarder("three.test"), None);

    cluster.delete(&first);
    assert_eq!(cluster.forwarder("three.test"), Some(mapping));
}

#[test]
fn a_lowered_quota_never_refuses_what_is_served_or_its_edits() {
    let mut cluster = Cluster::default();
    let broken = cluster.apply(Kind::ServiceDomainMapping, "shop/oldest", json!({}));
    let domains = ["a", "b"]
        .map(|name| cluster.own(&format!("shop/{name}"), &format!("{name}.test"), json!({})));
    let mappings = ["a", "b"]
        .map(|name| cluster.map(&format!("shop/{name}"), &format!("{name}.test"), json!({})));
    cluster.apply(
        Kind::Tenant,
        "shop",
        json!({"limits": {"maxDomains": 1, "maxDomainMappingsPerProject": 1}}),
    );
    cluster.map("shop/b", "www.b.test", json!({}));
    assert!(
        domains
            .iter()
            .chain(&mappings)
            .all(|object| cluster.reason(object).is_none())
    );

    cluster.map("shop/oldest", "new.a.test", json!({}));
    assert_eq!(
        (cluster.reason(&broken), cluster.forwarder("new.a.test")),
        (Some(Reason::QuotaExceeded), None)
    );
}

#[test]
fn each_project_has_its_own_quota_of_mappings() {
    let mut cluster = Cluster::default();
    cluster.apply(
        Kind::Tenant,
        "acme",
        json!({"limits": {"maxDomainMappingsPerProject": 1}}),
    );
    adopt(&mut cluster, "shop", "acme");
    cluster.own("acme/main", "acme.test", json!({"projects": ["*"]}));
    let reasons = ["acme/a", "shop/b", "shop/c"].map(|path| {
        let mapping = cluster.map(path, &format!("{}.acme.test", &path[5..]), json!({}));
        cluster.reason(&mapping)
    });
    assert_eq!(reasons, [None, None, Some(Reason::QuotaExceeded)]);
}

#[test]
fn request_limits_reach_the_table_and_a_held_table_has_todays() {
    let mut cluster = Cluster::trusting();
    cluster.settings.default_limits.max_concurrent_requests = Some(500);
    cluster.apply(
        Kind::Tenant,
        "acme",
        json!({"limits": {"maxConcurrentRequests": 20}}),
    );
    adopt(&mut cluster, "shop", "acme");
    let earlier = cluster.compiled.table.clone();
    assert_eq!(earlier.max_concurrent_requests(&"acme".into()), Some(20));
    assert_eq!(earlier.max_concurrent_requests(&"shop".into()), None);
    assert_eq!(earlier.gateway.max_concurrent_requests, Some(500));

    cluster.apply(
        Kind::Tenant,
        "acme",
        json!({"limits": {"maxConcurrentRequests": 7}}),
    );
    let held = cluster
        .compiled
        .restrict(&earlier, &cluster.snapshot, &cluster.settings);
    assert_eq!(held.max_concurrent_requests(&"acme".into()), Some(7));
}

#[test]
fn the_default_limits_hold_where_no_tenant_sets_one() {
    let mut cluster = Cluster::trusting();
    cluster.settings.default_limits.max_domains = Some(3);
    cluster.apply(Kind::Tenant, "rich", json!({"limits": {"maxDomains": 9}}));
    adopt(&mut cluster, "shop", "acme");
    let limits = |namespace: &str| cluster.compiled.tenants.limits(&namespace.into());
    assert_eq!(limits("rich").max_domains, 9);
    assert_eq!(limits("shop").max_domains, 3);
    assert_eq!(&*limits("shop").domains_pool, "acme");
}
