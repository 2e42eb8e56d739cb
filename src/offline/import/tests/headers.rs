//! A guard sees the request headers that it saw in the original controller.

use super::guards::{ingress, object, served, served_by};
use super::*;

/// An Ingress that names these Middlewares, in order.
fn behind(middlewares: &[Value]) -> Vec<Value> {
    let names: Vec<_> = (0..middlewares.len())
        .map(|at| format!("default-m{at}@kubernetescrd"))
        .collect();
    let annotation = (
        "traefik.ingress.kubernetes.io/router.middlewares",
        &*names.join(","),
    );
    let mut objects = vec![ingress("app", "a.test/", &[annotation])];
    for (at, spec) in middlewares.iter().enumerate() {
        objects.push(object(
            "traefik.io/v1alpha1",
            "Middleware",
            &format!("m{at}"),
            &[],
            spec.clone(),
        ));
    }
    objects
}

fn route_of(objects: &[Value]) -> Value {
    let (imported, _) = import(&objects.iter().map(Value::to_string).collect::<String>());
    imported
        .objects
        .iter()
        .find(|object| object["kind"] == "Route")
        .unwrap()["spec"]
        .clone()
}

fn sets(name: &str, value: &str) -> Value {
    json!({"headers": {"customRequestHeaders": {name: value}}})
}

fn asks() -> Value {
    json!({"forwardAuth": {"address": "https://sso.test", "authResponseHeaders": ["X-User"]}})
}

#[test]
fn an_auth_service_gets_the_changes_before_it_and_not_those_after() {
    let route = route_of(&behind(&[
        sets("X-User", ""),
        sets("X-Team", "a"),
        asks(),
        sets("X-Late", "b"),
        asks(),
    ]));
    let guards = &route["plugins"]["items"];
    assert_eq!(
        guards[0]["config"]["setHeaders"],
        json!({"X-User": "", "X-Team": "a"})
    );
    assert_eq!(
        guards[1]["config"]["setHeaders"],
        json!({"X-Team": "a", "X-Late": "b"})
    );
}

#[test]
fn a_change_after_a_guard_wins_over_the_guards_own() {
    let route = route_of(&behind(&[asks(), sets("x-user", "guest")]));
    assert_eq!(
        route["plugins"]["items"][0]["config"]["responseHeaders"],
        json!([])
    );
    assert_eq!(
        route["headers"]["request"]["set"],
        json!({"x-user": "guest"})
    );
}

#[test]
fn a_path_closes_if_its_guard_cannot_be_shown_what_it_saw() {
    for middlewares in [
        vec![sets("Host", "b.test"), asks()],
        vec![sets("X-Forwarded-Uri", "/other"), asks()],
        vec![json!({"addPrefix": {"prefix": "/other"}}), asks()],
        vec![
            sets("Authorization", ""),
            json!({"basicAuth": {"secret": "staff"}}),
        ],
        vec![asks(), asks(), sets("X-User", "")],
    ] {
        assert_eq!(
            served_by(&served(&behind(&middlewares), "traefik"), "a.test/"),
            "503",
            "{middlewares:?}"
        );
    }
}

#[test]
fn of_nginxs_snippets_only_those_for_the_input_reach_the_auth_service() {
    let snippet = "more_clear_input_headers X-Role; proxy_set_header X-Team a;";
    let annotations = [
        ("nginx.ingress.kubernetes.io/auth-url", "https://sso.test"),
        ("nginx.ingress.kubernetes.io/configuration-snippet", snippet),
    ];
    let route = route_of(&[ingress("app", "a.test/", &annotations)]);
    assert_eq!(
        route["plugins"]["items"][0]["config"]["setHeaders"],
        json!({"X-Role": ""})
    );
}

#[test]
fn a_header_that_cannot_be_set_is_not_left_to_the_client() {
    let route = route_of(&behind(&[sets("X-User", &"a".repeat(5000))]));
    assert_eq!(
        route["headers"]["request"],
        json!({"remove": ["X-Forwarded-Scheme", "X-Scheme", "X-User"]})
    );
}
