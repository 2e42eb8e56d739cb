//! Balancing, queues and circuit breakers, on a backend with three endpoints.

use std::collections::BTreeSet;

use super::*;

struct Pool {
    gateways: &'static [Gateway],
    ns: Namespace,
    host: String,
    backends: [Backend; 3],
}

impl Pool {
    async fn start(settings: Value) -> Self {
        let stack = Stack::shared().await;
        let ns = stack.namespace().await;
        let backends = ["0", "1", "2"].map(Backend::start);
        let endpoints = backends.each_ref().map(|it| json!({"url": it.url}));
        ns.put("Upstream", "web", json!({"endpoints": endpoints}))
            .await;
        let host = ns.host("app");
        let route = json!({"upstream": "web", "hosts": [host], "match": {"http": {}}});
        ns.put("Route", "web", route).await;
        ns.programmed("route/web").await;
        let pool = Self {
            gateways: &stack.gateways,
            ns,
            host,
            backends,
        };
        pool.apply(settings).await;
        pool
    }

    async fn apply(&self, mut spec: Value) {
        spec["targetRefs"] = json!([{"kind": "Route", "name": "web"}]);
        self.ns.put("TrafficPolicy", "web", spec).await;
        self.ns.programmed("pmpolicy/web").await;
    }

    fn get(&self, gateway: &Gateway, target: &str) -> Request {
        gateway.https(&self.host, target).without_reload()
    }

    /// Ends the stream that `response` has begun.
    async fn finish(&self, mut connection: Connection, response: &Response) {
        let backend: usize = response.header("x-backend").unwrap().parse().unwrap();
        self.backends[backend].release();
        while connection.chunk().await.unwrap().is_some() {}
    }
}

async fn reached(request: &Request, times: usize) -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    for _ in 0..times {
        names.insert(request.send().await.echo().name);
    }
    names
}

#[tokio::test]
async fn equal_keys_reach_one_endpoint_through_any_gateway() {
    type Keyed = fn(&Pool, &Gateway, usize) -> Request;
    let cases: [(Value, Keyed); 5] = [
        (json!({"header": "X-Tenant"}), |pool, gateway, key| {
            pool.get(gateway, "/").header("X-Tenant", key.to_string())
        }),
        (json!({"cookie": "id"}), |pool, gateway, key| {
            pool.get(gateway, "/")
                .header("Cookie", format!("a=b; id={key}"))
        }),
        (json!({"query": "id"}), |pool, gateway, key| {
            pool.get(gateway, &format!("/?a={}&id={key}", unique("")))
        }),
        (json!({"uri": true}), |pool, gateway, key| {
            pool.get(gateway, &format!("/{key}"))
        }),
        (json!({"ip": true}), |pool, gateway, key| {
            pool.get(gateway, "/").source(&format!("127.0.1.{key}"))
        }),
    ];
    let pool = Pool::start(json!({})).await;
    for (part, keyed) in cases {
        let balancer = json!({"method": "hash", "hashOn": part});
        pool.apply(json!({"loadBalancer": balancer})).await;
        let mut all = BTreeSet::new();
        for key in 1..=20 {
            let mut names = BTreeSet::new();
            for gateway in pool.gateways {
                names.extend(reached(&keyed(&pool, gateway, key), 1).await);
            }
            assert_eq!(names.len(), 1, "{part} {key}");
            all.extend(names);
        }
        assert!(all.len() > 1, "{part}");
    }
}

#[tokio::test]
async fn least_request_passes_over_a_busy_endpoint() {
    let pool = Pool::start(json!({"loadBalancer": {"method": "leastRequest"}})).await;
    for gateway in pool.gateways {
        let request = pool.get(gateway, "/");
        let stream = request.clone().header("x-echo-stream", "yes");
        let (connection, response) = stream.try_begin().await.unwrap();
        let busy = response.header("x-backend").unwrap();
        let others = reached(&request, 20).await;
        assert!(!others.contains(busy), "{gateway}: {others:?}");
        pool.finish(connection, &response).await;
    }
}

#[tokio::test]
async fn a_request_waits_in_the_queue_for_its_turn_and_a_full_queue_refuses() {
    let limit = json!({"max": 1, "queue": 1, "queueTimeout": "1m"});
    let pool = Pool::start(json!({"concurrency": limit})).await;
    for gateway in pool.gateways {
        let request = pool.get(gateway, "/");
        let stream = request.clone().header("x-echo-stream", "yes");
        let (connection, response) = stream.try_begin().await.unwrap();
        let both = [Box::pin(request.send()), Box::pin(request.send())];
        let (refused, _, mut waiting) = futures::future::select_all(both).await;
        assert_eq!(refusal(&refused), "503 overloaded", "{gateway}");
        pool.finish(connection, &response).await;
        assert_eq!(waiting.remove(0).await.status, 200, "{gateway}");
    }
}

#[tokio::test]
async fn a_failing_endpoint_is_ejected_and_comes_back() {
    let by_path = json!({"method": "hash", "hashOn": {"uri": true}});
    let breaker = json!({"failures": 3, "ejectFor": "5s"});
    let pool = Pool::start(json!({"loadBalancer": by_path, "circuitBreaker": breaker})).await;
    let ejects = async |gateway| {
        let request = pool.get(gateway, "/");
        let failing = request.clone().header("x-echo-status", "500");
        let home = reached(&failing, 2).await;
        assert_eq!(reached(&request, 1).await, home, "{gateway}");
        assert_eq!(reached(&failing, 3).await, home, "{gateway}");
        assert!(reached(&request, 1).await.is_disjoint(&home), "{gateway}");
        eventually("it to come back", async || {
            reached(&request, 1).await == home
        })
        .await;
    };
    futures::future::join_all(pool.gateways.iter().map(ejects)).await;
}

#[tokio::test]
async fn an_endpoint_goes_out_and_comes_back_only_after_its_thresholds() {
    let stack = Stack::builder().gateways(&["traefik"]).start().await;
    let ns = stack.namespace().await;
    let web = ns.backend("web").await;
    let check =
        json!({"path": "/healthz", "interval": "100ms", "healthyAfter": 12, "unhealthyAfter": 8});
    let host = ns.host("app");
    let spec =
        json!({"domain": host, "service": "web", "internalPort": web.port, "healthCheck": check});
    ns.put("ServiceDomainMapping", "web", spec).await;
    let request = stack.gateways[0].https(&host, "/");
    request.until(200).await;
    eventually("the first probes", async || web.probes() > 1).await;
    for (is_healthy, status, needed) in [(false, 503, 8), (true, 200, 12)] {
        let before = web.probes();
        web.set_healthy(is_healthy);
        request.until(status).await;
        // One that had been counted may have seen the change.
        assert!(web.probes() - before >= needed - 1, "{status}");
    }
}

#[tokio::test]
async fn a_credential_goes_only_with_the_requests_that_its_use_allows() {
    let stack = Stack::shared().await;
    let parent = stack.namespace().await;
    let ns = stack.namespace().await;
    ns.put("Tenant", &ns.name, json!({"parent": parent.name}))
        .await;
    let vendor = Backend::start("vendor");
    parent.secret("key", &[("value", "vendor-key")]).await;
    let auth = json!({
        "sharing": "inherit", "ref": "bearer", "config": {"secretRef": {"name": "key", "key": "value"}},
        "use": {"pathPrefixes": ["/v1/invoices"], "methods": ["GET"]},
    });
    let upstream = json!({"endpoints": [{"url": vendor.url}], "auth": auth});
    parent.put("Upstream", "billing", upstream).await;
    let all = json!({"upstream": "billing", "match": {"http": {}}});
    ns.put("Route", "all", all).await;
    let rewritten = json!({"upstream": "billing", "match": {"http": {"pathPrefix": "/v1/invoices/x"}}, "replacePrefix": "/v1/refunds"});
    ns.put("Route", "rewritten", rewritten).await;
    for route in ["route/all", "route/rewritten"] {
        ns.programmed(route).await;
    }

    let token = ns.token("app", &["pointsman"]).await;
    for gateway in &stack.gateways {
        let call = |path: &str| {
            gateway
                .egress(&format!("/proxy/billing{path}"))
                .bearer(&token)
        };
        let echo = call("/v1/invoices/7").send().await.echo();
        assert_eq!(echo.header("authorization"), Some("Bearer vendor-key"));
        let before = vendor.hits();
        for request in [
            call("/v1/refunds"),
            call("/v1/invoices/x"),
            call("/v1/invoices").method("POST"),
            call("/v1/invoices?_method=DELETE"),
            call("/v1/invoices").header("X-HTTP-Method-Override", "DELETE"),
        ] {
            assert_eq!(request.send().await.status, 403, "{request:?}");
        }
        assert_eq!(vendor.hits(), before, "{gateway}");
    }
}
