use k8s_openapi::api::core::v1::ConfigMap;

use super::*;
use crate::cluster::discovery::pods::{Claim, Claims, LeanPod};

const ADDRESS: &str = "10.1.0.1";

fn pod(namespace: &str, started: &str, edit: impl FnOnce(&mut Value)) -> Option<Claim> {
    let mut pod = json!({
        "metadata": {"namespace": namespace, "name": "web", "uid": namespace},
        "spec": {"containers": []},
        "status": {"startTime": format!("2026-01-01T{started}:00Z"), "podIPs": [{"ip": ADDRESS}, {"ip": "fd00::1"}]},
    });
    edit(&mut pod);
    serde_json::from_value::<LeanPod>(pod).unwrap().claim()
}

#[test]
fn an_address_belongs_to_the_newest_pod_that_is_not_leaving() {
    let mut claims = Claims::default();
    let mut directory = Directory::default();
    let mut owner_after = |delta| {
        let change = claims.apply(delta)?;
        directory.apply(change);
        let [v4, v6] = [ADDRESS, "fd00::1"]
            .map(|address| directory.pod_owners().owner(address.parse().unwrap()));
        assert_eq!(v4, v6);
        Some(v4.map_or("nobody".to_owned(), ToString::to_string))
    };
    let old = || pod("old", "01:00", |_| {}).unwrap();
    let leaving = || {
        pod("new", "02:00", |pod| {
            pod["metadata"]["deletionTimestamp"] = json!("2026-01-02T00:00:00Z")
        })
    };
    assert_eq!(owner_after(Delta::All(vec![old()])).unwrap(), "old");
    assert_eq!(
        owner_after(Delta::Put(old())),
        None,
        "most of a pod's changes are no news"
    );
    assert_eq!(
        owner_after(Delta::Put(pod("new", "02:00", |_| {}).unwrap())).unwrap(),
        "new"
    );
    assert_eq!(owner_after(Delta::Put(leaving().unwrap())).unwrap(), "old");
    assert_eq!(owner_after(Delta::Gone(old())).unwrap(), "new");
    assert_eq!(
        owner_after(Delta::Gone(leaving().unwrap())).unwrap(),
        "nobody"
    );
}

#[test]
fn a_pod_on_the_nodes_network_owns_no_address() {
    assert!(
        pod("ns", "01:00", |pod| pod["spec"]["hostNetwork"] =
            json!(true))
        .is_none()
    );
}

#[test]
fn the_largest_clusters_pods_fit_in_config_maps_that_agents_read_back() {
    let pods = (0..150_000_u32).map(|n| {
        let address = std::net::Ipv4Addr::from_bits(0x0a00_0000 + n / 100 * 256 + n % 100);
        (address.into(), format!("{:063}", n % 10_000).into())
    });
    let written: PodOwners = pods.collect();
    let mut directory = Directory::default();
    for shard in written.shards() {
        let mut map = ConfigMap {
            data: Some(shard.data()),
            ..ConfigMap::default()
        };
        assert!(
            map.data
                .iter()
                .flatten()
                .all(|(_, text)| text.len() < 256 << 10)
        );
        map.metadata.name = Some(shard.name());
        directory.apply(Change::PublishedPods(Delta::Put(
            OwnerShard::read(&map).unwrap(),
        )));
    }
    assert!(*directory.pod_owners() == written);
}

/// Agents read the ConfigMaps of an operator of another version.
#[test]
fn the_stored_form_stays_as_it_is() {
    let owners = owners(&[
        ("10.1.2.3", "shop"),
        ("10.1.2.4", "shop"),
        ("fd00::1:1", "blog"),
    ]);
    let shards = owners.shards().iter().filter(|shard| !shard.is_empty());
    let stored: Vec<_> = shards
        .map(|shard| format!("{} {}", shard.name(), shard.data()["addresses.json"]))
        .collect();
    assert_eq!(
        stored,
        [
            r#"pointsman-pods-28 {"blog":["fd00::1:1"]}"#,
            r#"pointsman-pods-43 {"shop":["10.1.2.3","10.1.2.4"]}"#
        ]
    );
}
