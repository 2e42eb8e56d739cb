//! A user with only `edit` in one namespace, who reaches the operator through the API server.

use std::{
    io::{BufRead, BufReader},
    process::{Command, Stdio},
};

use crate::harness::*;

const POINTSMAN: &str = env!("CARGO_BIN_EXE_pointsman");

struct User {
    kubeconfig: tempfile::NamedTempFile,
}

impl User {
    fn editor_of(ns: Namespace) -> Self {
        ns.kubectl(&["create", "serviceaccount", "dev"]);
        let account = format!("--serviceaccount={}:dev", ns.0);
        ns.kubectl(&[
            "create",
            "rolebinding",
            "dev",
            "--clusterrole=edit",
            &account,
        ]);
        let mut config: Value =
            serde_json::from_str(&ns.kubectl(&["config", "view", "--flatten", "-ojson"])).unwrap();
        config["users"][0]["user"] =
            json!({"token": ns.kubectl(&["create", "token", "dev"]).trim()});
        config["contexts"][0]["context"]["namespace"] = ns.0.into();
        let kubeconfig = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&kubeconfig, config.to_string()).unwrap();
        Self { kubeconfig }
    }

    fn try_run(&self, program: &str, line: &str, input: &str) -> Result<String, String> {
        let variable = format!("KUBECONFIG={}", self.kubeconfig.path().display());
        let args: Vec<_> = [variable.as_str(), program]
            .into_iter()
            .chain(line.split(' '))
            .collect();
        try_run("env", &args, input)
    }

    fn pointsman(&self, line: &str) -> String {
        self.try_run(POINTSMAN, line, "")
            .unwrap_or_else(|error| panic!("{error}"))
    }
}

fn expect(host: &str, status: u16) {
    for (gateway, address) in gateway_addresses() {
        eventually(&format!("{status} for {host} from {gateway}"), || {
            let seen = Connection::open(address, Protocol::Http1)?
                .post(host, "/")?
                .status;
            check(seen, |seen| *seen == status).map_err(|seen| anyhow::anyhow!("{seen}"))
        });
    }
}

#[test]
fn a_user_with_only_edit_finds_and_undoes_their_own_bad_edit_and_no_other_teams() {
    installed();
    let [own, other] = ["editors", "strangers"].map(Workload::start);
    let host = own.host(Protocol::Http1);
    let dev = User::editor_of(own.ns);
    assert!(
        dev.try_run("kubectl", "get pmsdm --all-namespaces", "")
            .is_err()
    );
    wait_for_a_clean_audit();

    let mut mapping = own.ns.get("pmsdm/web");
    mapping["spec"]["service"] = "wbe".into();
    let edit = json!({"apiVersion": mapping["apiVersion"], "kind": mapping["kind"], "metadata": {"name": "web"}, "spec": mapping["spec"]});
    let warned = dev
        .try_run(POINTSMAN, "diff -n editors -f -", &edit.to_string())
        .unwrap_err();
    assert!(warned.contains("error[ServiceNotFound]"), "{warned}");
    dev.try_run(
        "kubectl",
        "apply --server-side --force-conflicts -f -",
        &edit.to_string(),
    )
    .unwrap();
    expect(&host, 503);

    eventually("top to show the errors", || {
        let figures: Value = serde_json::from_str(&dev.pointsman("top -o json")).unwrap();
        assert!(!figures.to_string().contains("strangers"));
        check(figures, |figures| {
            figures["failing"][0]["object"]["name"] == "web"
        })
    });
    assert!(
        dev.pointsman(&format!("explain http://{host}/"))
            .starts_with("reject 503 service_not_found")
    );
    wait_for_a_clean_audit();
    let revisions = dev.pointsman("revisions");
    assert!(
        revisions.contains("editors/web") && !revisions.contains("strangers"),
        "{revisions}"
    );
    assert!(dev.pointsman("quota").contains("maxConfigCost"));

    dev.pointsman("rollback pmsdm/web");
    expect(&host, 200);

    other
        .ns
        .patch("pmsdm/web", json!({"spec": {"service": "wbe"}}));
    let others_host = other.host(Protocol::Http1);
    expect(&others_host, 503);
    for line in [
        "rollback -n strangers pmsdm/web",
        "revisions -n strangers",
        "top -n strangers",
    ] {
        let refused = dev.try_run(POINTSMAN, line, "").unwrap_err();
        assert!(
            refused.contains("cannot sign in for the namespace strangers"),
            "{refused}"
        );
    }
    expect(&others_host, 503);

    assert_dashboard_opens(&dev, &host);
    for workload in [own, other] {
        workload
            .ns
            .patch("pmsdm/web", json!({"spec": {"service": "web"}}));
        workload.ns.wait("pmsdm/web", "Programmed");
    }
    wait_for_a_clean_audit();
}

/// The API server rewrites the links of the pages that it passes on, and the command undoes that.
fn assert_dashboard_opens(dev: &User, host: &str) {
    let mut relay = Command::new(POINTSMAN)
        .arg("dashboard")
        .env("KUBECONFIG", dev.kubeconfig.path())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let url = BufReader::new(relay.stdout.take().unwrap())
        .lines()
        .next()
        .unwrap()
        .unwrap();
    let cookies = tempfile::NamedTempFile::new().unwrap();
    let cookies = cookies.path().to_str().unwrap();
    let fetch = |url: &str| {
        try_run(
            "curl",
            &["-fsSL", "--noproxy", "*", "-b", cookies, "-c", cookies, url],
            "",
        )
    };
    let root = url.split("/open/").next().unwrap();
    let pages = [fetch(&url), fetch(&format!("{root}/assets/style.css"))];
    signal(&relay.id().to_string(), "TERM");
    assert!(relay.wait().unwrap().success());
    let [page, _] = pages.map(Result::unwrap);
    assert!(page.contains(&format!("href=\"/hosts/{host}\"")), "{page}");
    assert!(
        !page.contains("strangers") && !page.contains("/proxy/"),
        "{page}"
    );
}
