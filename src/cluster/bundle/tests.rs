use std::collections::HashMap;

use proptest::{prelude::*, strategy::ValueTree};
use serde_json::{Value, json};

use super::shards::Error;
use super::*;
use crate::compiler::tests::{Cluster, colliding_object, gateways, key};
use crate::compiler::{Memory, Object, Snapshot, compile};
use crate::model::{Kind, ObjectKey, ProxyKind, Table};
use crate::render::{agentless, tests::frontend};

fn many_routes(count: usize) -> Cluster {
    let mut cluster = Cluster::trusting();
    for n in 0..count {
        let spec =
            json!({"upstream": "up", "hosts": [format!("h{n}.test")], "match": {"http": {}}});
        cluster.stage(Kind::Route, &format!("ns/r{n}"), spec);
    }
    cluster.compile();
    cluster
}

fn read(index: &str, shards: &BTreeMap<String, impl AsRef<str>>) -> Option<Table> {
    let shards: HashMap<_, _> = shards
        .iter()
        .map(|(id, text)| (id.as_str(), Shard::parse(id, text.as_ref()).unwrap()))
        .collect();
    Index::parse(index).unwrap().assemble(|id| shards.get(id))
}

#[test]
fn an_edit_changes_one_shard_and_the_result_is_what_a_fresh_cut_gives() {
    let mut cluster = many_routes(2000);
    let mut sharder = Sharder::default();
    let before = sharder.cut(&cluster.compiled.table);
    cluster.apply(
        Kind::Route,
        "ns/r7",
        json!({"upstream": "up", "hosts": ["new.test"], "match": {"http": {}}}),
    );
    let after = sharder.cut(&cluster.compiled.table);
    assert!(before.shards.len() > 2);
    assert_eq!(
        after
            .shards
            .keys()
            .filter(|id| !before.shards.contains_key(*id))
            .count(),
        1
    );
    assert_eq!(
        after.shards,
        Sharder::default().cut(&cluster.compiled.table).shards
    );
    assert_eq!(
        read(&after.index.text(), &after.shards).as_ref(),
        Some(&*cluster.compiled.table)
    );
    assert_eq!(
        read(&after.index.text(), &before.shards),
        None,
        "a mix of two tables"
    );

    let parse =
        |(id, text): (&String, &std::sync::Arc<str>)| (id.clone(), Shard::parse(id, text).unwrap());
    let mut shards: HashMap<_, _> = before.shards.iter().map(parse).collect();
    let earlier = before.index.assemble(|id| shards.get(id)).unwrap();
    assert_eq!(
        after
            .index
            .assemble_from(&before.index, &earlier, |id| shards.get(id)),
        None
    );
    shards.extend(after.shards.iter().map(parse));
    shards
        .values_mut()
        .for_each(|shard| shard.share_with(&earlier));
    let patched = after
        .index
        .assemble_from(&before.index, &earlier, |id| shards.get(id));
    assert_eq!(patched.as_ref(), Some(&*cluster.compiled.table));
}

#[test]
fn damage_and_a_later_format_are_told_apart() {
    let bundle = Sharder::default().cut(&many_routes(1).compiled.table);
    let index = bundle.index.text();
    let (id, shard) = bundle.shards.first_key_value().unwrap();
    assert!(matches!(
        Shard::parse(id, &shard.replace("h0", "h1")),
        Err(Error::Checksum(_))
    ));
    assert!(matches!(
        Index::parse(&index.replace(id, "0")),
        Err(Error::Checksum(_))
    ));
    assert!(matches!(
        Index::parse(&index.replace(r#""format":4"#, r#""format":5"#)),
        Err(Error::Format(5))
    ));
    assert!(matches!(Index::parse("{"), Err(Error::Syntax(_))));
}

/// The fixture is what format 1 was released with. It is never regenerated: later versions must read it as it is.
#[test]
fn a_bundle_of_format_1_opens_whole() {
    let fixture = std::fs::read_to_string(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/formats/bundle-1.json"
    ))
    .unwrap();
    let (index, shards): (String, BTreeMap<String, String>) =
        serde_json::from_str(&fixture).unwrap();
    let table = read(&index, &shards).unwrap();
    assert_eq!(table, *crate::render::tests::sample());
}

/// Like that of format 1, it is never regenerated.
#[test]
fn a_bundle_of_format_3_opens_whole() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/bundle-3.json");
    let (index, shards): (String, BTreeMap<String, String>) =
        serde_json::from_str(&std::fs::read_to_string(path).unwrap()).unwrap();
    let table = read(&index, &shards).unwrap();
    assert_eq!(
        Sharder::default().cut(&table).index.shards,
        Index::parse(&index).unwrap().shards,
        "a field is lost"
    );
    assert_eq!(
        gateways::forwarder(&table, "shop.test", "/"),
        Some(key(Kind::HTTPRoute, "a/shop"))
    );
    assert_eq!(
        table.virtual_host_for("shop.test").unwrap().rules[0].owner,
        key(Kind::Ingress, "a/shop")
    );
}

/// Like that of format 1, it is never regenerated.
#[test]
fn a_bundle_of_format_2_opens_whole() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/bundle-2.json");
    let (index, shards): (String, BTreeMap<String, String>) =
        serde_json::from_str(&std::fs::read_to_string(path).unwrap()).unwrap();
    let table = read(&index, &shards).unwrap();
    let index = Index::parse(&index).unwrap();
    assert_eq!(index.format, 2);
    assert_eq!(
        Sharder::default().cut(&table).index.shards,
        index.shards,
        "a field is lost"
    );
    assert_eq!(
        table.virtual_host_for("shop.test").unwrap().rules[0].owner,
        key(Kind::Route, "shop/split")
    );
}

#[test]
fn a_namespace_with_too_many_secrets_crowds_out_only_its_own() {
    let copy = |namespace: &str, number: usize| {
        Source::Copy((namespace.into(), format!("{number:0200}").into()))
    };
    let sources = (0..6000)
        .map(|number| copy("greedy", number))
        .chain((0..1000).map(|number| copy("shop", number)));
    let mut list = SecretList(sources.map(|source| (source, "123456789".into())).collect());
    let left_out = list.trim();
    assert!(left_out.len() > 2000);
    assert!(
        left_out.iter().all(
            |source| matches!(source, Source::Copy((namespace, _)) if &**namespace == "greedy")
        )
    );
    let map = list.to_config_map();
    assert!(
        map.data
            .iter()
            .flatten()
            .all(|(_, text)| text.len() < 1 << 20)
    );
    assert_eq!(SecretList::of(&map), Some(list));
}

#[test]
fn a_gateway_gets_no_issued_certificate_by_naming_anothers_host() {
    let mut cluster = gateways::cluster();
    cluster.map("a/bank", "bank.test", json!({}));
    let placed = json!({"gateway": {"name": "main", "namespace": "edge"}, "protocolConfig": {"autoRedirectToHttps": false}});
    cluster.map("a/inner", "inner.test", placed);
    cluster.apply(
        Kind::HTTPRoute,
        "b/bank",
        gateways::route(&["bank.test"], json!({})),
    );
    let issued = |host: &str| Source::Issued(crate::model::Host::parse(host).unwrap());
    let list = SecretList(
        ["bank.test", "inner.test", "gone.test"]
            .map(|host| (issued(host), "1".into()))
            .into(),
    );
    let expected = SecretNeeds::from([
        (None, [issued("bank.test")].into()),
        (
            Some(key(Kind::Gateway, "edge/main")),
            [issued("inner.test")].into(),
        ),
    ]);
    assert_eq!(secret_needs(&cluster.compiled.table, &list), expected);
}

#[test]
fn a_report_hides_no_refused_object_and_fits_an_annotation() {
    let key = |n: usize| {
        crate::model::ObjectKey::new(
            Kind::ServiceDomainMapping,
            &"n".repeat(63),
            &format!("{n:0253}"),
        )
    };
    let reported = |count: usize| {
        let mut ack = Ack::new("pod".into(), Engine::Caddy);
        ack.report("sum", (0..count).map(|n| (key(n), "\u{1}".repeat(400))));
        assert!(crate::model::to_json(&ack).len() < 256 * 1024);
        ack
    };
    let ack = reported(10_032);
    assert!(ack.serving.is_some() && (0..10_032).all(|n| ack.rejection(&key(n)).is_some()));
    assert_eq!(ack.rejection(&key(10_032)), None);
    let too_many = reported(10_033);
    assert!(too_many.serving.is_none() && too_many.refusal.is_some());
}

#[test]
fn the_same_objects_in_a_hundred_orders_give_identical_bytes() {
    let mut runner = proptest::test_runner::TestRunner::deterministic();
    let mut objects = prop::collection::vec(colliding_object(), 40)
        .new_tree(&mut runner)
        .unwrap()
        .current();
    objects.extend(["ns0/up", "ns1/up"].map(|path| {
        (
            Kind::Upstream,
            path.into(),
            json!({"endpoints": [{"url": "http://up.example"}]}),
        )
    }));
    let keyed = objects
        .into_iter()
        .map(|(kind, path, spec)| (key(kind, &path), spec));
    let objects: Vec<(ObjectKey, Value)> = keyed
        .collect::<std::collections::BTreeMap<_, _>>()
        .into_iter()
        .collect();
    let bytes = |objects: &[(ObjectKey, Value)]| {
        let mut snapshot = Snapshot {
            offline: true,
            ..Snapshot::default()
        };
        objects
            .iter()
            .for_each(|(key, spec)| snapshot.insert(Object::new(key.clone(), "uid", 1, 0, spec)));
        let table = compile(&snapshot, &Memory::default(), &Cluster::trusting().settings).table;
        assert!(table.virtual_hosts().len() > 1);
        let bundle = Sharder::default().cut(&table);
        (
            [ProxyKind::Caddy, ProxyKind::Traefik]
                .map(|engine| agentless(engine, &table, &frontend())),
            bundle.index.text(),
            bundle.shards,
        )
    };
    let first = bytes(&objects);
    for _ in 0..100 {
        assert_eq!(
            bytes(
                &Just(objects.clone())
                    .prop_shuffle()
                    .new_tree(&mut runner)
                    .unwrap()
                    .current()
            ),
            first
        );
    }
}
