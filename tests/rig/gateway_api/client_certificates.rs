//! A Gateway's `tls.frontend`.

use super::*;

const HOST: &str = "shop.example";

pub async fn a_listener_takes_only_its_cas_clients_unless_it_has_the_fallback(scene: &Scene) {
    futures::future::join_all(ENGINES.map(async |engine| {
        let ns = scene.namespace().await;
        let trust = async |authority: &Authority| {
            let data = json!({"ca.crt": authority.pem()});
            ns.put_object(json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "ca"}, "data": data})).await
        };
        let [ours, theirs] = [Authority::generate(), Authority::generate()];
        let [ada, eve] = [ours.issue_to_client("ada"), theirs.issue_to_client("eve")];
        trust(&ours).await;
        tls_secret(&ns, "shop", HOST).await;
        let [strict, lenient] = [OwnPort::free(), OwnPort::free()];
        let listeners = [strict, lenient].map(|port| {
            json!({"name": format!("p{}", port.0), "port": port.0, "protocol": "HTTPS", "tls": {"certificateRefs": [{"name": "shop"}]}})
        });
        let validation = |mode: &str| json!({"validation": {"mode": mode, "caCertificateRefs": [{"group": "", "kind": "ConfigMap", "name": "ca"}]}});
        let frontend = json!({
            "default": validation("AllowValidOnly"),
            "perPort": [{"port": lenient.0, "tls": validation("AllowInsecureFallback")}],
        });
        let web = ns.backend("web").await;
        let rules = json!([{"backendRefs": to("web", &web)}]);
        put(&ns, "HTTPRoute", "shop", json!({"parentRefs": [{"name": "edge"}], "rules": rules})).await;
        let pod = scene.edge(engine, &ns, json!({"listeners": listeners, "tls": {"frontend": frontend}})).await;
        wait(&ns, "gateway/edge", "", &["InsecureFrontendValidationMode=True"]).await;

        let get = |port: OwnPort| Request::new(port.address(), HOST, "/").tls(HOST);
        get(strict).identity(&ada).until(200).await;
        for request in [get(strict), get(strict).identity(&eve)] {
            assert!(request.try_send().await.is_err(), "{pod}");
        }
        for request in [get(lenient), get(lenient).identity(&eve)] {
            assert_eq!(request.send().await.status, 200, "{pod}");
        }

        let mut kept = Connection::open(&get(strict).identity(&ada)).await.unwrap();
        assert_eq!(kept.send(&get(strict)).await.unwrap().status, 200);
        trust(&theirs).await;
        get(strict).identity(&eve).until(200).await;
        assert!(get(strict).identity(&ada).try_send().await.is_err(), "{pod}");
        let late = kept.send(&get(strict)).await;
        assert!(!late.is_ok_and(|it| it.status == 200), "{pod}: a connection outlives its CA");

        ns.delete("configmap/ca").await;
        wait(&ns, "gateway/edge", "/listeners/0", &["Accepted=False/NoValidCACertificate"]).await;
        eventually("the listener to close", async || {
            get(strict).identity(&eve).try_send().await.is_err()
        })
        .await;
        assert!(get(strict).try_send().await.is_err(), "{pod}");
    }))
    .await;
}
