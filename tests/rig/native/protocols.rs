//! Long modes: others' suites for HTTP/2, gRPC and TLS, on this engine and on Traefik.
//! Install them with `scripts/install-rig h2spec grpc-interop testssl`.

use std::collections::BTreeSet;

use super::*;

const GRPC_CASES: &str = "empty_unary large_unary client_streaming server_streaming ping_pong empty_stream \
    timeout_on_sleeping_server cancel_after_begin cancel_after_first_response status_code_and_message \
    special_status_message custom_metadata unimplemented_method unimplemented_service";

/// The protocol is told from the first bytes, so these get a 400 in HTTP/1.1, as from Traefik without TLS.
const INVALID_PREFACE: &str = "--tls --insecure Sends invalid connection preface";
/// Every suite is AEAD with forward secrecy, so the client picks the one that is fastest for it.
const CIPHER_ORDER: &str = "HIGH cipher_order: NOT a cipher order configured";

type Findings = BTreeSet<String>;

struct Site {
    stack: Stack,
    ns: Namespace,
}

impl Site {
    /// Serves the host `localhost` from a port, with a certificate of the rig's authority.
    async fn start(endpoint: Value) -> Self {
        let stack = Stack::builder()
            .gateways(&["traefik", "native"])
            .start()
            .await;
        let ns = stack.namespace().await;
        let certificate = Authority::trusted().issue(&["localhost"]);
        let pair = [
            ("tls.crt", &*certificate.pem),
            ("tls.key", &*certificate.key_pem),
        ];
        ns.secret("tls", &pair).await;
        ns.put("Upstream", "web", endpoint).await;
        let spec = json!({
            "upstream": "web", "hosts": ["localhost"], "match": {"http": {"pathPrefix": "/"}},
            "tls": {"secretName": "tls"}, "protocolConfig": {"autoRedirectToHttps": false},
        });
        ns.put("Route", "web", spec).await;
        ns.programmed("route/web").await;
        Self { stack, ns }
    }

    /// What `suite` finds in the engine `native` and not in Traefik.
    async fn own_findings(&self, suite: impl AsyncFn(&Gateway) -> Findings) -> Vec<String> {
        let of_traefik = suite(self.stack.gateway("traefik")).await;
        let of_native = suite(self.stack.gateway("native")).await;
        println!(
            "in {}\ntraefik: {of_traefik:#?}\nnative: {of_native:#?}",
            self.ns
        );
        of_native.difference(&of_traefik).cloned().collect()
    }
}

#[tokio::test]
#[ignore = "a long mode"]
async fn h2spec_finds_only_what_is_known() {
    let web = Backend::start("web");
    let site = Site::start(json!({"endpoints": [{"url": web.url}]})).await;
    let suite = async |gateway: &Gateway| {
        let mut findings = Findings::new();
        for (address, flags) in [
            (gateway.https_address, "--tls --insecure"),
            (gateway.http_address, ""),
        ] {
            let output = Launch::new("h2spec", part("h2spec"))
                .args(["--host=localhost", "--strict"])
                .arg(format!("--port={}", address.port()))
                .args(flags.split_whitespace())
                .output()
                .await;
            let text = String::from_utf8_lossy(&output.stdout);
            let total = text.lines().find(|line| line.contains(" tests, "));
            println!(
                "{gateway} {flags}: {}\n{}",
                total.expect(&text),
                text.split("Failures:").nth(1).unwrap_or_default()
            );
            let failed = text
                .lines()
                .filter_map(|line| line.split_once("× ")?.1.split_once(": "));
            findings.extend(failed.map(|(_, case)| format!("{flags} {case}").trim().to_owned()));
        }
        findings
    };
    assert_eq!(site.own_findings(suite).await, [INVALID_PREFACE]);
}

#[tokio::test]
#[ignore = "a long mode"]
async fn grpcs_interoperability_tests_pass() {
    let program = Launch::new("grpc-interop", part("grpc-interop"));
    let address = free_address();
    let _server = program
        .clone()
        .arg("serve")
        .arg(address.to_string())
        .start();
    let site = Site::start(
        json!({"protocol": "grpc", "endpoints": [{"url": format!("http://{address}")}]}),
    )
    .await;
    let suite = async |gateway: &Gateway| {
        let mut findings = Findings::new();
        let authority = &Authority::trusted().file;
        for case in GRPC_CASES.split_whitespace() {
            for (address, authority) in [
                (gateway.https_address, Some(authority)),
                (gateway.http_address, None),
            ] {
                let client = program
                    .clone()
                    .args([case, &address.to_string(), "localhost"])
                    .args(authority);
                findings.extend(
                    client
                        .try_run()
                        .await
                        .err()
                        .map(|error| format!("{gateway} {case}: {error}")),
                );
            }
        }
        findings
    };
    assert_eq!(site.own_findings(suite).await, [""; 0]);
}

#[tokio::test]
#[ignore = "a long mode"]
async fn testssl_finds_only_what_is_known() {
    let web = Backend::start("web");
    let site = Site::start(json!({"endpoints": [{"url": web.url}]})).await;
    let suite = async |gateway: &Gateway| {
        let report = scratch_dir("testssl").join("report.json");
        let scan = Launch::new("testssl", part("testssl"))
            .args([
                "--nodns",
                "none",
                "--ip",
                "127.0.0.1",
                "--warnings",
                "off",
                "--color",
                "0",
            ])
            .args([
                "--protocols",
                "--standard",
                "--pfs",
                "--server-defaults",
                "--server-preference",
                "--headers",
                "--vulnerable",
            ])
            .arg("--jsonfile")
            .arg(&report)
            .arg(format!("localhost:{}", gateway.https_address.port()))
            .start();
        eventually_within(
            std::time::Duration::from_secs(600),
            "the scan",
            async || scan.exit_status(),
        )
        .await;
        let report: Vec<Value> = serde_json::from_slice(&fs::read(report).unwrap()).unwrap();
        assert!(report.iter().any(|it| it["id"] == "RC4"), "{}", scan.log());
        let faults = report
            .iter()
            .filter(|it| it["severity"] != "OK" && it["severity"] != "INFO");
        faults
            .map(|it| {
                format!("{} {}: {}", it["severity"], it["id"], it["finding"]).replace('"', "")
            })
            .collect()
    };
    assert_eq!(site.own_findings(suite).await, [CIPHER_ORDER]);
}
