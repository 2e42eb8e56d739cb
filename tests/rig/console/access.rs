//! Every endpoint against every role, with and without a tenant.

use super::{add_key, data, map, refusal, settled};
use crate::harness::*;

/// A namespace with one of everything that the API shows.
struct Estate {
    ns: Namespace,
    /// By the first segment of their paths.
    ids: Value,
}

impl Estate {
    async fn found(stack: &Stack, name: &str, parent: &str) -> Self {
        let ns = stack.cluster.namespace_named(name).await;
        ns.put("Tenant", name, json!({"parent": parent})).await;
        ns.service("web", 80).await;
        map(&ns, "app", "web", 80).await;
        map(&ns, "broken", "absent", 80).await;
        ns.put(
            "Domain",
            "main",
            json!({"domain": format!("{name}.example")}),
        )
        .await;
        ns.put(
            "Route",
            "out",
            json!({"upstream": "vendor", "match": {"http": {}}}),
        )
        .await;
        ns.wait("route/out", "Ready=True").await;
        let mut estate = Self { ns, ids: json!({}) };
        estate.ids["projects"] = eventually("the namespace's project", async || {
            let projects = data(stack.operator.api("GET", "/projects")).await;
            projects
                .as_array()
                .unwrap()
                .iter()
                .find(|project| project["name"] == name)
                .map(|project| project["id"].clone())
        })
        .await;
        estate
    }

    /// Makes the items anew, as a test may have deleted them.
    async fn furnish(&mut self, stack: &Stack) {
        for (parent, kind) in [
            ("projects", "tasks"),
            ("projects", "labels"),
            ("tasks", "assignments"),
        ] {
            let path = format!("/{parent}/{}/{kind}", self.ids[parent].as_str().unwrap());
            self.ids[kind] =
                data(stack.operator.api("POST", &path).json(&self.body(&path))).await["id"].take();
        }
    }

    fn path(&self, template: &str, live: i64) -> String {
        let id = self.ids[template.split('/').nth(1).unwrap()]
            .as_str()
            .unwrap_or_default();
        let path = (template
            .replace("{id}", id)
            .replace("{number}", &live.to_string()))
        .replace(
            "{kind}/{namespace}/{name}",
            &format!("Route/{}/out", self.ns),
        )
        .replace("{namespace}", &self.ns.name)
        .replace("{host}", &self.ns.host("app"));
        if path.starts_with("/explain") {
            format!("{path}?url=https://{}/", self.ns.host("app"))
        } else {
            path
        }
    }

    /// The lifecycle's commands expect a revision that is not live, so they are carried as far as the refusal.
    fn body(&self, path: &str) -> Value {
        let name = unique(&self.ns.name);
        let stale = json!({"expected_revision": -1});
        match path
            .split('/')
            .rfind(|segment| segment.chars().all(char::is_alphabetic))
            .unwrap()
        {
            "rollback" | "resume" if path.starts_with("/namespaces/") => json!({"dry_run": true}),
            "projects" => json!({"name": self.ns.name}),
            "tasks" => json!({"title": name}),
            "labels" => json!({"name": name, "color": "#000000"}),
            "assignments" => json!({"assignee": name}),
            "rollback" => json!({"expected_revision": -1, "revision": 1}),
            "diff" => {
                let metadata = json!({"name": "new", "namespace": self.ns.name});
                json!({"objects": [{"apiVersion": "v1", "kind": "Service", "metadata": metadata}]})
            }
            "cleanup" => json!({"expected_revision": -1, "preview": ""}),
            _ => stale,
        }
    }
}

/// The status, and for 403 the detail.
fn wanted(
    method: &str,
    path: &str,
    role: &str,
    limited: bool,
    foreign: bool,
) -> (u16, &'static str) {
    let is_admin = path.starts_with("/admin/");
    let is_global = is_admin || ["/publish", "/unpublish", "/rollback", "/resume"].contains(&path);
    let names_a_tenant =
        (path.contains('{') && !path.contains("{number}")) || path.starts_with("/explain");
    match (method, path) {
        ("POST", "/diff") if limited && foreign => (
            403,
            "Service new is not in a namespace of yours; leave it out",
        ),
        ("POST", "/diff") => (200, ""),
        _ if is_admin && role != "admin" => (403, "Admin role required"),
        _ if method != "GET" && role == "viewer" => (403, "Operator role required"),
        _ if limited && is_global => (403, "API key is limited to a tenant"),
        ("POST", "/projects") if limited && foreign => (403, "API key is limited to a tenant"),
        _ if limited && foreign && names_a_tenant => (404, ""),
        ("GET" | "PUT", _) => (200, ""),
        _ if path.starts_with("/namespaces/") => (200, ""),
        ("POST", "/projects") | ("DELETE", "/projects/{id}") => (409, ""),
        _ if is_global => (409, ""),
        ("POST", _) => (201, ""),
        _ => (204, ""),
    }
}

#[tokio::test]
async fn each_role_and_tenant_gets_exactly_its_share_of_every_endpoint() {
    let stack = Stack::builder().gateways(&[]).start().await;
    let operator = &stack.operator;
    let root = stack.cluster.namespace_named("rival-root").await;
    root.put(
        "Upstream",
        "vendor",
        json!({"endpoints": [{"url": "https://rival-vendor.example/rival"}]}),
    )
    .await;
    root.put("Tenant", "team", json!({"parent": root.name}))
        .await;
    let mut own = Estate::found(&stack, "child", "team").await;
    let mut foreign = Estate::found(&stack, "rival", "rival-root").await;
    own.ns
        .put(
            "Upstream",
            "mine",
            json!({"endpoints": [{"url": "https://mine.example"}], "tags": ["a"]}),
        )
        .await;
    own.ns.wait("upstream/mine", "Ready=True").await;
    let live = settled(operator).await;

    let document = operator.api("GET", "/openapi.json").send().await.json();
    let paths = document["paths"].as_object().unwrap().iter();
    let mut endpoints: Vec<_> = paths
        .flat_map(|(path, methods)| {
            methods
                .as_object()
                .unwrap()
                .keys()
                .map(move |method| (method.to_uppercase(), path))
        })
        .collect();
    endpoints.sort_by_key(|(method, path)| (method == "DELETE", *path));
    assert_eq!(
        endpoints.len(),
        52,
        "an endpoint came or went: check that `wanted` has it right"
    );

    assert_eq!(
        operator.request("/api/v1/openapi.json").send().await.json()["detail"],
        "Missing API key"
    );
    let unknown = operator
        .request("/api/v1/nothing")
        .header("X-API-Key", "wrong");
    assert_eq!(unknown.send().await.json()["detail"], "Invalid API key");
    for (role, limited) in ["viewer", "operator", "admin"]
        .into_iter()
        .flat_map(|role| [(role, false), (role, true)])
    {
        let key = add_key(&stack, &unique("key"), role, limited.then_some("team")).await;
        for (estate, is_foreign) in [(&mut own, false), (&mut foreign, true)] {
            estate.furnish(&stack).await;
            for (method, template) in &endpoints {
                let path = estate.path(template, live);
                let request = operator.request(&format!("/api/v1{path}")).method(method);
                let request = if matches!(&**method, "POST" | "PUT") {
                    request.json(&estate.body(&path))
                } else {
                    request
                };
                assert_eq!(refusal(request.clone()).await, "401 missing_api_key");
                // Once is enough, as these answers are delayed.
                if (role, limited, is_foreign) == ("viewer", false, false) {
                    assert_eq!(
                        refusal(request.clone().header("X-API-Key", "wrong")).await,
                        "403 invalid_api_key"
                    );
                }
                let response = request.header("X-API-Key", &key).send().await;
                let case = format!("{role}, limited {limited}: {method} {path}: {response:?}");
                let (status, detail) = wanted(method, template, role, limited, is_foreign);
                assert_eq!(response.status, status, "{case}");
                assert!(
                    status != 403 || response.json()["detail"] == detail,
                    "{case}"
                );
                assert!(!limited || !response.text().contains("rival"), "{case}");
                if status != 204 {
                    conforms(&document, method, template, &response);
                }
            }
        }
    }

    let key = add_key(&stack, "last", "viewer", Some("child")).await;
    let get = |path: &str| {
        operator
            .request(&format!("/api/v1{path}"))
            .header("X-API-Key", &key)
    };
    for number in 1..=live {
        let diff = data(get(&format!("/revisions/{number}/diff?from=1")))
            .await
            .to_string();
        assert!(
            !diff.contains("rival") && (number < live || diff.contains("app.child.test")),
            "{diff}"
        );
    }
    let inherited = data(get("/explain?url=/proxy/vendor/x&as=child")).await;
    assert_eq!(inherited["target"], "https://inherited.invalid/x");
    for hidden in [
        "/explain?url=/proxy/vendor/x&as=rival",
        "/explain?url=https://nobody.test/",
    ] {
        assert_eq!(refusal(get(hidden)).await, "404 route_not_found");
    }
    let page = get("/objects?limit=2&offset=1").send().await.json();
    assert_eq!(
        (
            page["data"].as_array().unwrap().len(),
            &page["meta"]["total"]
        ),
        (2, &json!(6))
    );
    assert_eq!(
        data(get("/objects?tag=a&kind=upstreams")).await[0]["name"],
        "mine"
    );
    assert_eq!(
        data(get("/objects?ready=false&q=BROK")).await[0]["reason"],
        "ServiceNotFound"
    );
    for (path, wanted) in [
        ("/objects?limit=0", "400 bad_request"),
        ("/objects?kynd=Route", "400 bad_request"),
        ("/revisions/x/diff", "400 bad_request"),
        ("/revisions/999/diff", "404 revision_not_found"),
        ("/nothing", "404 endpoint_not_found"),
        ("/publish", "405 method_not_allowed"),
    ] {
        assert_eq!(refusal(get(path)).await, wanted, "{path}");
    }

    add_key(&stack, "last", "viewer", None).await;
    assert_eq!(
        refusal(get("/me")).await,
        "403 invalid_api_key",
        "a rotated key ends at once"
    );
    stack.system.delete("secret/pointsman-api-keys").await;
    operator.api("GET", "/me").until(404).await;
    assert_eq!(
        refusal(operator.api("GET", "/me")).await,
        "404 api_disabled"
    );
    assert_eq!(operator.request("/").send().await.status, 404);
    assert!(
        ![ADMIN_KEY, &key]
            .iter()
            .any(|key| operator.process.log().contains(key))
    );
}

/// Holds an answer to the schema that the OpenAPI document gives for it.
fn conforms(document: &Value, method: &str, template: &str, response: &Response) {
    let answers = &document["paths"][template][method.to_lowercase()]["responses"];
    let answer = if response.status < 300 {
        &answers[response.status.to_string()]
    } else {
        &answers["default"]
    };
    let schema = json!({"allOf": [answer["content"]["application/json"]["schema"]], "components": document["components"]});
    if let Err(error) = jsonschema::draft202012::new(&schema)
        .unwrap()
        .validate(&response.json())
    {
        panic!("{method} {template}: {error}");
    }
}

#[tokio::test]
async fn guessing_keys_is_slow_at_every_door_and_locks_nobody_out() {
    let operator = &Stack::shared().await.operator;
    let api = |key: &str| operator.request("/api/v1/me").header("X-API-Key", key);
    let form = |key: &str| {
        operator
            .request("/sign-in")
            .method("POST")
            .body(format!("key={key}"))
    };
    let cookie = |key: &str| {
        operator
            .request("/")
            .header("Cookie", format!("pointsman_session=a:9999999999:b:{key}"))
    };
    type Door<'a> = &'a dyn Fn(&str) -> Request;
    let doors: [(Door, _, _); 3] = [
        (&api, "127.0.0.71", 403),
        (&form, "127.0.0.72", 403),
        (&cookie, "127.0.0.73", 303),
    ];
    for (door, address, refused) in doors {
        let delayed = async |request: Request| {
            let start = std::time::Instant::now();
            let status = request.source(address).send().await.status;
            assert!(start.elapsed().as_millis() >= 500, "{address}");
            status
        };
        for guess in 0..10 {
            assert_eq!(
                door(&guess.to_string()).source(address).send().await.status,
                refused
            );
        }
        assert_eq!(delayed(door("another")).await, refused);
        assert_eq!(delayed(api(ADMIN_KEY)).await, 200);
    }
}
