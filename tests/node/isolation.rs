//! Two teams that have only the `edit` role, in a cluster that enforces no NetworkPolicy.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket},
    sync::{Arc, Mutex},
    time::Duration,
};

use hickory_server::proto::op::Message;
use hickory_server::proto::rr::{RData, Record, RecordType, rdata::A};

use crate::harness::*;

/// The Service `run` of the namespace `app` has this name too, if a search path completes it.
const OUTSIDE_NAME: &str = "run.app";

/// Stands between the pods and the cluster's DNS, which forwards nothing, and answers for [`OUTSIDE_NAME`].
struct OutsideDns {
    address: Arc<Mutex<Ipv4Addr>>,
    server: String,
}

impl OutsideDns {
    fn start() -> Self {
        let node = Namespace("default").get("node/node");
        let cluster_dns: SocketAddr = (
            text(&node["status"]["addresses"][0]["address"])
                .parse::<IpAddr>()
                .unwrap(),
            53,
        )
            .into();
        let socket = UdpSocket::bind((cluster_dns.ip(), 0)).unwrap();
        let dns = Self {
            address: Arc::new(Mutex::new(Ipv4Addr::UNSPECIFIED)),
            server: socket.local_addr().unwrap().to_string(),
        };
        let address = dns.address.clone();
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok((length, client)) = socket.recv_from(&mut buffer) {
                let address = *address.lock().unwrap();
                if let Some(answer) = answer(&buffer[..length], address, cluster_dns) {
                    socket.send_to(&answer, client).unwrap();
                }
            }
        });
        dns.divert("--insert");
        dns
    }

    fn divert(&self, verb: &str) {
        let rule = [
            "--protocol",
            "udp",
            "--dport",
            "53",
            "--jump",
            "DNAT",
            "--to-destination",
            &self.server,
        ];
        run(
            "iptables",
            &[&["--table", "nat", verb, "PREROUTING"], &rule[..]].concat(),
            "",
        );
    }

    fn point_at(&self, address: IpAddr) {
        let IpAddr::V4(address) = address else {
            panic!("the node has only IPv4")
        };
        *self.address.lock().unwrap() = address;
    }
}

impl Drop for OutsideDns {
    fn drop(&mut self) {
        self.divert("--delete");
    }
}

fn answer(question: &[u8], address: Ipv4Addr, cluster_dns: SocketAddr) -> Option<Vec<u8>> {
    let message = Message::from_vec(question).ok()?;
    let query = message.queries.first()?.clone();
    if query.name().to_ascii().trim_end_matches('.') != OUTSIDE_NAME {
        let socket = UdpSocket::bind((cluster_dns.ip(), 0)).ok()?;
        socket.set_read_timeout(Some(Duration::from_secs(5))).ok()?;
        socket.send_to(question, cluster_dns).ok()?;
        let mut buffer = [0; 4096];
        let length = socket.recv(&mut buffer).ok()?;
        return Some(buffer[..length].into());
    }
    let mut response = Message::response(message.metadata.id, message.metadata.op_code);
    if query.query_type() == RecordType::A {
        response.add_answer(Record::from_rdata(
            query.name().clone(),
            1,
            RData::A(A(address)),
        ));
    }
    response.add_query(query);
    response.to_vec().ok()
}

/// A namespace with one pod, and a user who may edit it.
struct Team {
    ns: Namespace,
    pod: Pod,
}

impl Team {
    fn start(name: &'static str) -> Self {
        let workload = Workload {
            ns: Namespace(name).create(),
        };
        workload.ns.kubectl(&[
            "create",
            "rolebinding",
            "edit",
            "--clusterrole",
            "edit",
            "--user",
            name,
        ]);
        workload.deploy("web", 1);
        Self {
            ns: workload.ns,
            pod: workload.pods("web", 1).remove(0),
        }
    }

    fn put(&self, api_version: &str, kind: &str, name: &str, spec: Value) {
        let object = json!({"apiVersion": api_version, "kind": kind, "metadata": {"name": name}, "spec": spec});
        run(
            "kubectl",
            &[
                "--as",
                self.ns.0,
                "--namespace",
                self.ns.0,
                "apply",
                "--filename",
                "-",
            ],
            &object.to_string(),
        );
    }

    fn host(&self, name: &str) -> String {
        format!("{name}.{}.localhost", self.ns.0)
    }

    /// A plain route.
    fn publish(&self, name: &str, host: impl std::fmt::Display) {
        let endpoints = json!([{"url": format!("http://{host}:8000")}]);
        self.put(
            "pointsman.dev/v1alpha1",
            "Upstream",
            name,
            json!({"endpoints": endpoints}),
        );
        let plain =
            json!({"httpEnabled": true, "httpsEnabled": false, "autoRedirectToHttps": false});
        let route = json!({"upstream": name, "hosts": [self.host(name)], "match": {"http": {}}, "protocolConfig": plain});
        self.put("pointsman.dev/v1alpha1", "Route", name, route);
    }
}

/// Until every gateway pod answers for `host` from the pod `expected`, or with the refusal of that code. No answer on
/// the way may come from `forbidden`.
fn wait_for_answers(host: &str, expected: &str, forbidden: &Pod) {
    for (gateway, address) in gateway_addresses() {
        eventually(&format!("{expected} for {host} from {gateway}"), || {
            let response = Connection::open(address, Protocol::Http1)?.post(host, "/")?;
            let pod = response
                .headers
                .get("x-pod")
                .map(|pod| pod.to_str().unwrap());
            assert_ne!(pod, Some(forbidden.name()), "{gateway} {host}");
            let code =
                serde_json::from_str::<Value>(&response.body).unwrap_or_default()["code"].take();
            anyhow::ensure!(pod == Some(expected) || code == expected, "{response:?}");
            Ok(())
        });
    }
}

#[test]
fn a_team_reaches_no_pod_of_another_by_its_address_or_by_a_name_that_comes_to_resolve_to_it() {
    installed();
    let other = Team::start("app");
    let team = Team::start("isolated");
    let dns = OutsideDns::start();
    let denied = "destination_denied";

    // So far, no Service selects either pod.
    team.publish("address", other.pod.ip());
    team.ns.wait("pmup/address", "Accepted=False");
    assert_eq!(
        condition(&team.ns.get("pmup/address"), "Accepted")["reason"],
        "DestinationDenied"
    );
    wait_for_answers(&team.host("address"), "upstream_not_found", &other.pod);

    other.put(
        "v1",
        "Service",
        "run",
        json!({"selector": {"app": "web"}, "ports": [{"port": 8000}]}),
    );
    other.publish("own", OUTSIDE_NAME);
    wait_for_answers(&other.host("own"), other.pod.name(), &team.pod);
    dns.point_at(team.pod.ip());
    team.publish("name", OUTSIDE_NAME);
    team.ns.wait("pmroute/name", "Ready");

    let gateway = gateway_pods("caddy")[0].ip();
    for address in [other.pod.ip(), other.ns.cluster_ip("run"), gateway] {
        dns.point_at(team.pod.ip());
        wait_for_answers(&team.host("name"), team.pod.name(), &other.pod);
        dns.point_at(address);
        wait_for_answers(&team.host("name"), denied, &other.pod);
    }

    dns.point_at(other.ns.cluster_ip("run"));
    other.ns.kubectl(&[
        "--as",
        "app",
        "annotate",
        "service/run",
        "pointsman.dev/allow-from=isolated",
    ]);
    wait_for_answers(&team.host("name"), other.pod.name(), &team.pod);
}
