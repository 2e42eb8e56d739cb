//! `Cluster::compile` holds each quick compile to a whole one. These edits give it many that leave namespaces out.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

use super::Cluster;
use super::certificates::{facts, issue};
use super::cluster::{key, merged};
use super::gateways::ingress;
use super::tenancy::adopt;
use crate::cluster::discovery::Service;
use crate::compiler::{Previous, compile, recompile};

use crate::model::Kind;

const NAMESPACES: usize = 5;

/// Each namespace has a host of its own and a certificate that also names the next one's. Two hosts are shared.
fn cluster() -> Cluster {
    let mut cluster = Cluster::trusting();
    cluster.settings.trusted_domains = vec!["own.test".into()];
    cluster.own(
        "ns0/shared",
        "shared.test",
        json!({"projects": ["*"], "shareHosts": true}),
    );
    for n in 0..NAMESPACES {
        let namespace = format!("ns{n}");
        let names = [n, (n + 1) % NAMESPACES].map(|n| format!("h{n}.own.test"));
        cluster.snapshot.secrets.insert(
            (namespace.as_str().into(), "tls".into()),
            facts(issue(&[&names[0], &names[1]])),
        );
        cluster.snapshot.services.insert(
            (namespace.as_str().into(), "web".into()),
            Service::default(),
        );
        if n > 0 {
            adopt(&mut cluster, &namespace, "ns0");
        }
    }
    cluster.apply(
        Kind::Tenant,
        "ns0",
        json!({"limits": {"maxDomainMappingsPerProject": 2}}),
    );
    cluster.apply(
        Kind::Plugin,
        "ns0/guard",
        json!({"type": "guard", "source": "fn on_request(request, config) {}"}),
    );
    cluster.apply(
        Kind::Upstream,
        "ns0/up",
        json!({"endpoints": [{"url": "http://up.example"}]}),
    );
    cluster
}

/// No spec is a deletion.
fn edit() -> impl Strategy<Value = (Kind, String, Option<Value>)> {
    (0..6usize, 0..NAMESPACES, 0..3usize, 0..10usize, 0..3usize, 0..24usize).prop_map(|(kind, n, name, host, path, twist)| {
        let host = match host {
            0 => format!("h{}.own.test", (n + 1) % NAMESPACES),
            1 => "*.own.test".into(),
            2 => "a.shared.test".into(),
            3 => "b.shared.test".into(),
            _ => format!("h{n}.own.test"),
        };
        let path = ["/a", "/b", "/a/b"][path];
        let (kind, spec) = match kind {
            0 => (Kind::EnvironmentBackend, json!({"pathPrefix": format!("{path}/*"), "upstream": "http://b.example"})),
            1 | 2 => (Kind::ServiceDomainMapping, json!({"domain": host, "basePath": path, "service": "web", "internalPort": 80})),
            3 => (Kind::Route, json!({"upstream": "up", "hosts": [host, "b.shared.test"], "match": {"http": {"pathPrefix": path}}})),
            _ => (Kind::Route, json!({"upstream": "up", "hosts": [host], "match": {"http": {"pathPrefix": path}}})),
        };
        let more = match twist {
            0 | 1 => json!({"tls": {"secretName": "tls"}}),
            2 => json!({"enabled": false}),
            3 => json!({"priority": 1}),
            4 => json!({"plugins": {"sharing": "enforce", "items": [{"ref": "guard"}]}}),
            5 => json!({"plugins": {"sharing": "inherit", "items": [{"ref": "missing"}]}}),
            6 => json!({"plugins": {"items": [{"ref": "basic-auth", "config": {"secretRef": {"name": "tls", "key": "tls.key"}}}]}}),
            _ => json!({}),
        };
        (kind, format!("ns{n}/o{name}"), (twist < 19).then(|| merged(spec, more)))
    })
}

proptest! {
    #![proptest_config(Config { cases: 150, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn any_run_of_edits_compiles_the_same_in_part_as_in_whole(
        batches in prop::collection::vec(prop::collection::vec(edit(), 1..3), 5..25),
    ) {
        let mut cluster = cluster();
        for batch in batches {
            for (kind, path, spec) in batch {
                match spec {
                    Some(spec) => drop(cluster.stage(kind, &path, spec)),
                    None => drop(cluster.snapshot.objects.remove(&key(kind, &path))),
                }
            }
            cluster.compile();
        }
    }
}

/// The namespaces that the last change had compiled.
fn compiled(cluster: &Cluster) -> String {
    let namespaces: Vec<_> = cluster
        .compiled
        .work
        .compiled
        .iter()
        .map(|it| &**it)
        .collect();
    namespaces.join(" ")
}

#[test]
fn an_edit_compiles_its_namespace_and_those_on_its_hosts_but_none_that_is_only_in_trouble() {
    let mut cluster = cluster();
    for (n, host) in [
        "a.shared.test",
        "a.shared.test",
        "h2.own.test",
        "unverified.test",
    ]
    .iter()
    .enumerate()
    {
        cluster.map(
            &format!("ns{n}/web"),
            host,
            json!({"basePath": format!("/{n}")}),
        );
    }
    cluster.apply(Kind::Route, "ns1/new", json!({}));
    assert_eq!(compiled(&cluster), "ns0 ns1");
    cluster.apply(Kind::Upstream, "ns2/new", json!({}));
    assert_eq!(compiled(&cluster), "ns2");
}

#[test]
fn naming_a_host_that_it_may_not_serve_gets_no_namespace_compiled_with_its_owner() {
    let mut cluster = cluster();
    cluster.own("ns1/mine", "mine.test", json!({}));
    cluster.map("ns2/squat", "mine.test", json!({}));
    cluster.map("ns1/web", "mine.test", json!({}));
    assert_eq!(compiled(&cluster), "ns1");
}

#[test]
fn a_service_compiles_only_the_namespaces_that_name_it() {
    let mut cluster = cluster();
    cluster.map("ns1/web", "h1.own.test", json!({}));
    cluster.map("ns2/web", "h2.own.test", json!({}));
    for (name, expected) in [("other", ""), ("web", "ns1")] {
        let service = ("ns1".into(), name.into());
        assert_eq!(
            cluster.compiled.depends_on_service(&service, &[]),
            name == "web"
        );
        cluster
            .snapshot
            .services
            .insert(service, Service::with_port(81));
        cluster.compile();
        assert_eq!(compiled(&cluster), expected);
    }
}

#[test]
fn an_upstream_compiles_only_the_descendants_that_use_it() {
    let mut cluster = cluster();
    let spec =
        json!({"upstream": "up", "hosts": ["h1.own.test"], "match": {"http": {"pathPrefix": "/"}}});
    cluster.apply(Kind::Route, "ns1/web", spec);
    cluster.map("ns2/web", "h2.own.test", json!({}));
    cluster.apply(
        Kind::Upstream,
        "ns0/up",
        json!({"endpoints": [{"url": "http://new.example"}]}),
    );
    assert_eq!(compiled(&cluster), "ns0 ns1");
    cluster.map("ns0/web", "h0.own.test", json!({}));
    assert_eq!(compiled(&cluster), "ns0");
}

#[test]
fn ingresses_are_translated_again_only_for_what_they_looked_up() {
    let mut cluster = cluster();
    let controller = json!({"controller": crate::compiler::translate::CONTROLLER});
    cluster.apply(Kind::IngressClass, "pointsman", controller);
    let refused = json!({"annotations": {"nginx.ingress.kubernetes.io/server-snippet": "access_by_lua_block { ngx.exit(403) }"}});
    let spec = merged(ingress("pointsman", "a.shared.test", "/one"), refused);
    let in_trouble = cluster.apply(Kind::Ingress, "ns1/app", spec);
    assert!(cluster.problem(&in_trouble).is_some());
    assert_eq!(cluster.compiled.work.translated.len(), 1);

    cluster.map("ns2/web", "h2.own.test", json!({}));
    assert_eq!(compiled(&cluster), "ns2");
    cluster.map("ns3/web", "a.shared.test", json!({"basePath": "/three"}));
    assert_eq!(compiled(&cluster), "ns1 ns3");
    assert!(cluster.compiled.work.translated.is_empty());
}

#[test]
fn a_standby_compiles_only_what_has_changed_in_its_own_memory_too() {
    let mut cluster = cluster();
    let lost = cluster.map("ns1/web", "h1.own.test", json!({}));
    cluster.map("ns2/web", "h2.own.test", json!({}));
    cluster.map("ns3/rival", "h2.own.test", json!({}));
    // A standby learns from statuses, which hold no costs.
    let mut known = cluster.compiled.memory.clone();
    known.values_mut().for_each(|accepted| accepted.cost = None);
    let first = compile(&cluster.snapshot, &known, &cluster.settings);

    let before = cluster.snapshot.clone();
    cluster.stage(Kind::Route, "ns4/new", json!({}));
    let mut memory = known.clone();
    memory.remove(&lost);
    let previous = Previous {
        compiled: &first,
        snapshot: &before,
        memory: &known,
    };
    cluster.compiled = recompile(&cluster.snapshot, &memory, &cluster.settings, previous);
    assert_eq!(compiled(&cluster), "ns1 ns4");
    let whole = compile(&cluster.snapshot, &memory, &cluster.settings);
    assert_eq!(cluster.compiled.table, whole.table);
    assert_eq!(cluster.compiled.verdicts, whole.verdicts);
}
