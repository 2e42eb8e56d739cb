//! The rig itself: a test that fails here says nothing about the product.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::*;

#[tokio::test]
async fn the_api_server_enforces_rbac() {
    let ns = Cluster::shared().await.namespace().await;
    ns.apply("apiVersion: v1\nkind: ConfigMap\nmetadata: {name: a}")
        .await;
    assert_eq!(ns.list("configmaps").await.len(), 1);
    let kubeconfig = ns
        .cluster
        .kubeconfig_for(&ns.token("nobody", &[]).await, &ns.name);
    let refusal = ns
        .kubectl(["get", "configmaps"])
        .env("KUBECONFIG", kubeconfig)
        .try_run()
        .await
        .unwrap_err();
    assert!(refusal.contains("forbidden"), "{refusal}");
}

#[tokio::test]
async fn each_caller_gets_an_empty_database() {
    for database in [
        Postgres::database().await,
        Postgres::database().await,
        MariaDb::database().await,
        MariaDb::database().await,
    ] {
        database
            .execute("CREATE TABLE t (name VARCHAR(9)); INSERT INTO t VALUES ('a')")
            .await;
        assert_eq!(
            database.query("SELECT name FROM t").await,
            [json!({"name": "a"})]
        );
    }
}

#[tokio::test]
async fn a_request_arrives_as_it_was_written() {
    let backend = Backend::start_tls("web");
    let request = Request::new(backend.address, "A.test", "/a/..//%2f?x")
        .tls("b.test")
        .method("PUT")
        .body("text");
    let echo = request.source("127.0.0.2").send().await.echo();
    assert_eq!(
        [&echo.method, &echo.host, &echo.target, &echo.body],
        ["PUT", "A.test", "/a/..//%2f?x", "text"]
    );
    assert_eq!((echo.sni.as_deref(), backend.hits()), (Some("b.test"), 1));
}

#[tokio::test]
async fn a_connection_that_closes_unanswered_fails_its_request() {
    // Each of the first `closed` connections is closed, and the next one gets `answer`.
    let server = async |closed: usize, answer: &'static str| {
        let listener = tokio::net::TcpListener::bind(free_address()).await.unwrap();
        let request = Request::new(listener.local_addr().unwrap(), "a.test", "/");
        tokio::spawn(async move {
            for reply in std::iter::repeat_n("", closed).chain([answer]) {
                let (mut socket, _) = listener.accept().await.unwrap();
                assert!(socket.read(&mut [0; 1024]).await.unwrap() > 0);
                socket.write_all(reply.as_bytes()).await.unwrap();
            }
        });
        request
    };
    let whole = "HTTP/1.1 204 None\r\n\r\n";
    let cut_short = "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n";
    assert_eq!(server(0, whole).await.send().await.status, 204);
    for request in [server(1, whole).await, server(0, cut_short).await] {
        assert!(
            is_closed(&request.try_send().await.unwrap_err()),
            "{request:?}"
        );
    }
}

#[tokio::test]
async fn a_missing_part_is_reported_with_the_command_that_installs_it() {
    let empty = scratch_dir("cache");
    let script = repository("scripts/install-rig");
    let which = Launch::new("install-rig", script)
        .env("POINTSMAN_RIG_CACHE", &empty)
        .arg("--which");
    let error = which.clone().arg("caddy").try_run().await.unwrap_err();
    assert!(error.contains("run: scripts/install-rig caddy"), "{error}");
    let error = which
        .arg("etcd")
        .env("KUBEBUILDER_ASSETS", &empty)
        .try_run()
        .await
        .unwrap_err();
    assert!(error.contains("KUBEBUILDER_ASSETS has no etcd"), "{error}");
}
