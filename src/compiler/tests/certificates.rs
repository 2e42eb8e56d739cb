//! Which certificates are served.

use rcgen::{CertificateParams, DnType, KeyPair, SanType};
use serde_json::json;

use super::Cluster;
use crate::compiler::{Reason, SecretFacts};
use crate::model::ObjectKey;

type Pair = (String, String);

fn issue_with(names: &[&str], adjust: impl FnOnce(&mut CertificateParams)) -> Pair {
    let mut params =
        CertificateParams::new(names.iter().map(ToString::to_string).collect::<Vec<_>>()).unwrap();
    adjust(&mut params);
    let key = KeyPair::generate().unwrap();
    (params.self_signed(&key).unwrap().pem(), key.serialize_pem())
}

pub fn issue(names: &[&str]) -> Pair {
    issue_with(names, |_| {})
}

/// `shop` and `blog` may both serve hosts of acme.test.
fn cluster() -> Cluster {
    let mut cluster = Cluster::default();
    cluster.own(
        "acme/main",
        "acme.test",
        json!({"projects": ["shop", "blog"]}),
    );
    cluster
}

pub fn facts((chain, key): Pair) -> SecretFacts {
    SecretFacts::of(
        &[
            ("tls.crt".to_owned(), chain.into_bytes()),
            ("tls.key".to_owned(), key.into_bytes()),
        ]
        .into(),
    )
}

fn serve(cluster: &mut Cluster, namespace: &str, host: &str, pair: Pair) -> ObjectKey {
    cluster
        .snapshot
        .secrets
        .insert((namespace.into(), "tls".into()), facts(pair));
    cluster.map(
        &format!("{namespace}/web"),
        host,
        json!({"tls": {"secretName": "tls"}}),
    )
}

fn loaded(cluster: &Cluster) -> Vec<String> {
    std::collections::BTreeSet::from_iter(cluster.compiled.table.certificates())
        .into_iter()
        .map(|(namespace, _)| namespace.to_string())
        .collect()
}

#[test]
fn a_certificate_covers_its_names_and_one_label_below_a_wildcard() {
    for (name, host, covers) in [
        ("SHOP.acme.test", "shop.acme.test", true),
        ("*.acme.test", "shop.acme.test", true),
        ("*.acme.test", "*.acme.test", true),
        ("xn--bcher-kva.acme.test", "bücher.acme.test", true),
        ("*.acme.test", "acme.test", false),
        ("*.acme.test", "a.shop.acme.test", false),
        ("shop.acme.test", "*.acme.test", false),
        ("other.test,shop.acme.test", "shop.acme.test", false),
    ] {
        let mut cluster = cluster();
        let mapping = serve(&mut cluster, "shop", host, issue(&[name]));
        assert_eq!(
            cluster.reason(&mapping),
            (!covers).then_some(Reason::InvalidCertificate),
            "{name} for {host}"
        );
    }
}

#[test]
fn a_certificate_that_cannot_be_served_fails_its_own_object_only() {
    let good = issue(&["shop.acme.test"]);
    let common_name = |params: &mut CertificateParams| {
        params
            .distinguished_name
            .push(DnType::CommonName, "shop.acme.test")
    };
    for (pair, expected) in [
        (issue(&["other.acme.test"]), "does not cover shop.acme.test"),
        (
            issue_with(&["other.acme.test"], common_name),
            "does not cover shop.acme.test",
        ),
        (issue_with(&[], common_name), "no DNS names"),
        (
            ("text".into(), good.1.clone()),
            "tls.crt that does not parse",
        ),
        (
            (good.0.replace("\nMI", "\nAA"), good.1.clone()),
            "tls.crt that does not parse",
        ),
        (
            (good.1.clone(), good.0.clone()),
            "tls.crt that does not parse",
        ),
        (
            (good.0.clone(), String::new()),
            "tls.key that does not parse",
        ),
        (
            (good.0.clone(), issue(&["shop.acme.test"]).1),
            "is not the certificate's",
        ),
        ((good.0.repeat(200), good.1.clone()), "at most 65536 bytes"),
    ] {
        let mut cluster = cluster();
        let neighbour = serve(
            &mut cluster,
            "blog",
            "blog.acme.test",
            issue(&["blog.acme.test"]),
        );
        let mapping = serve(&mut cluster, "shop", "shop.acme.test", pair);
        assert!(
            cluster.message(&mapping).contains(expected),
            "{expected}: {}",
            cluster.message(&mapping)
        );
        assert_eq!(
            (
                cluster.forwarder("shop.acme.test"),
                cluster.forwarder("blog.acme.test")
            ),
            (None, Some(neighbour))
        );
        assert_eq!(loaded(&cluster), ["blog"]);
    }
}

#[test]
fn a_secret_is_looked_for_in_the_own_namespace_only() {
    let mut cluster = cluster();
    serve(
        &mut cluster,
        "blog",
        "blog.acme.test",
        issue(&["*.acme.test"]),
    );
    let mapping = cluster.map(
        "shop/web",
        "shop.acme.test",
        json!({"tls": {"secretName": "tls"}}),
    );
    assert_eq!(
        (
            cluster.reason(&mapping),
            cluster.forwarder("shop.acme.test")
        ),
        (Some(Reason::SecretNotFound), None)
    );
}

#[test]
fn a_certificate_that_a_proxy_could_pick_for_another_namespaces_host_is_withheld() {
    let own = "eve.test";
    let theirs = "shop.acme.test";
    let with = |name: SanType| issue_with(&[own], |params| params.subject_alt_names.push(name));
    for pair in [
        issue(&[own, theirs]),
        issue(&[own, "SHOP.acme.test."]),
        issue(&[own, "a,shop.acme.test"]),
        issue(&[own, "*.acme.test"]),
        issue(&[own, "*.*.test"]),
        issue(&[own, "any.wild.acme.test"]),
        issue(&[own, crate::model::GATEWAY_DOMAIN]),
        issue_with(&[own], |params| {
            params.distinguished_name.push(DnType::CommonName, theirs)
        }),
        with(SanType::Rfc822Name(theirs.try_into().unwrap())),
        with(SanType::URI(theirs.try_into().unwrap())),
    ] {
        let mut cluster = cluster();
        cluster.own("eve/main", own, json!({}));
        let eve = serve(&mut cluster, "eve", own, pair);
        let shop = cluster.map("shop/web", theirs, json!({}));
        cluster.map("blog/web", "*.wild.acme.test", json!({}));
        assert_eq!(
            (cluster.reason(&eve), cluster.reason(&shop)),
            (Some(Reason::InvalidCertificate), None)
        );
        assert!(loaded(&cluster).is_empty());
    }
}

#[test]
fn under_one_domain_a_served_host_keeps_out_a_certificate_that_names_it() {
    let mut cluster = cluster();
    let shop = serve(
        &mut cluster,
        "shop",
        "shop.acme.test",
        issue(&["*.acme.test"]),
    );
    let blog = serve(
        &mut cluster,
        "blog",
        "blog.acme.test",
        issue(&["blog.acme.test", "shop.acme.test"]),
    );
    assert_eq!(
        (cluster.reason(&shop), cluster.reason(&blog)),
        (None, Some(Reason::InvalidCertificate))
    );
    assert_eq!(loaded(&cluster), ["shop"]);
}

#[test]
fn under_one_domain_a_served_certificate_keeps_the_hosts_that_it_names() {
    let mut cluster = cluster();
    let shop = serve(
        &mut cluster,
        "shop",
        "acme.test",
        issue(&["acme.test", "blog.acme.test"]),
    );
    let blog = serve(
        &mut cluster,
        "blog",
        "blog.acme.test",
        issue(&["blog.acme.test"]),
    );
    assert_eq!(
        (cluster.reason(&shop), cluster.reason(&blog)),
        (None, Some(Reason::HostOwned))
    );
    assert_eq!(
        (
            cluster.forwarder("acme.test"),
            cluster.forwarder("blog.acme.test")
        ),
        (Some(shop), None)
    );

    serve(&mut cluster, "shop", "acme.test", issue(&["acme.test"]));
    assert_eq!(cluster.forwarder("blog.acme.test"), Some(blog));
}

#[test]
fn a_wildcard_certificate_stays_when_a_name_below_it_goes_to_someone_else() {
    let mut cluster = cluster();
    let shop = serve(
        &mut cluster,
        "shop",
        "shop.acme.test",
        issue(&["*.acme.test"]),
    );
    cluster.own("europe/main", "eu.acme.test", json!({}));
    let europe = serve(
        &mut cluster,
        "europe",
        "eu.acme.test",
        issue(&["eu.acme.test"]),
    );
    assert_eq!(
        (cluster.reason(&shop), cluster.reason(&europe)),
        (None, None)
    );
}

#[test]
fn the_issuer_is_asked_only_for_exact_https_hosts_that_bring_no_certificate() {
    let mut cluster = cluster();
    serve(
        &mut cluster,
        "shop",
        "own.acme.test",
        issue(&["own.acme.test"]),
    );
    cluster.map(
        "shop/beside",
        "own.acme.test",
        json!({"basePath": "/beside"}),
    );
    cluster.map(
        "shop/plain",
        "plain.acme.test",
        json!({"protocolConfig": {"httpsEnabled": false}}),
    );
    cluster.map("shop/wild", "*.acme.test", json!({}));
    cluster.map("shop/unverified", "other.test", json!({}));
    cluster.map("shop/issued", "issued.acme.test", json!({}));
    cluster.map(
        "shop/typo",
        "issued.acme.test",
        json!({"basePath": "/new", "tls": {"secretName": "typo"}}),
    );
    cluster.map(
        "shop/awaited",
        "awaited.acme.test",
        json!({"tls": {"secretName": "not-yet"}}),
    );
    let wanting = cluster
        .compiled
        .table
        .virtual_hosts()
        .iter()
        .filter(|(_, virtual_host)| virtual_host.wants_certificate);
    assert_eq!(
        wanting.map(|(host, _)| host.as_str()).collect::<Vec<_>>(),
        ["issued.acme.test"]
    );
}
