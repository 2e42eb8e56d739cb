//! Handshakes, as OpenSSL's client sees them.

use super::*;

/// What `openssl s_client` prints of a handshake and one request, if they succeed.
async fn handshake(address: SocketAddr, host: &str, flags: &str) -> Option<String> {
    let request = format!("GET / HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n");
    let output = Launch::new("openssl", "openssl")
        .args(["s_client", "-ign_eof", "-servername", host, "-connect"])
        .arg(address.to_string())
        .args(flags.split_whitespace())
        .input(request)
        .output()
        .await;
    Some(String::from_utf8_lossy(&output.stdout).into_owned())
        .filter(|text| text.contains("\nHTTP/1.1 "))
}

async fn secret(name: &str, key_flags: &str) -> Value {
    let key = scratch_dir("key").join("key.pem");
    let certificate = Launch::new("openssl", "openssl")
        .args([
            "req",
            "-x509",
            "-nodes",
            "-subj",
            &format!("/CN={name}"),
            "-addext",
        ])
        .arg(format!("subjectAltName=DNS:{HOST}"))
        .args(key_flags.split(' '))
        .arg("-keyout")
        .arg(&key)
        .run()
        .await;
    let data = json!({"tls.crt": certificate, "tls.key": fs::read_to_string(key).unwrap()});
    json!({"apiVersion": "v1", "kind": "Secret", "type": "kubernetes.io/tls", "metadata": {"name": name}, "stringData": data})
}

#[tokio::test]
async fn a_client_gets_ecdsa_if_it_can_check_it_and_else_rsa() {
    let with = |name: &str, path: &str| {
        mapping(name, json!({"basePath": path, "tls": {"secretName": name}}))
    };
    let objects = [
        secret("rsa", "-newkey rsa:2048").await,
        secret("ecdsa", "-newkey ec -pkeyopt ec_paramgen_curve:P-256").await,
        with("rsa", "/"),
        with("ecdsa", "/other"),
    ];
    let served = Served::spawn(&objects, pointsman().arg("serve"));
    served.https("/").until(200).await;
    for (flags, expected) in [
        ("", "ecdsa"),
        ("-tls1_2", "ecdsa"),
        ("-sigalgs rsa_pss_rsae_sha256", "rsa"),
        ("-tls1_2 -cipher ECDHE-RSA-AES128-GCM-SHA256", "rsa"),
    ] {
        let shown = handshake(served.https, HOST, flags)
            .await
            .expect(flags)
            .replace(' ', "");
        assert!(
            shown.contains(&format!("subject=CN={expected}")),
            "{flags}: {shown}"
        );
    }
}

#[tokio::test]
async fn a_session_is_resumed_in_both_versions_of_tls() {
    let served = Served::start().await;
    let session = scratch_dir("session").join("session");
    for version in ["-tls1_2", "-tls1_3"] {
        for (flag, expected) in [("-sess_out", "\nNew, "), ("-sess_in", "\nReused, ")] {
            let flags = format!("{version} {flag} {}", session.display());
            let shown = handshake(served.https, HOST, &flags).await.unwrap();
            assert!(shown.contains(expected), "{flags}: {shown}");
        }
    }
}

#[tokio::test]
async fn no_engine_takes_a_cbc_suite_or_a_version_under_the_least() {
    let newest = Stack::builder()
        .env("POINTSMAN_TLS_MIN_VERSION", "1.3")
        .start()
        .await;
    for (stack, takes_tls_1_2) in [(Stack::shared().await, true), (&newest, false)] {
        let ns = stack.namespace().await;
        let web = ns.backend("web").await;
        ns.secret("ca", &[("ca.crt", &Authority::trusted().pem())])
            .await;
        let asking = json!({"clientCA": {"secretName": "ca", "optional": true}});
        for (name, tls) in [("plain", Value::Null), ("asking", asking)] {
            let spec = json!({"domain": ns.host(name), "service": "web", "internalPort": web.port, "tls": tls});
            ns.put("ServiceDomainMapping", name, spec).await;
            ns.programmed(&format!("pmsdm/{name}")).await;
        }
        for gateway in &stack.gateways {
            let _held = gateway.serve_natively().await;
            for host in ["plain", "asking", "unknown"].map(|name| ns.host(name)) {
                for (flags, is_taken) in [
                    ("-tls1_3", true),
                    ("-tls1_2", takes_tls_1_2),
                    ("-tls1_2 -cipher ALL:!AESGCM:!CHACHA20", false),
                    ("-tls1_1 -cipher ALL:@SECLEVEL=0", false),
                ] {
                    let shown = handshake(gateway.https_address, &host, flags).await;
                    assert_eq!(shown.is_some(), is_taken, "{gateway} {host} {flags}");
                }
            }
        }
    }
}
