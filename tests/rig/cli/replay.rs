//! `--replay`, on the logs that a real Traefik writes for some Ingresses.

use super::*;

fn ingress(ns: &Namespace, api_service: &str, port: u16) -> Value {
    let path = |path: &str, service: &str| json!({"path": path, "pathType": "Prefix", "backend": {"service": {"name": service, "port": {"number": port}}}});
    let rule = json!({"host": ns.host("app"), "http": {"paths": [path("/", "web"), path("/api/v1", api_service)]}});
    json!({
        "apiVersion": "networking.k8s.io/v1", "kind": "Ingress",
        "metadata": {"name": "site", "namespace": ns.name, "annotations": {"kubernetes.io/ingress.class": "traefik"}},
        "spec": {"rules": [rule]},
    })
}

/// Of four requests, two of them for the API.
async fn traefiks_log(ns: &Namespace, format: &str) -> std::path::PathBuf {
    let log = scratch_dir("log").join("access.log");
    let address = free_address();
    let traefik = Launch::new("traefik", part("traefik"))
        .env("KUBECONFIG", ns.cluster.kubeconfig())
        .args([
            "--global.checkNewVersion=false",
            "--global.sendAnonymousUsage=false",
            &format!("--entryPoints.web.address={address}"),
            &format!("--providers.kubernetesIngress.namespaces={ns}"),
            "--providers.kubernetesIngress.allowExternalNameServices=true",
            &format!("--accessLog.filePath={}", log.display()),
            &format!("--accessLog.format={format}"),
            "--accessLog.filters.statusCodes=200",
        ])
        .start();
    let request = |target: &str| {
        Request::new(address, &ns.host("app"), target).header("User-Agent", "a \"b\" [c]")
    };
    request("/").until(200).await;
    for target in ["/api/v1/orders?key=hunter2", "/api/v1/caf%C3%A9", "/about"] {
        assert_eq!(request(target).send().await.status, 200);
    }
    eventually("four lines", async || {
        std::fs::read_to_string(&log).unwrap().lines().count() == 4
    })
    .await;
    traefik.kill();
    log
}

#[tokio::test]
async fn traefiks_own_logs_show_which_requests_a_change_would_move() {
    let ns = Cluster::shared().await.namespace().await;
    let web = ns.backend("web").await;
    ns.service("api", web.port).await;
    ns.put_object(ingress(&ns, "api", web.port)).await;
    let folder = scratch_dir("replay");
    let [old, new] = ["api", "next"].map(|service| {
        let file = folder.join(format!("{service}.json"));
        std::fs::write(&file, ingress(&ns, service, web.port).to_string()).unwrap();
        file.display().to_string()
    });
    let serving = "--ingress-classes traefik --traefik-namespaces none --ingress-nginx-config none";
    for format in ["common", "json"] {
        let log = traefiks_log(&ns, format).await;
        let replay = |line: &str| cli(&format!("{line} {serving} --replay {}", log.display()));
        // Only the log in JSON names the Service, which is all that check has to compare with.
        let (strict_code, moved) = if format == "json" { (1, 2) } else { (0, 0) };
        for (line, code, rerouted) in [
            (format!("diff {old} {new}"), 1, 2),
            (format!("diff {old} {old}"), 0, 0),
            (format!("check -f {old} --strict"), 0, 0),
            (format!("check -f {new}"), 0, moved),
            (format!("check -f {new} --strict"), strict_code, moved),
        ] {
            let ran = run(replay(&format!("{line} -o json"))).await;
            let names = [
                "requests",
                "rerouted",
                "unguarded",
                "refused",
                "undecided",
                "unreadable",
            ];
            let counts = names.map(|name| ran.json()["replay"][name].as_u64().unwrap());
            assert_eq!(
                (ran.code, counts),
                (code, [4, rerouted, 0, 0, 0, 0]),
                "{format}, {line}: {ran:?}"
            );
        }
        let ran = run(replay(&format!("diff {old} {new}"))).await;
        let example = format!("2 like GET {}/api/v1/orders\n", ns.host("app"));
        for wanted in [
            "2   50.0%  are served the same",
            "2   50.0%  would reach another backend",
            &example,
        ] {
            assert!(ran.out.contains(wanted), "{wanted}: {ran:?}");
        }
        assert!(
            !ran.out.contains("hunter2") && !ran.out.contains("127.0.0.1"),
            "{ran:?}"
        );
    }

    for (line, why) in [
        (
            format!("diff {old} {new} --replay absent.log"),
            "cannot read the log absent.log",
        ),
        (
            "check -f - --replay -".into(),
            "only one of the manifests and the logs",
        ),
    ] {
        let ran = run(cli(&line)).await;
        assert!(ran.code == 2 && ran.err.contains(why), "{ran:?}");
    }
}
