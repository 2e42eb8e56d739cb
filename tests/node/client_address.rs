//! Which address a guard judges, for a client that is neither a pod nor the node.

use crate::harness::*;

const CLIENT: &str = "192.0.2.2";

/// A network namespace with a link to the node. Both end with the node.
fn connect_client() {
    for command in [
        "netns add client",
        "link add outside type veth peer name uplink netns client",
        "address add 192.0.2.1/24 dev outside",
        "link set outside up",
        &format!("-netns client address add {CLIENT}/24 dev uplink"),
        "-netns client link set uplink up",
    ] {
        run("ip", &command.split(' ').collect::<Vec<_>>(), "");
    }
}

/// The status of a request to the Service's node port, where a load balancer would send it.
fn status_through(service: &str, host: &str) -> Result<String, String> {
    let port = &SYSTEM.get(&format!("service/{service}"))["spec"]["ports"][0]["nodePort"];
    let curl = format!(
        "curl -s -m 10 -o /dev/null -w %{{http_code}} -H Host:{host} http://192.0.2.1:{port}/"
    );
    let arguments: Vec<_> = ["--net=/run/netns/client"]
        .into_iter()
        .chain(curl.split(' '))
        .collect();
    try_run("nsenter", &arguments, "")
}

#[test]
fn on_the_charts_default_service_an_allowlist_judges_the_clients_own_address() {
    installed();
    connect_client();
    let ns = Workload::start("allowlist").ns;
    for (name, range) in [("client", CLIENT), ("cluster", "10.0.0.0/8")] {
        let mapping = json!({
            "domain": format!("{name}.allowlist.localhost"), "service": "web", "internalPort": 80,
            "protocolConfig": {"httpEnabled": true, "httpsEnabled": false, "autoRedirectToHttps": false},
            "plugins": {"items": [{"ref": "ip-allowlist", "config": {"cidrs": [range]}}]},
        });
        ns.put(
            "pointsman.dev/v1alpha1",
            "ServiceDomainMapping",
            name,
            mapping,
        );
        ns.wait(&format!("pmsdm/{name}"), "Programmed");
    }
    let statuses = |service: &str| {
        ["client", "cluster"].map(|name| {
            eventually("an answer", || {
                status_through(service, &format!("{name}.allowlist.localhost"))
            })
        })
    };
    for engine in ENGINES {
        assert_eq!(
            statuses(&format!("pointsman-{engine}")),
            ["200", "403"],
            "{engine}"
        );
    }

    // Kubernetes' own default hides the client, which shows that the test can tell.
    let selector = &SYSTEM.get("service/pointsman-traefik")["spec"]["selector"];
    let spec = json!({"type": "LoadBalancer", "selector": selector, "ports": [{"port": 80, "targetPort": "http"}]});
    SYSTEM.put("v1", "Service", "masquerading", spec);
    assert_eq!(statuses("masquerading"), ["403", "200"]);
    SYSTEM.kubectl(&["delete", "service", "masquerading"]);
}
