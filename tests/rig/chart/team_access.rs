//! What a user with only `edit` in one namespace gets from the operator, under the chart's roles.
//!
//! The API server passes nothing on to loopback, so the commands are given the teams' port.
//! `tests/node` takes the whole way.

use super::install::{bare_cluster, release, rig_values};
use super::{kubelet::Pod, *};
use crate::cli::{Ran, run};
use crate::console::{browser::Browser, data, refusal};

/// In every name that the other team has chosen.
const MARKER: &str = "zebra";

struct User<'a> {
    ns: &'a Namespace,
    kubeconfig: std::path::PathBuf,
    operator: &'a Pod,
}

impl<'a> User<'a> {
    async fn with_role(ns: &'a Namespace, name: &str, role: &str, operator: &'a Pod) -> Self {
        let kubeconfig = ns
            .cluster
            .kubeconfig_for(&ns.token(name, &[]).await, &ns.name);
        let account = format!("--serviceaccount={ns}:{name}");
        ns.kubectl([
            "create",
            "rolebinding",
            name,
            "--clusterrole",
            role,
            &account,
        ])
        .run()
        .await;
        let user = Self {
            ns,
            kubeconfig,
            operator,
        };
        eventually("the role to hold", async || {
            user.kubectl(&["get", "pmsdm"]).try_run().await
        })
        .await;
        user
    }

    fn kubectl(&self, args: &[&'a str]) -> Launch {
        self.ns
            .kubectl(args.iter().copied())
            .env("KUBECONFIG", &self.kubeconfig)
    }

    fn command(&self, line: &str) -> Launch {
        pointsman()
            .env("KUBECONFIG", &self.kubeconfig)
            .env(
                "POINTSMAN_API",
                format!("http://{}", self.operator.address("teams")),
            )
            .args(line.split(' '))
    }

    async fn run(&self, line: &str, input: &str) -> Ran {
        let ran = run(self.command(line).input(input)).await;
        assert!(
            !format!("{}{}", ran.out, ran.err).contains(MARKER)
                || format!("{line}{input}").contains(MARKER),
            "{line}: {ran:?}"
        );
        ran
    }

    async fn succeeds(&self, line: &str) -> String {
        let ran = self.run(line, "").await;
        assert_eq!(ran.code, 0, "{line}: {ran:?}");
        ran.out
    }

    async fn is_refused(&self, line: &str, why: &str) {
        let ran = self.run(line, "").await;
        assert!(ran.code == 2 && ran.err.contains(why), "{line}: {ran:?}");
    }

    fn api(&self, port: &str, token: &str, path: &str) -> Request {
        Request::new(
            self.operator.address(port),
            "localhost",
            &format!("/api/v1{path}"),
        )
        .header("X-API-Key", token)
    }
}

fn mapping(name: &str, host: &str, service: &str, port: u16) -> Value {
    let spec = json!({"domain": host, "service": service, "internalPort": port});
    json!({"apiVersion": "pointsman.dev/v1alpha1", "kind": "ServiceDomainMapping", "metadata": {"name": name}, "spec": spec})
}

#[tokio::test]
async fn the_right_to_edit_a_namespace_opens_the_commands_and_the_dashboard_for_it_alone() {
    let _slot = private_slot().await;
    let system = bare_cluster().await;
    system.cluster.install_gateway_api("standard").await;
    system.cluster.start_controller_manager();
    let mut values = rig_values();
    values["engines"] = json!(["traefik"]);
    values["accessLog"] = true.into();
    release(&system, "install", &repository(CHART), &values).await;
    let operator = Pod::start(&system, "deployment/pointsman-operator")
        .await
        .ready()
        .await;
    let gateway = Pod::start(&system, "deployment/pointsman-traefik")
        .await
        .ready()
        .await;

    let shop = system.cluster.namespace_named("shop").await;
    let other = system.cluster.namespace_named("zebra-team").await;
    let child = system.cluster.namespace_named("zebra-child").await;
    child
        .put("Tenant", &child.name, json!({"parent": "shop"}))
        .await;
    let web = shop.backend("web").await;
    for (ns, name, host) in [
        (&shop, "site", "shop.test"),
        (&other, "zebra", "zebra.test"),
        (&child, "zebra", "child.zebra.test"),
    ] {
        ns.service("web", web.port).await;
        ns.put_object(mapping(name, host, "web", web.port)).await;
        ns.programmed(&format!("pmsdm/{name}")).await;
        for _ in 0..3 {
            assert_eq!(
                Request::new(gateway.address("https"), host, "/")
                    .tls(host)
                    .send()
                    .await
                    .status,
                200
            );
        }
    }
    let dev = User::with_role(&shop, "dev", "edit", &operator).await;

    kubectl_lists_ours_and_writes_routes(&dev).await;
    the_commands_see_one_namespace(&dev).await;
    diff_compares_with_the_cluster(&dev, web.port).await;
    an_administrator_replays_the_gateways_log(&dev, &gateway, web.port).await;
    a_bad_edit_is_undone(&dev, &gateway).await;
    the_dashboard_opens(&dev).await;
    rbac_decides(&dev, &system).await;
}

async fn kubectl_lists_ours_and_writes_routes(dev: &User<'_>) {
    let listed = dev.kubectl(&["get", "pointsman"]).run().await;
    assert!(listed.contains("site"), "{listed}");
    for (kind, is_allowed) in [
        ("httproutes", true),
        ("tcproutes", true),
        ("gateways", false),
    ] {
        let answer = dev
            .kubectl(&["auth", "can-i", "create", kind])
            .try_run()
            .await;
        assert_eq!(answer.is_ok(), is_allowed, "{kind}");
    }
}

async fn the_commands_see_one_namespace(dev: &User<'_>) {
    let explained = dev.succeeds("explain https://shop.test/cart").await;
    assert!(
        explained.starts_with("forward ") && explained.contains("ServiceDomainMapping shop/site"),
        "{explained}"
    );
    let as_json = dev
        .run("explain -o json https://shop.test/cart", "")
        .await
        .json();
    assert_eq!(as_json["object"]["name"], "site");
    for host in ["zebra.test", "child.zebra.test", "nobody.test"] {
        dev.is_refused(&format!("explain https://{host}/"), "404 route_not_found")
            .await;
    }
    eventually("the counts", async || {
        dev.run("top -o json", "").await.json()["busiest"][0]["requests"] == 3
    })
    .await;
    assert!(
        dev.succeeds("revisions")
            .await
            .contains("ServiceDomainMapping shop/site")
    );
    let quota = dev.run("quota -o json", "").await.json();
    assert_eq!(
        quota[0]["limits"][0],
        json!({"name": "maxConfigCost", "used": 1, "max": 10000, "shared": false})
    );
    assert!(dev.succeeds("quota").await.contains("maxDomains"));

    for command in [
        "top",
        "revisions",
        "quota",
        "token",
        "explain https://zebra.test/",
    ] {
        for namespace in ["zebra-team", "zebra-child"] {
            dev.is_refused(
                &format!("{command} -n {namespace}"),
                "cannot sign in for the namespace",
            )
            .await;
        }
    }
    dev.is_refused("unpublish", "403 tenant_limited").await;
}

async fn diff_compares_with_the_cluster(dev: &User<'_>, port: u16) {
    let diff = async |objects: &[Value]| {
        let documents: String = objects
            .iter()
            .map(|object| format!("--- {object}\n"))
            .collect();
        dev.run("diff -n shop -f -", &documents).await
    };
    let unchanged = diff(&[mapping("site", "shop.test", "web", port)]).await;
    assert_eq!(
        (unchanged.code, &*unchanged.out),
        (0, "no routing changes\n"),
        "{unchanged:?}"
    );

    let mut guarded = mapping("site", "shop.test", "next", 80);
    guarded["spec"]["plugins"] = json!({"items": [{"ref": "basic-auth", "config": {"secretRef": {"name": "staff", "key": "users"}}}]});
    let service = json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": "next"}, "spec": {"ports": [{"port": 80}]}});
    let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "staff"}, "stringData": {"users": ""}});
    let moved = diff(&[guarded.clone(), service.clone(), secret]).await;
    for wanted in [
        "goes to http://next.shop.svc",
        "gains the guard basic-auth",
        "3 requests in the last hour",
    ] {
        assert!(
            moved.code == 1 && moved.out.contains(wanted) && moved.err.is_empty(),
            "{wanted}: {moved:?}"
        );
    }
    let lacking = diff(&[service, guarded]).await;
    assert!(
        lacking.err.contains("<stdin>:2: error[SecretNotFound]"),
        "{lacking:?}"
    );

    // An age of its own choosing wins no host, and the answer does not say whose that is.
    let mut rival = mapping("rival", "zebra.test", "web", port);
    rival["metadata"]["creationTimestamp"] = "2001-01-01T00:00:00Z".into();
    let refused = diff(&[rival]).await;
    assert!(
        refused.code == 1
            && refused.err.contains("HostOwned")
            && !refused.err.contains("zebra-team"),
        "{refused:?}"
    );
}

async fn an_administrator_replays_the_gateways_log(dev: &User<'_>, gateway: &Pod, port: u16) {
    let folder = scratch_dir("replay");
    let [log, file] =
        ["access.log", "site.json"].map(|name| folder.join(name).display().to_string());
    let written = eventually("nine lines", async || {
        Some(gateway.processes[0].log()).filter(|text| text.matches("\"endpoint\"").count() == 9)
    })
    .await;
    std::fs::write(&log, written).unwrap();
    std::fs::write(
        &file,
        mapping("site", "shop.test", "web", port + 1).to_string(),
    )
    .unwrap();
    let line = format!("diff -n shop -o json -f {file}");
    let as_administrator = |line: &str| {
        dev.command(line)
            .env("KUBECONFIG", dev.ns.cluster.kubeconfig())
    };

    let ran = run(as_administrator(&format!("{line} --replay {log}"))).await;
    let replay = &ran.json()["replay"];
    assert_eq!(
        [
            &replay["requests"],
            &replay["rerouted"],
            &replay["unchanged"]
        ],
        [9, 3, 6],
        "{ran:?}"
    );
    let ran = run(as_administrator(&line)).await;
    assert_eq!(ran.json()["traffic"][0]["requests"], 3, "{ran:?}");
    dev.is_refused(
        &format!("{line} --replay {log}"),
        "--replay needs all routes",
    )
    .await;
}

async fn a_bad_edit_is_undone(dev: &User<'_>, gateway: &Pod) {
    let request = Request::new(gateway.address("https"), "shop.test", "/").tls("shop.test");
    let edit = r#"--patch={"spec": {"service": "wbe"}}"#;
    dev.kubectl(&["patch", "pmsdm/site", "--type=merge", edit])
        .run()
        .await;
    request.until(503).await;
    eventually("the edit's version", async || {
        dev.succeeds("revisions pmsdm/site").await.contains("wbe")
    })
    .await;

    let shop = dev.ns;
    for line in [
        "create role look --verb=create --resource=accesstokens.pointsman.dev",
        "create rolebinding look --role=look --serviceaccount=shop:auditor",
    ] {
        shop.kubectl(line.split(' ')).run().await;
    }
    let auditor = User::with_role(shop, "auditor", "view", dev.operator).await;
    auditor.succeeds("revisions").await;
    auditor
        .is_refused(
            "rollback pmsdm/site",
            "you may not create rollbacks.pointsman.dev",
        )
        .await;
    dev.is_refused(
        "rollback -n zebra-team pmsdm/zebra",
        "cannot sign in for the namespace",
    )
    .await;

    dev.succeeds("rollback pmsdm/site").await;
    request.until(200).await;
    shop.wait("pmsdm/site", "Programmed=False/RolledBack").await;
    assert!(
        dev.succeeds("revisions")
            .await
            .contains("system:serviceaccount:shop:dev")
    );
}

async fn the_dashboard_opens(dev: &User<'_>) {
    let has_session = async || {
        let lifetimes = dev.kubectl(&[
            "get",
            "accesstokens",
            "-ojsonpath={.items[*].spec.expirationSeconds}",
        ]);
        lifetimes.run().await.contains("43200")
    };
    let relay = dev.command("dashboard").start();
    let url = eventually("its address", async || {
        relay.assert_running();
        relay
            .log()
            .lines()
            .find(|line| line.starts_with("http://"))
            .map(str::to_owned)
    })
    .await;
    let address = url.split('/').nth(2).unwrap().parse().unwrap();
    assert_eq!(
        Request::new(address, "localhost", "/").send().await.status,
        403
    );

    let browser = Browser::start().await;
    browser.open(&url).await;
    let page = browser.shows("shop.test").await;
    assert!(
        page.contains("system:serviceaccount:shop:dev") && !page.contains(MARKER),
        "{page}"
    );
    browser.photograph("team").await;
    assert!(has_session().await);
    browser.activate("Sign out").await;
    browser.shows("You are signed out").await;
    assert!(relay.wait().await.success());
    assert!(!has_session().await);

    browser
        .open(&format!("http://{}/traffic", dev.operator.address("admin")))
        .await;
    browser.shows("pointsman token").await;
    browser.photograph("sign-in-with-a-token").await;
    browser.submit(dev.succeeds("token").await.trim()).await;
    assert!(!browser.shows("shop/site").await.contains(MARKER));
    browser.close().await;
}

async fn rbac_decides(dev: &User<'_>, system: &Namespace) {
    let shop = dev.ns;
    let viewer = User::with_role(shop, "viewer", "view", dev.operator).await;
    viewer
        .is_refused("top", "cannot sign in for the namespace shop")
        .await;

    let through = |port: &str| {
        format!("/api/v1/namespaces/{system}/services/pointsman-operator:{port}/proxy/metrics")
    };
    for (port, answer) in [("teams", "ServiceUnavailable"), ("admin", "Forbidden")] {
        let error = dev
            .kubectl(&["get", "--raw"])
            .arg(through(port))
            .try_run()
            .await
            .unwrap_err();
        assert!(error.contains(answer), "{port}: {error}");
    }
    let key = json!({"key": ADMIN_KEY, "role": "admin"}).to_string();
    system
        .secret("pointsman-api-keys", &[("admin", &key)])
        .await;
    dev.api("admin", ADMIN_KEY, "/me").until(200).await;
    assert_eq!(
        refusal(dev.api("teams", ADMIN_KEY, "/me")).await,
        "403 invalid_api_key"
    );
    let metrics = Request::new(dev.operator.address("teams"), "localhost", "/metrics");
    assert_eq!(metrics.send().await.status, 404);

    let me = "system:serviceaccount:shop:dev";
    for (user, group) in [("admin", "system:authenticated"), (me, "system:masters")] {
        let spec = json!({"user": user, "groups": [group], "expirationSeconds": 60});
        let forged = json!({"apiVersion": "pointsman.dev/v1alpha1", "kind": "AccessToken", "metadata": {"name": "a"}, "spec": spec});
        let create = dev
            .kubectl(&["create", "--filename=-"])
            .input(forged.to_string());
        assert!(
            create
                .try_run()
                .await
                .unwrap_err()
                .contains("must name the user who creates it")
        );
    }

    let brief = dev.succeeds("token --duration 1s").await;
    let token = dev.succeeds("token").await;
    let [brief, token] = [brief.trim(), token.trim()];
    assert_eq!(
        data(dev.api("teams", token, "/me")).await,
        json!({"name": me, "role": "operator", "tenant": "shop"})
    );
    let elsewhere = token.replace(".shop.", ".zebra-team.");
    let ends = async {
        dev.api("teams", brief, "/me").until(403).await;
        shop.kubectl(["delete", "rolebinding", "dev"]).run().await;
        dev.api("teams", token, "/me").until(403).await;
    };
    let (moved, ()) = tokio::join!(refusal(dev.api("teams", &elsewhere, "/me")), ends);
    assert_eq!(moved, "403 invalid_api_key");
    eventually("the token that has ended to be deleted", async || {
        let left = shop
            .kubectl([
                "get",
                "accesstokens",
                "-ojsonpath={.items[*].spec.expirationSeconds}",
            ])
            .run()
            .await;
        left.split(' ').all(|seconds| seconds != "1")
    })
    .await;
}
