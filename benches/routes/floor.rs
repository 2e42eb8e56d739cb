//! What a change costs a bare proxy: no cluster, no guards, no redirects, and none of the routes that keep the engines alike.

use std::time::Instant;

use serde_json::{Map, Value, json};

use crate::certificates::{KeyPair, issue};
use crate::client::Ports;
use crate::harness::{Gateway, Request, eventually, free_address, scratch_dir};
use crate::measure::{Subject, median, milliseconds};
use crate::workload::{Route, Workload};
use crate::{System, peer};

/// From sending a config with the first `routes` routes and all certificates to the first right response.
pub async fn reload(
    system: System,
    workload: &mut Workload,
    routes: usize,
    changes: u32,
) -> Option<f64> {
    let ports = Ports {
        http: free_address(),
        https: free_address(),
    };
    let control = free_address();
    let secure = workload
        .hosts()
        .map(|routes| &routes[0])
        .filter(|route| route.is_secure);
    let pairs: Vec<_> = secure.map(|route| issue(&[&route.host])).collect();
    let admin = json!({"listen": control, "config": {"persist": false}});
    let (launch, method, path) = if system == System::Caddy {
        let file = scratch_dir("floor").join("caddy.json");
        std::fs::write(&file, json!({"admin": admin}).to_string()).unwrap();
        (
            Gateway::proxy_command("caddy")
                .args(["run", "--config"])
                .arg(file),
            "POST",
            "/load",
        )
    } else {
        let addresses = [
            ("web", ports.http),
            ("websecure", ports.https),
            ("traefik", control),
        ];
        let launch = Gateway::proxy_command("traefik")
            .args([
                "--global.checkNewVersion=false",
                "--global.sendAnonymousUsage=false",
                "--log.format=json",
            ])
            .args(
                addresses.map(|(name, address)| format!("--entryPoints.{name}.address={address}")),
            )
            .args([
                "--providers.rest.insecure",
                "--providers.providersThrottleDuration=0",
            ]);
        (
            launch.arg(peer::default_certificate_flag()),
            "PUT",
            "/api/providers/rest",
        )
    };
    let proxy = launch.start();
    let subject = Subject {
        ports,
        processes: vec![&proxy],
    };
    let mut routes: Vec<_> = workload.routes[..routes].to_vec();
    let mut times = Vec::new();
    for _ in 0..=changes {
        routes[0] = workload.next_change();
        routes
            .iter_mut()
            .for_each(|route| route.is_rewritten = false);
        let config = match system {
            System::Caddy => json!({"admin": admin, "apps": caddy(ports, &routes, &pairs)}),
            _ => traefik(&routes, &pairs),
        };
        let load = Request::new(control, &control.to_string(), path)
            .method(method)
            .json(&config);
        subject.until_idle().await;
        let start = Instant::now();
        let is_taken = async || {
            load.try_send()
                .await
                .is_ok_and(|response| response.status == 200)
        };
        eventually("the proxy to take its config", is_taken).await;
        subject.until_served(&routes[0]).await;
        times.push(milliseconds(start));
    }
    median(times.split_off(1))
}

fn members(route: &Route) -> Vec<String> {
    let pods = if route.has_pods {
        route.pods(0)
    } else {
        vec![[127, 0, 0, 1].into()]
    };
    pods.iter()
        .map(|pod| format!("{pod}:{}", route.port))
        .collect()
}

/// Routers under their hosts, which load faster than a flat list.
fn traefik(routes: &[Route], pairs: &[KeyPair]) -> Value {
    let mut routers = Map::new();
    let mut services = Map::new();
    let mut root = json!({"entryPoints": ["web"], "rule": "PathPrefix(`/`)"});
    if routes[0].is_secure {
        root["entryPoints"] = json!(["websecure"]);
        root["tls"] = json!({});
    }
    routers.insert("root".into(), root);
    for route @ Route {
        name, host, prefix, ..
    } in routes
    {
        routers.insert(
            host.clone(),
            json!({"parentRefs": ["root"], "rule": format!("Host(`{host}`)")}),
        );
        let rule = format!("PathPrefix(`{prefix}`)");
        routers.insert(
            name.clone(),
            json!({"parentRefs": [host], "rule": rule, "service": name}),
        );
        let servers = members(route)
            .into_iter()
            .map(|member| json!({"url": format!("http://{member}")}));
        services.insert(
            name.clone(),
            json!({"loadBalancer": {"servers": Vec::from_iter(servers)}}),
        );
    }
    let certificates = pairs
        .iter()
        .map(|pair| json!({"certFile": pair.certificate, "keyFile": pair.key}));
    json!({"http": {"routers": routers, "services": services}, "tls": {"certificates": Vec::from_iter(certificates)}})
}

fn caddy(ports: Ports, routes: &[Route], pairs: &[KeyPair]) -> Value {
    let routes = routes.iter().map(|route| {
        let upstreams = Vec::from_iter(
            members(route)
                .into_iter()
                .map(|member| json!({"dial": member})),
        );
        let when = json!({"host": [route.host], "path": [format!("{}/*", route.prefix)]});
        json!({"match": [when], "handle": [{"handler": "reverse_proxy", "upstreams": upstreams}]})
    });
    let server = json!({
        "listen": [ports.http, ports.https],
        "protocols": ["h1", "h2"],
        "automatic_https": {"disable": true},
        "tls_connection_policies": [{}],
        "routes": Vec::from_iter(routes),
    });
    let pairs = Vec::from_iter(
        pairs
            .iter()
            .map(|pair| json!({"certificate": pair.certificate, "key": pair.key})),
    );
    json!({
        "http": {"http_port": ports.http.port(), "https_port": ports.https.port(), "servers": {"floor": server}},
        "tls": {"certificates": {"load_pem": pairs}, "disable_ocsp_stapling": true},
    })
}
