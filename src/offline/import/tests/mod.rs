mod guards;
mod headers;
mod random;

use std::sync::Arc;

use serde_json::json;

use super::*;
use crate::model::Table;
use crate::offline::manifests::{Reader, compile_yaml};
use crate::offline::report::{explain, request};

const NGINX: &str = include_str!("../../../../tests/fixtures/import/nginx.yaml");
const TRAEFIK: &str = include_str!("../../../../tests/fixtures/import/traefik.yaml");

fn read(text: &str) -> Input {
    let mut input = Input::default();
    let mut reader = Reader::default();
    reader.source("f".into(), text.into(), false, &mut |document| {
        input.add(document, "default");
        Ok(())
    });
    reader.finish().unwrap();
    input
}

fn with_classes(classes: &[&str]) -> Settings {
    let mut settings = Settings::default();
    settings.ingress.classes = classes.iter().map(ToString::to_string).collect();
    settings
}

/// What is written must be accepted once it is read back.
fn import(text: &str) -> (Imported, Arc<Table>) {
    let imported = read(text).convert(&with_classes(&USUAL_CLASSES)).unwrap();
    let services = text
        .split("---\n")
        .filter(|document| document.contains("kind: Service\n"));
    let written = services.fold(to_yaml(&imported.objects).unwrap(), |all, service| {
        format!("{all}---\n{service}")
    });
    let compiled = compile_yaml(&written, &Settings::default()).unwrap();
    assert!(
        compiled
            .verdicts
            .values()
            .all(|verdict| verdict.refused.is_empty() && verdict.unresolved.is_empty()),
        "{:?}",
        compiled.verdicts
    );
    (imported, compiled.table)
}

/// The status or the target, then the plugins.
fn answer(table: &Table, method: &str, url: &str) -> String {
    let found = explain(table, &request(method, url, None).unwrap(), 443, &|_| true).unwrap();
    let first = found
        .status
        .map(|status| status.to_string())
        .or(found.target);
    first
        .into_iter()
        .chain(found.plugins.iter().map(|plugin| plugin.name.to_string()))
        .collect::<Vec<_>>()
        .join(" ")
}

fn reasons(imported: &Imported) -> Vec<(u32, &str)> {
    imported
        .findings
        .iter()
        .map(|finding| (finding.line, finding.reason.as_str()))
        .collect()
}

/// An open `/`, and `path` with some ingress-nginx annotations.
fn ingresses(path: &str, annotations: &[(&str, &str)]) -> String {
    let ingress = |name: &str, path: &str, annotations: Value| {
        let paths =
            json!([{"path": path, "backend": {"service": {"name": name, "port": {"number": 80}}}}]);
        let spec = json!({"rules": [{"host": "a.test", "http": {"paths": paths}}]});
        json!({"apiVersion": "networking.k8s.io/v1", "kind": "Ingress", "metadata": {"name": name, "annotations": annotations}, "spec": spec})
    };
    let annotations = annotations
        .iter()
        .map(|(name, value)| (format!("nginx.ingress.kubernetes.io/{name}"), *value));
    format!(
        "{}{}",
        ingress("open", "/", json!({})),
        ingress("app", path, annotations.collect())
    )
}

#[test]
fn ingresses_route_as_they_did() {
    let (imported, table) = import(NGINX);
    for (url, expected) in [
        ("http://shop.example.com/a", "308"),
        // Beside an expression, nginx never reaches an Exact `/`.
        ("https://shop.example.com/", "http://web.shop.svc:8080/"),
        ("https://shop.example.com/a", "http://web.shop.svc:8080/a"),
        (
            "https://shop.example.com/api/users",
            "http://api.shop.svc:3000/v2/users ip-allowlist forward-auth",
        ),
        (
            "https://shop.example.com/API/users",
            "http://api.shop.svc:3000/v2/users ip-allowlist forward-auth",
        ),
        ("https://shop.example.com/admin/x", "503"),
        (
            "http://pr-1.preview.example.com/a",
            "http://preview.shop.svc:9000/a basic-auth",
        ),
    ] {
        assert_eq!(answer(&table, "GET", url), expected, "{url}");
    }
    let spec = |name: &str| {
        &imported
            .objects
            .iter()
            .find(|object| object["metadata"]["name"] == name)
            .unwrap()["spec"]
    };
    assert_eq!(spec("admin")["enabled"], false);
    assert_eq!(
        spec("api")["rateLimit"],
        json!({"rate": 10, "window": "second", "burst": 50, "scope": "ip"})
    );
    assert_eq!(
        (&spec("api")["timeout"], &spec("api")["tls"]["secretName"]),
        (&json!("120s"), &json!("shop-tls"))
    );
    assert_eq!(
        reasons(&imported),
        [
            (22, "Differs"),
            (25, "LeftOut"),
            (55, "Disabled"),
            (61, "Closed"),
            (61, "Closed")
        ]
    );
}

#[test]
fn ingress_routes_route_as_they_did() {
    let (imported, table) = import(TRAEFIK);
    for (method, url, expected) in [
        ("GET", "http://www.blog.example.com/a", "308"),
        (
            "GET",
            "https://www.blog.example.com/a",
            "http://blog.blog.svc/a",
        ),
        (
            "POST",
            "https://blog.example.com/api/x",
            "http://api.blog.svc:8080/x ip-allowlist",
        ),
        (
            "PUT",
            "https://blog.example.com/api/x",
            "http://blog.blog.svc/api/x",
        ),
        ("GET", "https://blog.example.com/drafts/x", "503"),
        ("GET", "https://blog.example.com/stats", "503"),
        (
            "GET",
            "https://blog.example.com/beta",
            "http://blog.blog.svc/beta",
        ),
    ] {
        assert_eq!(answer(&table, method, url), expected, "{url}");
    }
    let expected = [
        (44, "Closed"),
        (45, "Disabled"),
        (47, "Closed"),
        (48, "Disabled"),
        (52, "Differs"),
    ];
    assert_eq!(reasons(&imported), expected);
}

#[test]
fn a_redirect_of_every_url_to_one_is_carried_over() {
    let object = |kind, spec| json!({"apiVersion": "traefik.io/v1alpha1", "kind": kind, "metadata": {"name": "a"}, "spec": spec});
    let redirect = json!({"redirectRegex": {"regex": "^(.*)$", "replacement": "https://b.test/help", "permanent": true}});
    let route = json!({"match": "Host(`a.test`)", "middlewares": [{"name": "a"}], "services": [{"name": "a", "port": 80}]});
    let (imported, table) = import(&format!(
        "{}{}",
        object("Middleware", redirect),
        object("IngressRoute", json!({"routes": [route]}))
    ));
    assert_eq!(
        (
            &*answer(&table, "GET", "https://a.test/x"),
            reasons(&imported)
        ),
        ("301", Vec::new())
    );
    assert!(
        to_yaml(&imported.objects)
            .unwrap()
            .contains("Location: https://b.test/help")
    );
}

#[test]
fn the_usual_rewrites_become_a_replaced_prefix() {
    for (path, target, expected) in [
        ("/app(/|$)(.*)", "/$2", "/x"),
        ("/app/(.*)", "/v1/$1", "/v1/x"),
        ("/app/?(.*)", "/$1", "/x"),
        ("^/app(/.*)$", "/v1$1", "/v1/x"),
    ] {
        let (imported, table) = import(&ingresses(path, &[("rewrite-target", target)]));
        assert_eq!(
            answer(&table, "GET", "http://a.test/app/x"),
            format!("http://app.default.svc{expected}")
        );
        assert_eq!(reasons(&imported), []);
    }
}

#[test]
fn a_guarded_path_is_closed_whatever_part_of_it_cannot_be_carried_over() {
    let office = ("whitelist-source-range", "192.0.2.0/24");
    for (path, annotations) in [
        ("/app", &[("auth-type", "digest"), ("auth-secret", "a")][..]),
        (
            "/app",
            &[("auth-type", "basic"), ("auth-secret", "other/a")],
        ),
        ("/app", &[("auth-url", "https://$arg_server/auth")]),
        ("/app", &[("auth-url", "not a URL")]),
        ("/app", &[("whitelist-source-range", "office")]),
        ("/app", &[("denylist-source-range", "strangers")]),
        (
            "/app",
            &[("configuration-snippet", "access_by_lua_file guard.lua;")],
        ),
        ("/app", &[office, ("backend-protocol", "FCGI")]),
        ("/app", &[office, ("rewrite-target", "no-slash")]),
        ("/app/(?!public)", &[office, ("use-regex", "true")]),
        ("/apps?/(?!public)", &[office, ("use-regex", "true")]),
        ("/(app|web)/(?!public)", &[office, ("use-regex", "true")]),
    ] {
        let (imported, table) = import(&ingresses(path, annotations));
        assert_eq!(
            answer(&table, "GET", "http://a.test/app/x"),
            "503",
            "{path} {annotations:?}"
        );
        assert!(reasons(&imported).contains(&(1, "Disabled")));
    }
}
