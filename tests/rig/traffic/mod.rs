//! Requests as the person on call sees them: in metrics, the access log, traces, the API and `pointsman top`.

mod auto_rollback;
mod backends;
mod counting;
mod history;
mod outages;
mod traces;

use std::collections::BTreeMap;

use crate::harness::*;

/// Stands for a credential.
const CANARY: &str = "c4n4ry-s3cret";

/// The namespace `shop`, with native and relayed routes on the host `app`.
struct Shop {
    ns: Namespace,
    web: Backend,
    host: String,
}

impl Shop {
    async fn open(stack: &Stack) -> Self {
        let ns = stack.cluster.namespace_named("shop").await;
        let web = ns.backend("web").await;
        let host = ns.host("app");
        ns.put(
            "Upstream",
            "web",
            json!({"endpoints": [{"service": "web", "port": web.port}]}),
        )
        .await;
        ns.put(
            "Upstream",
            "dead",
            json!({"endpoints": [{"url": format!("http://{}", free_address())}]}),
        )
        .await;
        let allowing =
            |range: &str| json!({"items": [{"ref": "ip-allowlist", "config": {"cidrs": [range]}}]});
        let routes = [
            (
                "lost",
                json!({"pathPrefix": "/lost"}),
                json!({"upstream": "missing"}),
            ),
            // On Traefik these two share a router.
            ("cart", json!({"pathPrefix": "/cart"}), json!({})),
            ("list", json!({"pathPrefix": "/list"}), json!({})),
            (
                "beta",
                json!({"pathPrefix": "/list", "headers": [{"name": "X-Beta", "value": "yes"}]}),
                json!({}),
            ),
            (
                "sale",
                json!({"pathPrefix": "/list", "query": [{"name": "sale", "value": "1"}]}),
                json!({}),
            ),
            (
                "post",
                json!({"pathPrefix": "/list", "methods": ["POST"]}),
                json!({"priority": 1, "cors": {"allowedOrigins": ["*"]}}),
            ),
            (
                "dead",
                json!({"pathPrefix": "/dead"}),
                json!({"upstream": "dead"}),
            ),
            (
                "open",
                json!({"pathPrefix": "/open"}),
                json!({"plugins": allowing("127.0.0.0/8")}),
            ),
            (
                "shut",
                json!({"pathPrefix": "/shut"}),
                json!({"plugins": allowing("192.0.2.0/24")}),
            ),
        ];
        for (name, http, more) in &routes {
            let mut spec = json!({"upstream": "web", "hosts": [host], "match": {"http": http}});
            spec.as_object_mut()
                .unwrap()
                .extend(more.as_object().unwrap().clone());
            ns.put("Route", name, spec).await;
        }
        ns.put(
            "Route",
            "out",
            json!({"upstream": "web", "match": {"http": {}}}),
        )
        .await;
        for name in routes.iter().skip(1).map(|(name, ..)| *name).chain(["out"]) {
            ns.programmed(&format!("route/{name}")).await;
        }
        Self { ns, web, host }
    }

    /// With the canary wherever a credential can be.
    fn request(&self, gateway: &Gateway, path: &str) -> Request {
        let joint = if path.contains('?') { '&' } else { '?' };
        let request = gateway.https(&self.host, &format!("{path}{joint}token={CANARY}&{CANARY}"));
        let headers = ["Cookie", "Authorization", "X-Key", "User-Agent", "Referer"];
        headers.into_iter().fold(request, |request, name| {
            request.header(name, format!("a={CANARY}"))
        })
    }
}

/// Numbers of requests, by `NAME STATUS`.
type Tally = BTreeMap<String, usize>;

fn tally(counts: &[(&str, usize)]) -> Tally {
    counts
        .iter()
        .map(|(key, count)| (key.to_string(), *count))
        .collect()
}

async fn counted(gateway: &Gateway) -> Tally {
    let series = gateway.series().await.0;
    let sample = |line: &str| {
        let label = |name: &str| {
            line.split(&format!(",{name}=\""))
                .nth(1)
                .unwrap()
                .split('"')
                .next()
                .unwrap()
                .to_owned()
        };
        (
            format!("{} {}", label("name"), label("code")),
            line.rsplit(' ').next().unwrap().parse().unwrap(),
        )
    };
    let mut tally = Tally::new();
    for line in series
        .lines()
        .filter(|line| line.starts_with("pointsman_requests_total{"))
    {
        let (key, count): (_, usize) = sample(line);
        *tally.entry(key).or_default() += count;
    }
    tally
}

fn access_log(gateway: &Gateway) -> Vec<Value> {
    gateway
        .agent
        .log()
        .lines()
        .filter_map(|line| serde_json::from_str(line).ok())
        .collect()
}

fn logged(gateway: &Gateway) -> Tally {
    let mut tally = Tally::new();
    for line in access_log(gateway) {
        *tally
            .entry(format!(
                "{} {}",
                line["name"].as_str().unwrap(),
                line["status"]
            ))
            .or_default() += 1;
    }
    tally
}

async fn until_counted(gateway: &Gateway, expected: &Tally) {
    eventually(&format!("{gateway} to count {expected:?}"), async || {
        let counted = counted(gateway).await;
        if counted == *expected {
            Ok(())
        } else {
            Err(counted)
        }
    })
    .await;
}

/// What a proxy has logged for its agent to count.
fn unread_log(gateway: &Gateway) -> Vec<u8> {
    match gateway.has_proxy() {
        true => std::fs::read(gateway.run_dir.join("log/requests")).unwrap(),
        false => Vec::new(),
    }
}

fn assert_no_canary(stack: &Stack) {
    assert!(!stack.operator.process.log().contains(CANARY));
    for gateway in &stack.gateways {
        let unread = String::from_utf8_lossy(&unread_log(gateway)).into_owned();
        for text in [gateway.agent.log(), gateway.proxy.log(), unread] {
            assert_eq!(
                text.lines().find(|line| line.contains(CANARY)),
                None,
                "{gateway}"
            );
        }
    }
}
