//! Whatever other projects' objects say, reading them ends in a verdict and never in a panic.

use fastrand::Rng;

use super::guards::{ingress, object, served, served_by};
use super::*;
use crate::compiler::translate::known_annotations;

const SERVICE: &str = "traefik.ingress.kubernetes.io/service.";
const MIDDLEWARES: &str = "traefik.ingress.kubernetes.io/router.middlewares";

const TEXTS: [&str; 30] = [
    "",
    "true",
    "false",
    "on",
    "0",
    "-1",
    "18446744073709551615",
    "18446744073709551615s 1000000000ns",
    "99999999999g",
    "/",
    "//",
    "/a/",
    "/é",
    "é",
    "$",
    "/$é${",
    "/$1$2",
    "^/(a|é)?{",
    "/{a:{é}",
    "(",
    "https://a.test/$request_uri",
    "https",
    "a.test, *.é.test",
    "192.0.2.0/24",
    "a/b/c",
    "@",
    "default-a@kubernetescrd",
    "add_header 'é",
    "more_set_input_headers ':' 'A: b';",
    "cookie",
];

const SERVICE_OPTIONS: [&str; 12] = [
    "sticky",
    "sticky.cookie",
    "sticky.cookie.name",
    "sticky.cookie.maxage",
    "sticky.cookie.name.more",
    "serversscheme",
    "serverstransport",
    "passhostheader",
    "middlewares",
    "name",
    "port",
    "kind",
];

fn text(random: &mut Rng) -> &'static str {
    random.choice(TEXTS).unwrap()
}

fn any_value(random: &mut Rng) -> Value {
    match random.u8(..10) {
        0 => Value::Null,
        1 => random.bool().into(),
        2 => random
            .choice([
                json!(0),
                json!(-1),
                json!(u64::MAX),
                json!(i64::MIN),
                json!(0.5),
            ])
            .unwrap(),
        3 => json!([]),
        4 => json!([any_value(random), any_value(random)]),
        5 => json!({text(random): any_value(random)}),
        _ => text(random).into(),
    }
}

/// Replaces one part of `value`, mostly a leaf.
fn damage(value: &mut Value, random: &mut Rng) {
    let parts: Vec<&mut Value> = match value {
        Value::Array(items) => items.iter_mut().collect(),
        Value::Object(fields) => fields.values_mut().collect(),
        _ => Vec::new(),
    };
    let goes_deeper = random.u8(..8) > 0;
    match random.choice(parts) {
        Some(part) if goes_deeper => damage(part, random),
        _ => *value = any_value(random),
    }
}

fn middleware(random: &mut Rng) -> Value {
    let all = [
        json!({"stripPrefix": {"prefixes": [text(random), "/a/b"]}}),
        json!({"addPrefix": {"prefix": text(random)}}),
        json!({"replacePath": {"path": text(random)}}),
        json!({"replacePathRegex": {"regex": text(random), "replacement": text(random)}}),
        json!({"redirectRegex": {"regex": "^https://a.test/(.*)", "replacement": text(random)}}),
        json!({"redirectScheme": {"scheme": "https"}}),
        json!({"ipAllowList": {"sourceRange": [text(random)]}}),
        json!({"basicAuth": {"secret": "a", "headerField": "X-User", "removeHeader": true}}),
        json!({"forwardAuth": {"address": "https://sso.test", "authResponseHeaders": ["X-User"]}}),
        json!({"rateLimit": {"average": u64::MAX, "period": text(random), "burst": 1}}),
        json!({"headers": {"customRequestHeaders": {"X-User": text(random), "Host": text(random)}, "stsSeconds": 1}}),
        json!({"headers": {"accessControlAllowOriginList": ["*"], "accessControlMaxAge": 1}}),
        json!({"buffering": {"maxRequestBodyBytes": 1}}),
        json!({"chain": {"middlewares": [{"name": "b"}, {"name": "c"}]}}),
    ];
    random.choice(all).unwrap()
}

fn traefiks(kind: &str, name: &str, spec: Value) -> Value {
    object("traefik.io/v1alpha1", kind, name, &[], spec)
}

fn ingress_objects(random: &mut Rng, names: &[String]) -> Vec<Value> {
    let mut annotations = vec![(
        MIDDLEWARES,
        "default-a@kubernetescrd,default-b@kubernetescrd",
    )];
    annotations.extend((0..6).map(|_| (random.choice(names).unwrap().as_str(), text(random))));
    let options: Vec<_> = (0..3)
        .map(|_| format!("{SERVICE}{}", random.choice(SERVICE_OPTIONS).unwrap()))
        .collect();
    let options: Vec<_> = options
        .iter()
        .map(|name| (name.as_str(), text(random)))
        .collect();
    let mirror = json!({"name": "app", "port": 80, "percent": u64::MAX});
    let route = json!({
        "match": format!("Host(`a.test`) && !Path(`{}`) && PathPrefix(`{}`)", text(random), text(random)),
        "middlewares": [{"name": "c"}],
        "services": [{"name": "a", "kind": "TraefikService", "weight": 2}, {"name": "app", "port": 80}],
    });
    vec![
        ingress("app", &format!("a.test/{}", text(random)), &annotations),
        object(
            "v1",
            "Service",
            "app",
            &options,
            json!({"ports": [{"port": 80}]}),
        ),
        traefiks("Middleware", "a", middleware(random)),
        traefiks("Middleware", "b", middleware(random)),
        traefiks("Middleware", "c", middleware(random)),
        traefiks(
            "TLSOption",
            "a",
            json!({"clientAuth": {"secretNames": ["a"]}}),
        ),
        traefiks(
            "ServersTransport",
            "a",
            json!({"serverName": "a", "rootCAs": [{"secret": "a"}]}),
        ),
        traefiks(
            "TraefikService",
            "a",
            json!({"mirroring": {"name": "app", "port": 80, "mirrors": [mirror, mirror]}}),
        ),
        traefiks("IngressRoute", "a", json!({"routes": [route]})),
    ]
}

fn gateway_objects() -> Vec<Value> {
    let of_kind =
        |kind: &str, spec: Value| object("gateway.networking.k8s.io/v1", kind, "a", &[], spec);
    let tls = json!({"certificateRefs": [{"name": "a"}]});
    let listener =
        json!({"name": "a", "port": 443, "protocol": "HTTPS", "hostname": "*.a.test", "tls": tls});
    let backend = json!({"name": "app", "port": 80, "weight": 1});
    let rewrite = json!({"hostname": "b.test", "path": {"type": "ReplacePrefixMatch", "replacePrefixMatch": "/b"}});
    let mirror = json!({"backendRef": backend, "fraction": {"numerator": 1, "denominator": 2}});
    let rule = json!({
        "matches": [{"path": {"type": "PathPrefix", "value": "/a"}, "headers": [{"name": "a", "value": "b"}]}],
        "filters": [{"type": "URLRewrite", "urlRewrite": rewrite}, {"type": "RequestMirror", "requestMirror": mirror}],
        "timeouts": {"request": "1s"},
        "backendRefs": [backend, backend],
    });
    let call =
        json!({"matches": [{"method": {"service": "a", "method": "b"}}], "backendRefs": [backend]});
    let target = json!({"group": "", "kind": "Service", "name": "app", "sectionName": "a"});
    let validation = json!({"hostname": "a.test", "wellKnownCACertificates": "System"});
    vec![
        of_kind(
            "Gateway",
            json!({"gatewayClassName": "pointsman-caddy", "listeners": [listener]}),
        ),
        of_kind(
            "HTTPRoute",
            json!({"parentRefs": [{"name": "a"}], "hostnames": ["x.a.test"], "rules": [rule]}),
        ),
        of_kind(
            "GRPCRoute",
            json!({"parentRefs": [{"name": "a"}], "hostnames": ["y.a.test"], "rules": [call]}),
        ),
        of_kind(
            "BackendTLSPolicy",
            json!({"targetRefs": [target], "validation": validation}),
        ),
    ]
}

#[test]
fn random_annotations_and_middlewares_are_imported_and_served_without_a_panic() {
    let names = known_annotations();
    let mut random = Rng::with_seed(24);
    let mut served_rounds = 0;
    for _ in 0..200 {
        let mut objects = ingress_objects(&mut random, &names);
        for _ in 0..random.usize(..4) {
            let at = random.usize(..objects.len());
            damage(&mut objects[at]["spec"], &mut random);
        }
        let text: String = objects.iter().map(Value::to_string).collect();
        to_yaml(
            &read(&text)
                .convert(&with_classes(&USUAL_CLASSES))
                .unwrap()
                .objects,
        )
        .unwrap();
        objects.push(ingress("other", "b.test/", &[]));
        let table = served(&objects, random.choice(USUAL_CLASSES).unwrap());
        assert_eq!(served_by(&table, "b.test/"), "other", "{text}");
        served_rounds += usize::from(table.routes().any(|(key, _)| &*key.name == "app"));
    }
    assert!(
        served_rounds > 100,
        "most of the Ingresses must get as far as the translator"
    );
}

#[test]
fn damaged_objects_of_gateway_api_are_judged_without_a_panic() {
    let mut random = Rng::with_seed(24);
    for _ in 0..200 {
        let mut objects = gateway_objects();
        let at = random.usize(..objects.len());
        damage(&mut objects[at]["spec"], &mut random);
        objects.push(ingress("other", "b.test/", &[]));
        assert_eq!(served_by(&served(&objects, "nginx"), "b.test/"), "other");
    }
}

#[test]
fn a_service_may_have_both_of_traefiks_annotations_for_stickiness() {
    let names =
        ["sticky", "sticky.cookie", "sticky.cookie.name"].map(|name| format!("{SERVICE}{name}"));
    let options = [
        (&*names[0], "true"),
        (&*names[1], "true"),
        (&*names[2], "pod"),
    ];
    let objects = [
        object(
            "v1",
            "Service",
            "app",
            &options,
            json!({"ports": [{"port": 80}]}),
        ),
        ingress(
            "app",
            "a.test/",
            &[("traefik.ingress.kubernetes.io/router.priority", "1")],
        ),
    ];
    assert_eq!(served_by(&served(&objects, "traefik"), "a.test/"), "app");
    let (imported, _) = import(&objects.iter().map(Value::to_string).collect::<String>());
    let route = imported
        .objects
        .iter()
        .find(|object| object["kind"] == "Route")
        .unwrap();
    assert_eq!(route["spec"]["affinity"], json!({"cookie": "pod"}));
}

#[test]
fn a_period_too_long_for_any_clock_closes_its_path() {
    let limit = json!({"rateLimit": {"average": 1, "period": "18446744073709551615s1000ms"}});
    let objects = [
        traefiks("Middleware", "a", limit),
        ingress(
            "app",
            "a.test/",
            &[(MIDDLEWARES, "default-a@kubernetescrd")],
        ),
    ];
    assert_eq!(served_by(&served(&objects, "traefik"), "a.test/"), "503");
}

#[test]
fn middlewares_cannot_multiply_a_path_without_bound() {
    let mut objects = Vec::new();
    let mut references = Vec::new();
    for number in 1..=20 {
        let prefixes: Vec<_> = (0..8)
            .rev()
            .map(|more| "/".repeat(8 * number + more))
            .collect();
        objects.push(traefiks(
            "Middleware",
            &format!("m{number}"),
            json!({"stripPrefix": {"prefixes": prefixes}}),
        ));
        references.push(format!("default-m{number}@kubernetescrd"));
    }
    objects.push(ingress(
        "app",
        "a.test/",
        &[(MIDDLEWARES, &references.join(","))],
    ));
    assert_eq!(served_by(&served(&objects, "traefik"), "a.test/"), "503");
}
