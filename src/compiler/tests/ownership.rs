//! Which namespace may serve which host.

use serde_json::json;

use super::{Cluster, tenancy::adopt};
use crate::api::VerificationStatus;
use crate::compiler::Reason;
use crate::model::Kind;

#[test]
fn a_host_is_not_served_until_its_domain_is_verified() {
    let mut cluster = Cluster::default();
    let mapping = cluster.map("shop/web", "www.shop.test", json!({}));
    assert!(!cluster.problem(&mapping).unwrap().waiting);
    let domain = cluster.apply(Kind::Domain, "shop/main", json!({"domain": "shop.test"}));
    assert!(cluster.problem(&mapping).unwrap().waiting);
    for status in [
        VerificationStatus::Pending,
        VerificationStatus::RequiresManual,
        VerificationStatus::Failed,
    ] {
        cluster
            .snapshot
            .verifications
            .insert(domain.clone(), status);
        cluster.compile();
        assert_eq!(cluster.reason(&mapping), Some(Reason::DomainNotVerified));
        assert!(cluster.compiled.table.virtual_hosts().is_empty());
    }
    cluster.own("shop/main", "shop.test", json!({}));
    assert_eq!(cluster.forwarder("WWW.shop.test."), Some(mapping));
}

#[test]
fn domains_and_trusted_suffixes_match_whole_labels() {
    let mut cluster = Cluster::default();
    cluster.settings.trusted_domains = vec!["dev.test".into()];
    cluster.own("shop/main", "shop.test", json!({}));
    for (host, is_served) in [
        ("shop.test", true),
        ("a.b.shop.test", true),
        ("myshop.test", false),
        ("a.dev.test", true),
        ("adev.test", false),
    ] {
        cluster.map("shop/web", host, json!({}));
        assert_eq!(cluster.forwarder(host).is_some(), is_served, "{host}");
    }
    cluster.settings.trusted_domains = vec!["*".into()];
    cluster.compile();
    assert!(cluster.forwarder("adev.test").is_some());
}

#[test]
fn a_public_suffix_fails_and_a_second_domain_for_one_name_conflicts() {
    let mut cluster = Cluster::default();
    for suffix in ["com", "co.uk", "github.io"] {
        let domain = cluster.apply(
            Kind::Domain,
            &format!("shop/{suffix}"),
            json!({"domain": suffix}),
        );
        assert!(
            cluster.message(&domain).contains("public suffix")
                && !cluster.problem(&domain).unwrap().waiting
        );
    }
    cluster.own("shop/main", "shop.test", json!({}));
    let twin = cluster.own("shop/twin", "Shop.test.", json!({}));
    assert_eq!(cluster.reason(&twin), Some(Reason::Conflict));
}

#[test]
fn a_grant_is_for_the_listed_projects_and_a_star_for_descendants_only() {
    let mut cluster = Cluster::default();
    for (child, parent) in [
        ("acme", "holding"),
        ("retail", "acme"),
        ("shop", "retail"),
        ("sister", "holding"),
    ] {
        adopt(&mut cluster, child, parent);
    }
    let namespaces = ["acme", "retail", "shop", "holding", "sister", "agency"];
    for namespace in namespaces {
        cluster.map(
            &format!("{namespace}/web"),
            &format!("{namespace}.acme.test"),
            json!({}),
        );
    }
    for (projects, expected) in [
        (json!([]), &["acme"][..]),
        (json!(["agency", "retail"]), &["acme", "retail", "agency"]),
        (json!(["*"]), &["acme", "retail", "shop"]),
    ] {
        cluster.own("acme/main", "acme.test", json!({"projects": projects}));
        let is_served = |namespace: &&str| {
            cluster
                .forwarder(&format!("{namespace}.acme.test"))
                .is_some()
        };
        assert_eq!(
            namespaces.into_iter().filter(is_served).collect::<Vec<_>>(),
            expected
        );
    }
    adopt(&mut cluster, "retail", "holding");
    assert_eq!(cluster.forwarder("shop.acme.test"), None);
}

#[test]
fn the_most_specific_verified_domain_decides_and_an_unverified_one_takes_nothing() {
    let mut cluster = Cluster::default();
    cluster.own("acme/main", "acme.test", json!({}));
    let above = cluster.map("acme/web", "www.eu.acme.test", json!({}));
    cluster.apply(
        Kind::Domain,
        "europe/secret-name",
        json!({"domain": "eu.acme.test"}),
    );
    let below = cluster.map("europe/web", "www.eu.acme.test", json!({}));
    assert_eq!(cluster.forwarder("www.eu.acme.test"), Some(above.clone()));

    cluster.own("europe/secret-name", "eu.acme.test", json!({}));
    assert_eq!(cluster.forwarder("www.eu.acme.test"), Some(below));
    let message = cluster.message(&above);
    assert!(
        message.contains("more specific Domain")
            && !message.contains("europe")
            && !message.contains("secret")
    );
}

#[test]
fn a_withdrawal_ends_last_accepted_specs_and_backends_too() {
    let withdrawals: [fn(&mut Cluster); 2] = [
        |cluster| drop(cluster.own("acme/main", "acme.test", json!({}))),
        |cluster| cluster.delete(&super::cluster::key(Kind::Domain, "acme/main")),
    ];
    for withdraw in withdrawals {
        let mut cluster = Cluster::default();
        cluster.own("acme/main", "acme.test", json!({"projects": ["shop"]}));
        cluster.map("shop/web", "acme.test", json!({}));
        let spec = json!({"pathPrefix": "/api/*", "upstream": "https://api.vendor.test"});
        let backend = cluster.apply(Kind::EnvironmentBackend, "shop/api", spec);
        let mapping = cluster.map("shop/web", "acme.test", json!({"internalPort": 0}));
        assert_eq!(
            (
                cluster.forwarder("acme.test"),
                cluster.forwarder("acme.test/api")
            ),
            (Some(mapping.clone()), Some(backend))
        );

        let held = cluster.compiled.table.clone();
        withdraw(&mut cluster);
        assert!(cluster.compiled.table.virtual_hosts().is_empty());
        assert_eq!(
            cluster.verdict(&mapping).serving,
            crate::compiler::Serving::Nothing
        );
        assert!(
            cluster
                .compiled
                .restrict(&held, &cluster.snapshot, &cluster.settings)
                .virtual_hosts()
                .is_empty()
        );
    }
}

#[test]
fn a_route_keeps_the_hosts_that_it_is_still_granted() {
    let mut cluster = Cluster::default();
    let domains = ["a", "b"]
        .map(|name| cluster.own(&format!("shop/{name}"), &format!("{name}.test"), json!({})));
    cluster.apply(
        Kind::Upstream,
        "shop/api",
        json!({"endpoints": [{"url": "https://api.vendor.test"}]}),
    );
    let spec = json!({"upstream": "api", "hosts": ["a.test", "b.test"], "match": {"http": {"pathPrefix": "/"}}});
    let route = cluster.apply(Kind::Route, "shop/api", spec);
    cluster.delete(&domains[0]);
    assert_eq!(cluster.reason(&route), Some(Reason::DomainNotVerified));
    assert_eq!(
        (cluster.forwarder("a.test"), cluster.forwarder("b.test")),
        (None, Some(route))
    );
}

#[test]
fn a_host_belongs_to_the_namespace_that_serves_it_even_against_an_older_object() {
    let mut cluster = Cluster::default();
    cluster.own(
        "acme/main",
        "acme.test",
        json!({"projects": ["shop", "blog"]}),
    );
    cluster.map("blog/web", "blog.acme.test", json!({}));
    let owner = cluster.map("shop/web", "acme.test", json!({"basePath": "/shop"}));
    let rival = cluster.map("blog/web", "acme.test", json!({"basePath": "/blog"}));
    assert_eq!(
        (cluster.reason(&rival), cluster.forwarder("acme.test/blog")),
        (Some(Reason::HostOwned), None)
    );
    assert!(!cluster.message(&rival).contains("shop"));
    assert_eq!(cluster.forwarder("blog.acme.test"), Some(rival.clone()));

    cluster.delete(&owner);
    assert_eq!(cluster.forwarder("acme.test/blog"), Some(rival));
}

#[test]
fn a_shared_host_is_divided_by_path_among_those_that_the_domain_lists() {
    let mut cluster = Cluster::default();
    cluster.own(
        "acme/main",
        "acme.test",
        json!({"projects": ["shop", "blog"], "shareHosts": true}),
    );
    cluster.own("outsider/main", "acme.test", json!({"shareHosts": true}));
    let shop = cluster.map("shop/web", "acme.test", json!({}));
    let blog = cluster.map("blog/web", "acme.test", json!({"basePath": "/blog"}));
    let same_path = cluster.map("blog/root", "acme.test", json!({}));
    let outbid = cluster.route(
        "blog/outbid",
        json!({}),
        json!({"hosts": ["acme.test"], "priority": 1}),
    );
    assert_eq!(
        (cluster.reason(&outbid), cluster.forwarder("acme.test")),
        (Some(Reason::Conflict), Some(shop.clone()))
    );
    let outsider = cluster.map("outsider/web", "acme.test", json!({"basePath": "/out"}));
    assert_eq!(cluster.forwarder("acme.test/blog"), Some(blog.clone()));
    assert_eq!(
        (cluster.reason(&same_path), cluster.reason(&outsider)),
        (Some(Reason::Conflict), Some(Reason::HostOwned))
    );

    cluster.own(
        "acme/main",
        "acme.test",
        json!({"projects": ["shop", "blog"]}),
    );
    assert_eq!(
        (cluster.reason(&blog), cluster.forwarder("acme.test/blog")),
        (Some(Reason::HostOwned), Some(shop))
    );
}

#[test]
fn a_wildcard_needs_the_domain_above_it_and_leaves_out_names_that_others_have_verified() {
    let mut cluster = Cluster::default();
    cluster.own("eve/main", "eve.acme.test", json!({}));
    let too_wide = cluster.map("eve/all", "*.acme.test", json!({}));
    assert_eq!(cluster.reason(&too_wide), Some(Reason::DomainNotVerified));

    cluster.own("acme/main", "acme.test", json!({}));
    cluster.apply(Kind::Domain, "bob/main", json!({"domain": "bob.acme.test"}));
    let wildcard = Some(cluster.map("acme/all", "*.acme.test", json!({})));
    let answers = [
        "bob.acme.test",
        "eve.acme.test",
        "a.b.acme.test",
        "acme.test",
    ]
    .map(|host| cluster.forwarder(host));
    assert_eq!(answers, [wildcard.clone(), None, None, None]);

    cluster.own("eve/main", "eve.acme.test", json!({"projects": ["acme"]}));
    assert_eq!(cluster.forwarder("eve.acme.test"), wildcard);
}

#[test]
fn a_unicode_name_and_its_punycode_are_one_host_and_a_lookalike_is_another() {
    let mut cluster = Cluster::default();
    cluster.own("shop/main", "Bücher.test", json!({"projects": ["blog"]}));
    cluster.own("shop/latin", "acme.test", json!({}));
    let unicode = cluster.map("shop/web", "BÜCHER.test", json!({}));
    let punycode = cluster.map(
        "blog/web",
        "xn--bcher-kva.test",
        json!({"basePath": "/blog"}),
    );
    let cyrillic = cluster.map("shop/lookalike", "\u{430}cme.test", json!({}));
    assert_eq!(cluster.forwarder("xn--bcher-kva.test"), Some(unicode));
    assert_eq!(cluster.reason(&punycode), Some(Reason::HostOwned));
    assert_eq!(cluster.reason(&cyrillic), Some(Reason::DomainNotVerified));
}

#[test]
fn a_held_credential_outlasts_a_typo_but_not_a_withdrawal() {
    let mut cluster = Cluster::trusting();
    super::tenancy::adopt(&mut cluster, "shop", "acme");
    for name in ["vendor", "other"] {
        let facts = crate::compiler::SecretFacts::of(&[("token".to_owned(), b"x".to_vec())].into());
        cluster
            .snapshot
            .secrets
            .insert(("acme".into(), name.into()), facts);
    }
    let share = |cluster: &mut Cluster, sharing: &str, secret: &str| {
        let auth = json!({"sharing": sharing, "use": {"hosts": sharing != "private"}, "ref": "bearer", "config": {"secretRef": {"name": secret, "key": "token"}}});
        cluster.apply(
            Kind::Upstream,
            "acme/api",
            json!({"endpoints": [{"url": "https://api.example"}], "auth": auth}),
        );
    };
    share(&mut cluster, "inherit", "vendor");
    cluster.apply(
        Kind::Route,
        "shop/api",
        json!({"upstream": "api", "hosts": ["a.test"], "match": {"http": {}}}),
    );
    let held = cluster.compiled.table.clone();
    for (sharing, secret, kept) in [
        ("inherit", "vendr", true),
        ("inherit", "other", false),
        ("private", "vendor", false),
    ] {
        share(&mut cluster, sharing, secret);
        let served = cluster
            .compiled
            .restrict(&held, &cluster.snapshot, &cluster.settings);
        let forward = served.virtual_hosts().values().next().unwrap().rules[0]
            .action
            .forward()
            .unwrap()
            .clone();
        assert_eq!(
            !forward.chain.plugins.is_empty(),
            kept,
            "{sharing} {secret}"
        );
    }
}
