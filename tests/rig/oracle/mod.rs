//! The backend as the oracle: an exchange through a gateway must look, from both ends, as it does with none between.
//! ORACLE_EXCHANGES sets how many each engine gets, and ORACLE_SEED which.

mod allowed;
mod players;
mod script;
mod wire;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{StreamExt, stream};

use crate::harness::*;
use crate::parity::{dice::Dice, setting};
use allowed::Way;
use players::Seen;

const AT_ONCE: usize = 8;
const PATIENCE: Duration = Duration::from_secs(30);

/// Each thing that one end can see, by name.
type Facts = BTreeMap<String, Vec<String>>;

fn facts(seen: &Seen) -> Facts {
    let mut facts = Facts::new();
    let hints = seen.early_hints.iter().map(|hint| ("hint", hint));
    for (side, message) in [("request", &seen.request), ("response", &seen.response)]
        .into_iter()
        .chain(hints)
    {
        let body = message.pieces.concat();
        let sum = hex::encode(ring::digest::digest(&ring::digest::SHA256, &body));
        let headers = message
            .headers
            .iter()
            .map(|(name, value)| (name.to_lowercase(), value.clone()));
        let trailers = message.trailers.iter().map(|(name, value)| {
            (
                "trailers".into(),
                format!("{}: {value}", name.to_lowercase()),
            )
        });
        let rest = [
            ("line".into(), message.start.clone()),
            ("body".into(), format!("{} bytes, {sum:.16}", body.len())),
        ];
        for (name, value) in headers.chain(trailers).chain(rest) {
            facts
                .entry(format!("{side} {name}"))
                .or_default()
                .push(value);
        }
    }
    facts
}

/// On the host `everything`. Each field is set so that it has nothing to change, but for the cookie and `Vary`.
async fn serve_with_every_field(ns: &Namespace, backend: &players::Backend) -> Backend {
    let port = backend.address.port();
    let host = ns.host("everything");
    let shadow = Backend::start("shadow");
    ns.secret("ca", &[("ca.crt", &Authority::trusted().pem())])
        .await;
    ns.put(
        "Plugin",
        "idle",
        json!({"type": "transform", "source": "fn on_response(response, config) {}"}),
    )
    .await;
    ns.put(
        "Upstream",
        "shadow",
        json!({"endpoints": [{"url": shadow.url}]}),
    )
    .await;
    ns.put(
        "Upstream",
        "blue",
        json!({"endpoints": [{"service": "web", "port": port}]}),
    )
    .await;
    ns.put(
        "Upstream",
        "green",
        json!({"endpoints": [{"url": format!("http://localhost:{port}")}], "host": host}),
    )
    .await;
    let url = format!("https://{}", backend.tls_address);
    let tls = json!({"caSecret": "ca", "serverName": players::TLS_NAME});
    ns.put(
        "Upstream",
        "secure",
        json!({"endpoints": [{"url": url}], "host": host, "tls": tls}),
    )
    .await;
    let mut spec = json!({
        "hosts": [host], "protocolConfig": {"autoRedirectToHttps": false},
        "tls": {"clientCA": {"secretName": "ca", "optional": true}},
        "match": {"http": {"pathRegex": "/(.*)", "headers": [{"name": script::ID, "regex": ".+"}]}}, "replacePath": "/$1",
        "split": [{"upstream": "blue"}, {"upstream": "green"}, {"upstream": "secure"}],
        "mirror": [{"upstream": "shadow"}],
        "retry": {"attempts": 1, "onStatus": [598]}, "maxRequestBody": "1Gi", "rewriteResponses": true,
        "compress": true, "affinity": {"cookie": allowed::AFFINITY_COOKIE},
        "plugins": {"items": [{"ref": "idle"}, {"ref": "ip-allowlist", "config": {"deny": ["192.0.2.1"]}}]},
    });
    ns.put("Route", "everything", spec.clone()).await;
    // It takes the scripts that have this parameter.
    spec["match"]["http"]["query"] = json!([{"name": "a", "value": "1"}]);
    ns.put("Route", "by-query", spec).await;
    tokio::join!(
        ns.programmed("route/everything"),
        ns.programmed("route/by-query")
    );
    shadow
}

#[tokio::test]
async fn both_ends_see_what_they_would_with_no_gateway_between() {
    let exchanges = setting("ORACLE_EXCHANGES", 400);
    let seed = setting("ORACLE_SEED", 1);
    // Its own, since others' changes would make Caddy reload.
    let stack = Stack::builder().start().await;
    let ns = stack.namespace().await;
    let backend = players::Backend::start().await;
    ns.service("web", backend.address.port()).await;
    let guard = json!([{"ref": "ip-allowlist", "config": {"cidrs": ["127.0.0.0/8"]}}]);
    for (name, plugins) in [("plain", json!([])), ("guarded", guard)] {
        let spec = json!({
            "domain": ns.host(name), "service": "web", "internalPort": backend.address.port(),
            "protocolConfig": {"autoRedirectToHttps": false}, "plugins": {"items": plugins},
        });
        ns.put("ServiceDomainMapping", name, spec).await;
    }
    tokio::join!(ns.programmed("pmsdm/plain"), ns.programmed("pmsdm/guarded"));
    let _shadow = serve_with_every_field(&ns, &backend).await;

    let mut dice = Dice::new(seed);
    let scripts = (0..exchanges).map(|id| {
        let name = ["plain", "guarded", "plain", "everything"][id as usize % 4];
        let host = ns.host(name);
        let guarded = name != "plain";
        (
            Arc::new(script::script(&mut dice, id, &host)),
            host,
            guarded,
        )
    });
    let compared = stream::iter(scripts).map(async |(script, host, guarded)| {
        let play = async |way: Request, http2| {
            let seen = tokio::time::timeout(PATIENCE, backend.play(&script, &way, http2)).await;
            seen.map_err(Into::into).flatten().map(|seen| facts(&seen))
        };
        let direct = play(Request::new(backend.address, &host, "/"), false)
            .await
            .unwrap();
        let mut differences = Vec::new();
        for gateway in &stack.gateways {
            let to = if script.tls {
                gateway.https(&host, "/")
            } else {
                gateway.http(&host, "/")
            };
            let way = Way {
                traefik: gateway.engine == "traefik",
                guarded: guarded || !gateway.has_proxy(),
                script: &script,
            };
            if !allowed::is_possible(&way) {
                continue;
            }
            let found = match play(to, script.http2).await {
                Ok(through) if host.starts_with("everything") => allowed::differences(
                    &way,
                    &direct,
                    &allowed::without_what_was_asked_for(&direct, through),
                ),
                Ok(through) => allowed::differences(&way, &direct, &through),
                Err(error) => vec![format!("failed: {error}")],
            };
            let place = format!("{gateway} guarded={guarded} http2={}", script.http2);
            differences.extend(
                found
                    .iter()
                    .map(|found| format!("{place}: {found}\n    {script:?}")),
            );
        }
        differences
    });
    let differences: Vec<String> = compared.buffer_unordered(AT_ONCE).concat().await;
    println!("{exchanges} exchanges through each engine");
    let shown = differences[..differences.len().min(30)].join("\n");
    assert!(
        differences.is_empty(),
        "{} differences:\n{shown}",
        differences.len()
    );
}
