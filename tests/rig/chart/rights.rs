//! What a gateway pod's token is good for, and what a private installation makes for a tenant's Gateway.

use std::{collections::BTreeSet, path::PathBuf};

use super::install::{bare_cluster, release, rig_values};
use super::{kubelet::Pod, *};
use crate::gateway_api::{listener, put};

/// A kubeconfig with a token that is bound to the pod, as the kubelet's are.
async fn as_pod(system: &Namespace, pod: &str, account: &str) -> PathBuf {
    let spec = json!({
        "serviceAccountName": account,
        "containers": system.get("deployment/pointsman-traefik").await["spec"]["template"]["spec"]["containers"],
        "volumes": system.get("deployment/pointsman-traefik").await["spec"]["template"]["spec"]["volumes"],
        "securityContext": {"runAsNonRoot": true, "seccompProfile": {"type": "RuntimeDefault"}},
    });
    let object = json!({"metadata": {"name": pod}, "spec": spec});
    system
        .cluster
        .send(
            "POST",
            &format!("/api/v1/namespaces/{system}/pods"),
            &object,
        )
        .await;
    let create = [
        "create",
        "token",
        account,
        "--bound-object-kind=Pod",
        "--bound-object-name",
        pod,
    ];
    system
        .cluster
        .kubeconfig_for(system.kubectl(create).run().await.trim(), &system.name)
}

/// The Secrets of the operator's namespace that it can get: a copy by its origin, any other by its name.
async fn readable(system: &Namespace, account: &str) -> BTreeSet<String> {
    let token = system.token(account, &[]).await;
    let status_of = async |object: &str| {
        let request = Request::new(system.cluster.address(), "localhost", &system.path(object));
        request.tls("localhost").bearer(&token).send().await.status
    };
    assert_eq!(
        status_of("secrets").await,
        403,
        "{account} may list Secrets"
    );
    let mut found = BTreeSet::new();
    for secret in system.list("secrets").await {
        let name = secret["metadata"]["name"].as_str().unwrap();
        if status_of(&format!("secret/{name}")).await == 200 {
            found.insert(
                secret["metadata"]["annotations"]["pointsman.dev/material"]
                    .as_str()
                    .unwrap_or(name)
                    .into(),
            );
        }
    }
    found
}

async fn reads_just(system: &Namespace, account: &str, ns: &Namespace, names: &[&str]) {
    let expected: BTreeSet<_> = names.iter().map(|name| format!("{ns}/{name}")).collect();
    eventually(
        &format!("{account} to read just {expected:?}"),
        async || {
            let found = readable(system, account).await;
            if found == expected {
                Ok(())
            } else {
                Err(found)
            }
        },
    )
    .await;
}

#[tokio::test]
async fn gateway_pods_read_only_what_they_serve_and_a_private_installations_gateways_stay_private()
{
    let _slot = private_slot().await;
    let system = bare_cluster().await;
    system.cluster.install_gateway_api("standard").await;
    let mut values = rig_values();
    values["gateway"] = json!({"service": {"type": "ClusterIP"}});
    release(&system, "install", &repository(CHART), &values).await;
    system
        .secret(
            "pointsman-api-keys",
            &[(
                "admin",
                &json!({"key": ADMIN_KEY, "role": "admin"}).to_string(),
            )],
        )
        .await;
    system
        .secret("database", &[("url", "postgres://user:password@db/store")])
        .await;
    let _operator = Pod::start(&system, "deployment/pointsman-operator")
        .await
        .ready()
        .await;

    let ns = system.cluster.namespace().await;
    let web = ns.backend("web").await;
    let certificate = Authority::trusted().issue(&[&ns.host("inner")]);
    ns.secret(
        "listener",
        &[
            ("tls.crt", &certificate.pem),
            ("tls.key", &certificate.key_pem),
        ],
    )
    .await;
    let secure = listener(
        "secure",
        443,
        json!({"tls": {"certificateRefs": [{"name": "listener"}]}}),
    );
    put(
        &ns,
        "Gateway",
        "edge",
        json!({"gatewayClassName": "pointsman-traefik", "listeners": [secure]}),
    )
    .await;
    for (name, gateway) in [("inner", json!({"name": "edge"})), ("outer", Value::Null)] {
        ns.secret(name, &[("token", name)]).await;
        let auth =
            json!({"ref": "bearer", "config": {"secretRef": {"name": name, "key": "token"}}});
        ns.put(
            "Upstream",
            name,
            json!({"endpoints": [{"url": web.url}], "auth": auth}),
        )
        .await;
        let mut route = json!({"upstream": name, "hosts": [ns.host(name)], "match": {"http": {"pathPrefix": "/"}}});
        if gateway.is_object() {
            route["gateway"] = gateway;
        }
        ns.put("Route", name, route).await;
    }
    ns.put("Domain", "own", json!({"domain": "shop.example"}))
        .await;
    eventually("the installation's key", async || {
        system.try_get("secret/pointsman-installation-key").await
    })
    .await;

    let is_made =
        |object: &Value| object["metadata"]["labels"]["pointsman.dev/gateway"].is_string();
    let service = eventually("a Service", async || {
        system.list("services").await.into_iter().find(is_made)
    })
    .await;
    assert_eq!(service["spec"]["type"], "ClusterIP");
    let own = service["metadata"]["name"].as_str().unwrap();
    let address = async || {
        ns.kubectl([
            "get",
            "gateway/edge",
            "-ojsonpath={.status.addresses[0].value}",
        ])
        .run()
        .await
    };
    eventually("the Gateway's address", async || {
        service["spec"]["clusterIP"] == address().await
    })
    .await;

    // The chart's own pods serve every Upstream, for egress.
    reads_just(&system, "pointsman-gateway", &ns, &["inner", "outer"]).await;
    reads_just(&system, own, &ns, &["inner", "listener"]).await;
    for (deployment, name) in [("pointsman-traefik", "outer"), (own, "inner")] {
        let pod = Pod::start(&system, &format!("deployment/{deployment}"))
            .await
            .ready()
            .await;
        let request = Request::new(pod.address(8443), &ns.host(name), "/").tls(&ns.host(name));
        let response = request.send().await;
        assert_eq!(
            response.echo().header("authorization"),
            Some(&*format!("Bearer {name}"))
        );
        assert_eq!(
            response.certificate.as_ref() == Some(&certificate.der),
            name == "inner"
        );
        ns.secret(name, &[("token", "rotated")]).await;
        eventually("the new token", async || {
            request.send().await.echo().header("authorization") == Some("Bearer rotated")
        })
        .await;
        pod.stop().await;
    }

    ns.delete("route/inner").await;
    reads_just(&system, own, &ns, &["listener"]).await;
    for account in ["pointsman-gateway", own] {
        writes_only_its_own_lease(&system, account).await;
    }
    // A rule with no names allows every Secret.
    let widen = r#"--patch=[{"op": "remove", "path": "/rules/0/resourceNames"}]"#;
    system
        .kubectl([
            "patch",
            "role",
            "pointsman-gateway-secrets",
            "--type=json",
            widen,
        ])
        .run()
        .await;
    reads_just(&system, "pointsman-gateway", &ns, &["inner", "outer"]).await;
}

async fn writes_only_its_own_lease(system: &Namespace, account: &str) {
    let pod = unique("pod-");
    let kubeconfig = as_pod(system, &pod, account).await;
    let lease = |name: &str, holder: &str| {
        json!({
            "apiVersion": "coordination.k8s.io/v1", "kind": "Lease",
            "metadata": {"name": name}, "spec": {"holderIdentity": holder},
        })
    };
    let apply = async |name: &str, holder: &str| {
        let kubectl = system.kubectl([
            "apply",
            "--server-side",
            "--force-conflicts",
            "--filename=-",
        ]);
        kubectl
            .env("KUBECONFIG", &kubeconfig)
            .input(lease(name, holder).to_string())
            .try_run()
            .await
    };
    let delete = async |name: &str| {
        system
            .kubectl(["delete", "lease", name, "--wait=false"])
            .env("KUBECONFIG", &kubeconfig)
            .try_run()
            .await
    };
    system
        .put_object(lease("pointsman-agent-other", "other"))
        .await;
    for refused in [
        apply("pointsman-leader", &pod).await,
        delete("pointsman-leader").await,
        apply("pointsman-agent-other", &pod).await,
        delete("pointsman-agent-other").await,
        apply("pointsman-agent-forged", "other").await,
    ] {
        let error = refused.unwrap_err();
        assert!(error.contains("may write only its own Lease"), "{error}");
    }
    apply("pointsman-agent-own", &pod).await.unwrap();
    delete("pointsman-agent-own").await.unwrap();
}
