//! `Cluster::compile` holds each quick compile to a whole one. These edits give it many that leave namespaces out.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

use super::Cluster;
use super::certificates::{facts, issue};
use super::cluster::{key, merged};
use super::tenancy::adopt;
use crate::cluster::discovery::Service;
use crate::compiler::incremental::Incremental;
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

#[test]
fn an_edit_revisits_its_namespace_its_neighbours_and_those_in_trouble() {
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
    let before = cluster.snapshot.clone();
    let recompiled = |cluster: &Cluster| {
        let incremental = Incremental::of(&cluster.snapshot, &before, &cluster.compiled)?;
        Some(
            incremental
                .namespaces
                .iter()
                .map(ToString::to_string)
                .collect::<Vec<_>>()
                .join(" "),
        )
    };
    cluster.stage(Kind::Route, "ns1/new", json!({}));
    assert_eq!(recompiled(&cluster).as_deref(), Some("ns0 ns1 ns3"));
    cluster.stage(Kind::Upstream, "ns1/new", json!({}));
    assert_eq!(recompiled(&cluster), None);
}
