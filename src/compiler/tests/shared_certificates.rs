//! Certificates of namespaces that may serve the same names.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use serde_json::{Value, json};

use super::certificates::{facts, issue};
use super::gateways::ingress;
use super::{Cluster, key, merged};
use crate::cluster::discovery::Service;
use crate::compiler::{CertificateNames, Reason, SecretFacts};
use crate::model::{Kind, ObjectKey, Protocols};

const WILDCARD: &str = "*.acme.test";

struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    /// Every test CA has the same name, as a tenant could copy it.
    fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "Acme");
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    fn issue(&self, names: &[&str]) -> SecretFacts {
        let key = KeyPair::generate().unwrap();
        let params =
            CertificateParams::new(Vec::from_iter(names.iter().map(ToString::to_string))).unwrap();
        let leaf = params.signed_by(&key, &self.0).unwrap().pem();
        let data = [
            ("tls.crt", leaf),
            ("tls.key", key.serialize_pem()),
            ("ca.crt", self.0.pem()),
        ];
        SecretFacts::of(
            &data
                .map(|(name, text)| (name.to_owned(), text.into_bytes()))
                .into(),
        )
    }
}

fn self_signed(names: &[&str]) -> SecretFacts {
    facts(issue(names))
}

fn private(names: &[&str]) -> SecretFacts {
    Authority::new().issue(names)
}

fn trusted(names: &[&str]) -> SecretFacts {
    let facts = private(names);
    SecretFacts {
        certificate: facts.certificate.map(CertificateNames::into_trusted),
        ..facts
    }
}

fn cluster() -> Cluster {
    let mut cluster = Cluster::default();
    cluster.own(
        "acme/main",
        "acme.test",
        json!({"projects": ["first", "second"]}),
    );
    cluster
}

fn bring(cluster: &mut Cluster, namespace: &str, certificate: SecretFacts) {
    cluster
        .snapshot
        .secrets
        .insert((namespace.into(), "tls".into()), certificate);
}

/// A mapping of `NAMESPACE.acme.test`.
fn serve(cluster: &mut Cluster, namespace: &str, certificate: Option<SecretFacts>) -> ObjectKey {
    let more = if certificate.is_some() {
        json!({"tls": {"secretName": "tls"}})
    } else {
        json!({})
    };
    if let Some(certificate) = certificate {
        bring(cluster, namespace, certificate);
    }
    cluster.map(
        &format!("{namespace}/web"),
        &format!("{namespace}.acme.test"),
        more,
    )
}

fn loaded(cluster: &Cluster, gateway: Option<&ObjectKey>) -> String {
    let all = cluster.compiled.table.in_scope(gateway).certificates();
    let mut namespaces = Vec::from_iter(all.iter().map(|(namespace, _)| &**namespace));
    namespaces.sort_unstable();
    namespaces.join(" ")
}

fn served(cluster: &Cluster) -> String {
    let is_served = |name: &&str| cluster.forwarder(&format!("{name}.acme.test")).is_some();
    Vec::from_iter(["first", "second"].into_iter().filter(is_served)).join(" ")
}

#[test]
fn a_host_never_shows_a_wildcard_of_another_tenant_of_its_domain() {
    let wildcard = |make: fn(&[&str]) -> SecretFacts| Some(make(&[WILDCARD]));
    let exact = |name: &str| Some(self_signed(&[name]));
    // What each brings, whose certificates are loaded, and who is served.
    for (at, (first, second, expected_loaded, expected_served)) in [
        (wildcard(private), wildcard(self_signed), "first", "first"),
        (wildcard(self_signed), wildcard(private), "second", "second"),
        (wildcard(private), wildcard(private), "first", "first"),
        (wildcard(private), wildcard(trusted), "second", "second"),
        (
            wildcard(trusted),
            wildcard(trusted),
            "first second",
            "first second",
        ),
        (None, wildcard(trusted), "", "first"),
        (wildcard(self_signed), None, "", "second"),
        (wildcard(private), None, "first", "first"),
        (
            exact("first.acme.test"),
            wildcard(self_signed),
            "first second",
            "first second",
        ),
        (
            wildcard(self_signed),
            exact("second.acme.test"),
            "first second",
            "first second",
        ),
        // Traefik would sort this one before the wildcard.
        (
            Some(private(&["*.a.acme.test", "first.acme.test"])),
            wildcard(self_signed),
            "first",
            "first",
        ),
    ]
    .into_iter()
    .enumerate()
    {
        let mut cluster = cluster();
        let mappings = [
            serve(&mut cluster, "first", first),
            serve(&mut cluster, "second", second),
        ];
        assert_eq!(
            [loaded(&cluster, None), served(&cluster)],
            [expected_loaded, expected_served],
            "case {at}"
        );
        for mapping in mappings {
            let expected = (!expected_served.contains(&*mapping.namespace))
                .then_some(Reason::InvalidCertificate);
            assert_eq!(cluster.reason(&mapping), expected, "case {at}");
        }
    }
}

#[test]
fn the_domains_wildcard_holds_for_all_of_its_hosts_and_against_an_older_one() {
    let mut cluster = cluster();
    serve(&mut cluster, "first", Some(trusted(&[WILDCARD])));
    serve(&mut cluster, "second", None);
    serve(&mut cluster, "acme", Some(self_signed(&[WILDCARD])));
    assert_eq!(
        [loaded(&cluster, None), served(&cluster)],
        ["acme", "second"]
    );
}

#[test]
fn a_domain_elsewhere_gives_a_tenants_wildcard_no_standing() {
    let mut cluster = cluster();
    serve(&mut cluster, "first", Some(private(&[WILDCARD])));
    cluster.own("second/own", "own.test", json!({}));
    bring(&mut cluster, "second", private(&["own.test", WILDCARD]));
    cluster.map(
        "second/web",
        "own.test",
        json!({"tls": {"secretName": "tls"}}),
    );
    assert_eq!(
        [loaded(&cluster, None), served(&cluster)],
        ["first", "first"]
    );
}

#[test]
fn a_host_that_the_issuer_certifies_stands_beside_any_wildcard_but_a_self_signed_one() {
    for (certificate, expected) in [
        (private(&[WILDCARD]), "first second"),
        (self_signed(&[WILDCARD]), "first"),
    ] {
        let mut cluster = cluster();
        cluster.settings.acme_thumbprint = Some("account".into());
        serve(&mut cluster, "first", None);
        serve(&mut cluster, "second", Some(certificate));
        assert_eq!(served(&cluster), expected);
    }
}

#[test]
fn copies_are_replaced_one_by_one_but_not_by_a_made_up_one() {
    let names = ["first.acme.test", "second.acme.test", "new.acme.test"];
    for (old, new) in [(&names[..2], &names[..]), (&[WILDCARD], &[WILDCARD])] {
        let mut cluster = cluster();
        let authority = Authority::new();
        serve(&mut cluster, "first", Some(authority.issue(old)));
        serve(&mut cluster, "second", Some(authority.issue(old)));
        serve(&mut cluster, "second", Some(authority.issue(new)));
        assert_eq!(
            [loaded(&cluster, None), served(&cluster)],
            ["first second", "first second"]
        );
        serve(&mut cluster, "second", Some(private(old)));
        assert_eq!(
            [loaded(&cluster, None), served(&cluster)],
            ["first", "first"]
        );
    }
}

#[test]
fn an_ingress_with_no_tls_keeps_plain_http_under_another_tenants_wildcard() {
    let mut cluster = cluster();
    serve(&mut cluster, "first", Some(trusted(&[WILDCARD])));
    cluster
        .snapshot
        .services
        .insert(("second".into(), "web".into()), Service::with_port(80));
    cluster.stage(
        Kind::IngressClass,
        "pointsman",
        json!({"controller": crate::compiler::translate::CONTROLLER}),
    );
    let second = cluster.apply(
        Kind::Ingress,
        "second/web",
        ingress("pointsman", "second.acme.test", "/"),
    );
    assert_eq!(
        [loaded(&cluster, None), served(&cluster)],
        ["first", "first"]
    );
    assert_eq!(
        cluster.compiled.table.entries()[&second].routes()[0].protocols,
        Protocols::HttpOnly
    );
}

fn listener(port: u16, hostname: &str) -> Value {
    let listener = json!({"name": "own", "port": port, "protocol": "HTTPS", "hostname": hostname});
    let open = json!({"namespaces": {"from": "All"}});
    merged(
        listener,
        json!({"tls": {"certificateRefs": [{"name": "tls"}]}, "allowedRoutes": open}),
    )
}

/// With the Gateway `edge/main`, which listens for `*.acme.test`.
fn with_gateway() -> (Cluster, ObjectKey) {
    let mut cluster = super::gateways::cluster();
    bring(&mut cluster, "edge", private(&[WILDCARD]));
    let spec = json!({
        "gatewayClassName": "pointsman-caddy",
        "listeners": [listener(443, WILDCARD)],
        "allowedListeners": {"namespaces": {"from": "All"}},
    });
    let gateway = cluster.apply(Kind::Gateway, "edge/main", spec);
    (cluster, gateway)
}

#[test]
fn a_listener_set_shows_its_certificate_on_no_other_namespaces_listener() {
    let a = "a.other.test";
    let b = "b.other.test";
    // The ListenerSets, oldest first, and whose certificates are loaded.
    for (at, (sets, expected)) in [
        (
            vec![("a", 443, "a.acme.test", self_signed(&["a.acme.test"]))],
            "a edge",
        ),
        (
            vec![("a", 443, "a.acme.test", self_signed(&[WILDCARD]))],
            "edge",
        ),
        (
            vec![("a", 443, a, self_signed(&[a, "shop.acme.test"]))],
            "edge",
        ),
        (
            vec![(
                "a",
                8443,
                "shop.acme.test",
                self_signed(&["shop.acme.test"]),
            )],
            "edge",
        ),
        (
            vec![
                ("a", 443, a, self_signed(&[a, b])),
                ("b", 443, b, private(&[b])),
            ],
            "b edge",
        ),
        (
            vec![
                ("a", 443, a, private(&[a, b])),
                ("b", 443, b, private(&[b])),
            ],
            "a edge",
        ),
        (
            vec![
                ("a", 443, a, self_signed(&["*.other.test"])),
                ("b", 443, b, private(&["*.other.test"])),
            ],
            "b edge",
        ),
        (
            vec![
                ("a", 443, a, private(&["*.other.test"])),
                ("b", 443, b, private(&[b])),
            ],
            "a b edge",
        ),
    ]
    .into_iter()
    .enumerate()
    {
        let (mut cluster, gateway) = with_gateway();
        for (namespace, port, hostname, certificate) in sets {
            bring(&mut cluster, namespace, certificate);
            let spec = json!({"parentRef": {"name": "main", "namespace": "edge"}, "listeners": [listener(port, hostname)]});
            cluster.apply(Kind::ListenerSet, &format!("{namespace}/own"), spec);
        }
        assert_eq!(loaded(&cluster, Some(&gateway)), expected, "case {at}");
    }
}

#[test]
fn a_mapping_on_a_gateway_shows_its_certificate_on_no_other_host_of_the_listener() {
    for (names, expected) in [
        (&["a.acme.test"][..], "a edge"),
        (&[WILDCARD], "edge"),
        (&["a.acme.test", "shop.acme.test"], "edge"),
    ] {
        let (mut cluster, gateway) = with_gateway();
        bring(&mut cluster, "a", self_signed(names));
        let more =
            json!({"tls": {"secretName": "tls"}, "gateway": {"name": "main", "namespace": "edge"}});
        cluster.map("a/web", "a.acme.test", more);
        assert_eq!(loaded(&cluster, Some(&gateway)), expected, "{names:?}");
        assert_eq!(
            cluster
                .reason(&key(Kind::ServiceDomainMapping, "a/web"))
                .is_some(),
            expected == "edge"
        );
    }
}
