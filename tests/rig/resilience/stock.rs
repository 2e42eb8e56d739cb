//! Proxies with no agent, on the ConfigMaps as a kubelet mounts them.

use std::{fs, os::unix::fs::symlink, path::Path};

use super::*;

/// Writes a new hidden folder, swaps the link `..data` to it, and removes the old one.
fn mount(dir: &Path, config_map: &Value) {
    let version = unique("..version_");
    let previous = fs::read_link(dir.join("..data"));
    let files = config_map["data"].as_object().unwrap();
    fs::create_dir(dir.join(&version)).unwrap();
    for (name, text) in files {
        let text = text
            .as_str()
            .unwrap()
            .replace("/etc/pointsman", dir.to_str().unwrap());
        fs::write(dir.join(&version).join(name), text).unwrap();
    }
    symlink(version, dir.join("..data_tmp")).unwrap();
    fs::rename(dir.join("..data_tmp"), dir.join("..data")).unwrap();
    match previous {
        Ok(previous) => fs::remove_dir_all(dir.join(previous)).unwrap(),
        Err(_) => files
            .keys()
            .for_each(|name| symlink(Path::new("..data").join(name), dir.join(name)).unwrap()),
    }
}

#[tokio::test]
async fn stock_proxies_serve_the_mounted_config_maps_and_follow_their_updates() {
    let http = free_address();
    let https = free_address();
    let listen = [
        format!("--http-listen={http}"),
        format!("--https-listen={https}"),
    ];
    let stack = Stack::builder()
        .gateways(&[])
        .operator_args(listen)
        .start()
        .await;
    let site = Site::new(&stack).await;
    let mut checked = site.mapping("checked", 0);
    let mut secure = site.mapping("secure", 0);
    checked["spec"]["plugins"] = json!({"items": [{"ref": "request-id"}]});
    secure["spec"]["protocolConfig"] = json!({});
    site.ns.put_object(checked).await;
    site.ns.put_object(secure).await;
    let mut admin = site.mapping("app", 0);
    admin["metadata"]["name"] = "admin".into();
    admin["spec"]["basePath"] = "/my/admin".into();
    admin["spec"]["plugins"] =
        json!({"items": [{"ref": "ip-allowlist", "config": {"cidrs": ["192.0.2.1"]}}]});
    site.ns.put_object(admin).await;
    let get = |name: &str| Request::new(http, &site.ns.host(name), "/");

    for engine in PROXIES {
        let dir = scratch_dir("mount");
        let update = async |version| {
            site.map("app", version).await;
            site.ns.wait("pmsdm/app", "Ready=True").await;
            mount(
                &dir,
                &stack
                    .system
                    .get(&format!("configmap/pointsman-{engine}"))
                    .await,
            );
        };
        update(0).await;
        let _proxy = match engine {
            "caddy" => Gateway::proxy_command(engine)
                .args(["run", "--watch", "--config"])
                .arg(dir.join("caddy.json")),
            _ => Gateway::proxy_command(engine)
                .arg("--configFile")
                .arg(dir.join("static.yaml")),
        }
        .start();
        assert_eq!(get("app").until(200).await.echo().target, "/0/", "{engine}");
        assert_eq!(
            get("secure").method("POST").send().await.status,
            308,
            "{engine}"
        );
        assert_eq!(
            get("secure").send().await.status,
            if engine == "caddy" { 308 } else { 301 }
        );
        let host = site.ns.host("secure");
        assert_eq!(
            Request::new(https, &host, "/")
                .tls(&host)
                .until(200)
                .await
                .echo()
                .host,
            host,
            "{engine}"
        );
        assert_eq!(get("checked").send().await.status, 503, "{engine}");
        assert_eq!(get("unknown").send().await.status, 404, "{engine}");
        for (target, status) in [
            ("/my/admin;x/", 400),
            ("/my;a%2Fb/admin", 400),
            ("/;x/my/admin%3B", 400),
            ("/my%5Cadmin", 400),
            ("/my/admin/a;b", 503),
            ("/my;x/shop", 200),
            ("/my/administrator;x", 200),
        ] {
            assert_eq!(
                Request::new(http, &site.ns.host("app"), target)
                    .send()
                    .await
                    .status,
                status,
                "{engine} {target}"
            );
        }

        for version in 1..=3 {
            update(version).await;
            eventually(
                &format!("{engine} to follow update {version}"),
                async || {
                    let echo = get("app")
                        .try_send()
                        .await
                        .ok()
                        .and_then(|response| response.try_echo());
                    echo.is_some_and(|echo| echo.target == format!("/{version}/"))
                },
            )
            .await;
        }
    }
    site.ns.wait("pmsdm/app", "Programmed=Unknown").await;
}
