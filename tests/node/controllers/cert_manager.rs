//! cert-manager, with Pebble as its CA.

use super::*;

const DNS: &str = "127.0.0.1:5354";
const SOLVER_IMAGE: &str = "localhost/acmesolver:1";

fn pebble() -> Daemon {
    let own = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let config = json!({"pebble": {
        "listenAddress": "127.0.0.1:14000",
        "certificate": file_with("pebble.crt", &own.cert.pem()),
        "privateKey": file_with("pebble.key", &own.signing_key.serialize_pem()),
        "httpPort": 80,
        "tlsPort": 443,
        "keyAlgorithm": "ecdsa",
        "profiles": {"default": {"validityPeriod": 7_776_000}},
    }});
    let config = file_with("pebble.json", &config.to_string());
    Daemon::start("pebble", &["-dnsserver", DNS, "-config", &config])
}

/// `solver` says which kind of route answers the challenges.
fn issuer(ns: Namespace, name: &str, solver: &str, mut settings: Value) {
    let security = json!({"runAsNonRoot": true, "runAsUser": 65532, "seccompProfile": {"type": "RuntimeDefault"}});
    settings["podTemplate"] = json!({"spec": {"securityContext": security}});
    let acme = json!({
        "server": "https://127.0.0.1:14000/dir",
        "skipTLSVerify": true,
        "privateKeySecretRef": {"name": format!("{name}-account")},
        "solvers": [{"http01": {solver: settings}}],
    });
    ns.put("cert-manager.io/v1", "Issuer", name, json!({"acme": acme}));
}

#[test]
fn it_issues_through_pebble_for_an_ingress_a_mapping_and_a_gateway() {
    let chart = installed_beside();
    import_program(SOLVER_IMAGE, &part("acmesolver"), "acmesolver");
    let ns = workload("certificates").ns;
    expose(ns);
    let host = |name: &str| format!("{name}.certificates.test");
    let by_issuer = |name: &str| json!({"cert-manager.io/issuer": name});
    let mut served = vec![("ingress", chart), ("mapping", chart)];

    issuer(
        ns,
        "chart",
        "ingress",
        json!({"ingressClassName": "pointsman"}),
    );
    ingress(
        ns,
        &host("ingress"),
        by_issuer("chart"),
        json!([{"hosts": [host("ingress")], "secretName": "ingress"}]),
    );
    let mapping = json!({"domain": host("mapping"), "service": "web", "internalPort": 80, "tls": {"secretName": "mapping"}});
    ns.put(OURS, "ServiceDomainMapping", "web", mapping);
    let certificate = json!({"secretName": "mapping", "dnsNames": [host("mapping")], "issuerRef": {"name": "chart"}});
    ns.put("cert-manager.io/v1", "Certificate", "mapping", certificate);

    ns.put(OURS, "Tenant", ns.0, json!({"limits": {"maxGateways": 3}}));
    for engine in ENGINES {
        let parents = json!([{"name": engine}]);
        issuer(
            ns,
            engine,
            "gatewayHTTPRoute",
            json!({"parentRefs": parents}),
        );
        let listeners = json!([
            {"name": "web", "port": 80, "protocol": "HTTP"},
            {"name": "secure", "port": 443, "protocol": "HTTPS", "hostname": host(engine), "tls": {"certificateRefs": [{"name": engine}]}},
        ]);
        ns.apply(&json!({
            "apiVersion": GATEWAY_API, "kind": "Gateway",
            "metadata": {"name": engine, "annotations": by_issuer(engine)},
            "spec": {"gatewayClassName": format!("pointsman-{engine}"), "listeners": listeners},
        }));
        let rules = json!([{"backendRefs": [{"name": "web", "port": 80}]}]);
        ns.put(
            GATEWAY_API,
            "HTTPRoute",
            engine,
            json!({"parentRefs": parents, "hostnames": [host(engine)], "rules": rules}),
        );
        served.push((engine, gateway_address(ns, engine)));
    }

    let hosts = String::from_iter(
        served
            .iter()
            .map(|(name, address)| format!("{address} {}\n", host(name))),
    );
    let config = format!(
        ".:5354 {{\nbind 127.0.0.1\nhosts {}\n}}\n",
        file_with("hosts", &hosts)
    );
    let _dns = Daemon::start("coredns", &["-conf", &file_with("Corefile", &config)]);
    let _pebble = pebble();
    let _manager = Daemon::start("cert-manager", &[KUBECONFIG, SOLVER_IMAGE, DNS]);

    for (name, address) in served {
        let read = [
            "--namespace",
            ns.0,
            "get",
            "secret",
            name,
            r#"--template={{index .data "tls.crt" | base64decode}}"#,
        ];
        let chain = eventually(&format!("the Secret {name}"), || {
            try_run("kubectl", &read, "")
        });
        let (leaf, _) = chain.split_once("-----END").unwrap();
        let connect = [
            "s_client",
            "-ign_eof",
            "-connect",
            &format!("{address}:443"),
            "-servername",
            &host(name),
        ];
        let request = format!(
            "GET / HTTP/1.1\r\nHost: {}\r\nConnection: close\r\n\r\n",
            host(name)
        );
        let shown = eventually(&format!("{name} to be served with it"), || {
            check(try_run("openssl", &connect, &request)?, |shown| {
                shown.contains(leaf) && shown.contains("HTTP/1.1 200")
            })
        });
        assert!(shown.contains("Pebble Intermediate CA"), "{shown}");
    }
    ns.kubectl(&["delete", "gateways", "--all"]);
}
