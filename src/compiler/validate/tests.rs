use serde_json::{Value, json};

use super::*;

/// Each fault as `field: message`.
fn faults(kind: Kind, spec: Value) -> Vec<String> {
    let found = validate(&ObjectKey::new(kind, "ns", "name"), &spec)
        .err()
        .unwrap_or_default();
    found.iter().map(ToString::to_string).collect()
}

fn assert_one_fault(kind: Kind, spec: Value, field: &str, words: &str) {
    let found = faults(kind, spec.clone());
    assert!(
        found.len() == 1 && found[0].starts_with(&format!("{field}: ")) && found[0].contains(words),
        "{spec}: {found:?}"
    );
}

fn route_of(kind: Kind, spec: Value) -> CheckedRoute {
    match validate(&ObjectKey::new(kind, "ns", "name"), &spec) {
        Ok(Checked::Route(route)) => route,
        other => panic!("{spec}: {other:?}"),
    }
}

fn backend(prefix: &str, upstream: &str) -> Value {
    json!({"pathPrefix": prefix, "upstream": upstream})
}

fn mapping(domain: &str) -> Value {
    json!({"domain": domain, "service": "web", "internalPort": 80})
}

#[test]
fn a_backend_prefix_in_the_one_form_is_taken_after_trimming() {
    let longest = format!("/{}", "a".repeat(253));
    for (written, prefix) in [
        ("/api/*", "/api"),
        ("/api/v1/*", "/api/v1"),
        ("/auth/callback/*", "/auth/callback"),
        (" /api/*\t", "/api"),
        (&format!("{longest}/*"), &longest),
    ] {
        let checked = route_of(
            Kind::EnvironmentBackend,
            backend(written, "https://api.example.com"),
        );
        assert_eq!(checked.route.matcher.path.prefix.as_str(), prefix);
    }
}

#[test]
fn any_other_backend_prefix_is_refused_and_never_rewritten() {
    for (written, words) in [
        ("", "/api/*"),
        ("/", "/api/*"),
        ("/*", "at least one segment"),
        ("api/*", "write /api/*"),
        ("/api/", "does not end in /*"),
        ("/api", "does not end in /*"),
        ("/api/**", "does not end in /*"),
        ("/api?x=1", "query"),
        ("/api/#fragment", "fragment"),
        ("/../api/*", ".."),
        ("/a..b/*", ".."),
        ("/api//*", "empty segment"),
        ("//api/*", "empty"),
        ("/a/*/b/*", "'*'"),
        (&format!("/{}/*", "a".repeat(254)), "256"),
        (&format!("{}/*", "/a".repeat(17)), "16 segments"),
    ] {
        assert_one_fault(
            Kind::EnvironmentBackend,
            backend(written, "https://api.example.com"),
            "spec.pathPrefix",
            words,
        );
    }
}

#[test]
fn a_backend_url_keeps_its_meaning() {
    for (written, expected) in [
        (
            "https://api.example.com",
            (true, "api.example.com", 443, ""),
        ),
        ("http://localhost:8080", (false, "localhost", 8080, "")),
        (
            "https://auth.internal.example.com/base",
            (true, "auth.internal.example.com", 443, "/base"),
        ),
        (" http://b:8080/v1/ ", (false, "b", 8080, "/v1")),
        (
            "https://[2001:DB8::1]/a%20b/é",
            (true, "[2001:db8::1]", 443, "/a%20b/%C3%A9"),
        ),
    ] {
        let endpoint = route_of(Kind::EnvironmentBackend, backend("/api/*", written))
            .endpoint
            .unwrap();
        let Dial::Url(url) = endpoint.dial else {
            panic!("{written}")
        };
        assert_eq!((url.tls, &*url.host, url.port, url.base.as_str()), expected);
    }
}

#[test]
fn a_bad_backend_url_is_refused_without_repeating_a_credential() {
    for (written, words) in [
        ("api.example.com", "https://"),
        ("ftp://api.example.com", "https://"),
        ("https://user:hunter2@example.com", "credentials"),
        ("ftp://user:hunter2@example.com", "credentials"),
        ("https://api.example.com?debug=hunter2", "query"),
        ("https://api.example.com?debug=1", "query"),
        ("https://api.example.com#frag", "fragment"),
        ("https://", "not a URL"),
        ("https:///path", "not a URL"),
        ("https://a.example:0", "port 0"),
        ("https://a.example:70000", "not a URL"),
        ("https://{env.HOME}", "host"),
        ("https://a.example/x/../y", ".."),
        ("https://a.example/%2e%2e", ".."),
        ("https://a.example/%zz", "%25"),
    ] {
        assert_one_fault(
            Kind::EnvironmentBackend,
            backend("/api/*", written),
            "spec.upstream",
            words,
        );
        assert!(
            !faults(Kind::EnvironmentBackend, backend("/api/*", written))[0].contains("hunter2")
        );
    }
}

#[test]
fn a_domain_is_taken_as_typed_or_refused_with_the_fix() {
    for (written, host) in [
        ("Example.test ", "example.test"),
        ("a.test.", "a.test"),
        ("Bücher.test", "xn--bcher-kva.test"),
    ] {
        assert_eq!(
            route_of(Kind::ServiceDomainMapping, mapping(written))
                .route
                .hosts[0]
                .as_str(),
            host
        );
    }
    for (written, words) in [
        ("https://example.test/", "such as example.test"),
        ("example.test:8080", "such as example.test"),
        ("", "is empty"),
        (" . ", "is empty"),
        ("*.example.test", "subdomain"),
        ("a..test", "labels"),
        ("a`b.test", "labels"),
        ("192.0.2.1", "IP address"),
    ] {
        assert_one_fault(
            Kind::ServiceDomainMapping,
            mapping(written),
            "spec.domain",
            words,
        );
    }
}

#[test]
fn all_the_faults_of_a_spec_are_found_at_once() {
    let spec = json!({
        "domain": "a.test", "basePath": "v1", "service": "Web", "internalPort": 65536, "internalPath": "api", "timeout": "soon",
        "protocolConfig": {"httpEnabled": false, "httpsEnabled": false},
        "headers": {"request": {"set": {"Host": "x", "X-A": "a\r\nb"}, "remove": ["X-*"]}},
    });
    let mut fields: Vec<_> = faults(Kind::ServiceDomainMapping, spec)
        .iter()
        .map(|fault| fault.split(':').next().unwrap().to_owned())
        .collect();
    fields.sort();
    let expected = [
        "basePath",
        "headers.request.remove[0]",
        "headers.request.set.Host",
        "headers.request.set.X-A",
        "internalPath",
        "internalPort",
        "protocolConfig",
        "service",
        "timeout",
    ];
    assert_eq!(fields, expected.map(|field| format!("spec.{field}")));
}

#[test]
fn a_field_that_would_have_no_effect_is_refused() {
    let egress = json!({"upstream": "a", "match": {"http": {}}, "cors": {}});
    assert_one_fault(Kind::Route, egress, "spec.cors", "egress");
    let mut shared = mapping("a.test");
    shared["rateLimit"] = json!({"rate": 1, "sharing": "enforce"});
    assert_one_fault(
        Kind::ServiceDomainMapping,
        shared,
        "spec.rateLimit.sharing",
        "no effect",
    );
    assert_one_fault(
        Kind::Route,
        json!({"upstream": "a", "hosts": [], "match": {"http": {}}}),
        "spec.hosts",
        "egress",
    );
}

#[test]
fn endpoints_that_one_engine_could_not_balance_are_refused() {
    let upstream =
        |first: &str, second: &str| json!({"endpoints": [{"url": first}, {"url": second}]});
    assert_one_fault(
        Kind::Upstream,
        upstream("https://a.test/x", "https://b.test/y"),
        "spec.endpoints",
        "different paths",
    );
    assert_one_fault(
        Kind::Upstream,
        upstream("https://a.test:81", "http://b.test:81"),
        "spec.endpoints",
        "port 81",
    );
    assert_one_fault(
        Kind::Upstream,
        json!({"endpoints": [{"url": "http://a.test", "weight": 0}]}),
        "spec.endpoints",
        "weight 0",
    );
    assert_eq!(
        faults(
            Kind::Upstream,
            upstream("https://a.test/x", "http://b.test/x/")
        ),
        [""; 0]
    );
}

#[test]
fn no_text_in_any_field_panics() {
    let texts = [
        "",
        " ",
        "/",
        "%",
        "/%f",
        "é",
        "/é%é",
        "\0",
        "*",
        "*.",
        ".",
        "://",
        "http://[",
        "xn--",
        "1h1",
        "ms",
        &"9".repeat(30),
    ];
    for text in texts {
        let changes = json!({"set": {text: text}, "remove": [text]});
        let cors = json!({"allowedOrigins": [text], "allowedMethods": [text]});
        let route = json!({
            "upstream": text, "hosts": [text], "replacePrefix": text, "timeout": text, "cors": cors, "tags": [text],
            "headers": {"request": changes}, "plugins": {"items": [{"ref": text}]},
            "match": {"http": {"pathPrefix": text, "methods": [text], "queryAllowlist": [text]}},
        });
        let upstream = json!({"alias": text, "endpoints": [{"url": text}], "healthCheck": {"path": text, "interval": text}});
        for (kind, spec) in [
            (Kind::Route, route),
            (Kind::Upstream, upstream),
            (Kind::EnvironmentBackend, backend(text, text)),
        ] {
            assert!(!faults(kind, spec).is_empty(), "{kind} {text:?}");
        }
    }
}

#[test]
fn the_crds_refuse_exactly_the_headers_that_are_managed() {
    let names = crate::model::MANAGED_HEADERS.join("|").to_lowercase();
    assert!(
        crate::api::crds_yaml()
            .unwrap()
            .contains(&format!("(?i:{names}|x-pointsman-.*)"))
    );
}

#[test]
fn faults_of_shape_and_of_value_are_found_together_and_each_once() {
    let spec = json!({"domain": "https://a.test", "servce": "web", "internalPort": "80", "plugins": ["auth"], "tls": {}});
    let mut fields: Vec<_> = faults(Kind::ServiceDomainMapping, spec)
        .iter()
        .map(|fault| fault.split(':').next().unwrap().to_owned())
        .collect();
    fields.sort();
    assert_eq!(
        fields,
        [
            "spec.domain",
            "spec.internalPort",
            "spec.plugins",
            "spec.servce",
            "spec.tls.secretName"
        ]
    );
}

#[test]
fn a_mistyped_field_brings_no_fault_to_the_fields_that_depend_on_it() {
    let route = |hosts: &str| json!({"upstream": "a", hosts: "a.test", "tls": {"secretName": "a"}, "match": {"http": {}}});
    assert_one_fault(Kind::Route, route("hosts"), "spec.hosts", "write a list");
    assert_one_fault(
        Kind::Route,
        route("host"),
        "spec.host",
        "did you mean \"hosts\"",
    );
    let endpoint = json!({"endpoints": [{"service": "web", "prot": 80}]});
    assert_one_fault(
        Kind::Upstream,
        endpoint,
        "spec.endpoints[0].prot",
        "did you mean \"port\"",
    );
}

#[test]
fn text_in_the_wrong_place_is_not_repeated() {
    let spec =
        json!({"auth": "hunter2", "headers": {"request": {"set": ["Authorization: hunter2"]}}});
    let found = faults(Kind::Upstream, spec);
    assert!(
        found.len() == 2 && !found.concat().contains("hunter2"),
        "{found:?}"
    );
}

#[test]
fn a_config_too_deep_for_agents_to_read_is_refused() {
    let bound = |levels| {
        let config = (0..levels).fold(json!(1), |inner, _| json!({"a": inner}));
        json!({"upstream": "a", "match": {"http": {}}, "plugins": {"items": [{"ref": "custom", "config": config}]}})
    };
    assert_eq!(faults(Kind::Route, bound(32)), [""; 0]);
    assert_one_fault(
        Kind::Route,
        bound(33),
        "spec.plugins.items[0].config",
        "more than 32 deep",
    );
}
