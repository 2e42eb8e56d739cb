//! `pointsman serve`, and changes that close no connection.

use super::*;

#[tokio::test]
async fn an_edit_is_served_on_open_connections_and_a_broken_one_changes_nothing() {
    let served = Served::start().await;
    let request = served.https("/a");
    let mut connection = Connection::open(&request).await.unwrap();
    let mut target = async || connection.send(&request).await.unwrap().echo().target;
    assert_eq!(target().await, "/a");

    served.edit(&[mapping("app", json!({"internalPath": "/new"}))]);
    eventually("the edit", async || target().await == "/new/a").await;

    served.edit(&[mapping(
        "app",
        json!({"internalPath": "/newer", "internalPort": 0}),
    )]);
    eventually("the error", async || {
        served.process.log().contains("last good state")
    })
    .await;
    assert!(served.process.log().contains("internalPort"));
    assert_eq!(target().await, "/new/a");

    served.edit(&[mapping("app", json!({"internalPath": "/newest"}))]);
    eventually("the repair", async || target().await == "/newest/a").await;
}

#[tokio::test]
async fn a_plugin_runs_with_a_secret_from_the_files() {
    let key = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "key"}, "stringData": {"value": "s3cret"}});
    let source = "fn on_request(request, config) { request.set_header(`x-path`, request.path); }";
    let own = |kind, name, spec| json!({"apiVersion": "pointsman.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec});
    let auth = json!({"ref": "bearer", "config": {"secretRef": {"name": "key", "key": "value"}}});
    let objects = [
        key,
        own(
            "Plugin",
            "mark",
            json!({"type": "transform", "source": source}),
        ),
        own(
            "Upstream",
            "web",
            json!({"endpoints": [{"service": "web", "port": 80}], "auth": auth}),
        ),
        own(
            "Route",
            "web",
            json!({"upstream": "web", "hosts": [HOST], "match": {"http": {"pathPrefix": "/"}}, "plugins": {"items": [{"ref": "mark"}]}}),
        ),
    ];
    let served = Served::spawn(&objects, pointsman().arg("serve"));
    let echo = served.https("/a").until(200).await.echo();
    assert_eq!(echo.header("x-path"), Some("/a"));
    assert_eq!(echo.header("authorization"), Some("Bearer s3cret"));
    let location = format!("https://{HOST}:{}/a", served.https.port());
    assert_eq!(
        served.http("/a").send().await.header("location"),
        Some(&*location)
    );
}

#[tokio::test]
async fn it_does_not_start_on_errors_and_says_which_service_has_no_address() {
    let broken = Served::spawn(
        &[mapping("app", json!({"internalPort": 0}))],
        pointsman().arg("serve"),
    );
    assert_eq!(broken.process.wait().await.code(), Some(1));
    assert!(broken.process.log().contains("internalPort"));

    let lost = Served::spawn(
        &[mapping("app", json!({"service": "other"}))],
        pointsman().arg("serve"),
    );
    eventually("the note", async || {
        lost.process.log().contains("--service default/other=")
    })
    .await;
    eventually("the table", async || {
        lost.process.log().contains("handed over")
    })
    .await;
    assert_eq!(lost.http("/").send().await.status, 503);

    let output = pointsman()
        .args(["serve", "-f", "-", "--service", "web=3000"])
        .output()
        .await;
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&output.stderr).contains("NAMESPACE/NAME=IP:PORT"));
}

#[tokio::test]
async fn a_gateways_listeners_come_and_go_and_the_others_keep_their_connections() {
    let of_api = |kind, spec| json!({"apiVersion": "gateway.networking.k8s.io/v1", "kind": kind, "metadata": {"name": "main"}, "spec": spec});
    let objects = |ports: &[u16]| {
        let listeners = ports
            .iter()
            .map(|port| json!({"name": format!("p{port}"), "port": port, "protocol": "HTTP"}));
        let rules = json!([{"backendRefs": [{"name": "web", "port": 80}]}]);
        [
            of_api(
                "Gateway",
                json!({"gatewayClassName": "pointsman-native", "listeners": Value::from_iter(listeners)}),
            ),
            of_api(
                "HTTPRoute",
                json!({"parentRefs": [{"name": "main"}], "hostnames": [HOST], "rules": rules}),
            ),
        ]
    };
    let served = Served::spawn(
        &objects(&[80]),
        pointsman().args(["serve", "--gateway=default/main"]),
    );
    let [first, second] = [10_080, 10_081]
        .map(|port| Request::new(SocketAddr::new(served.http.ip(), port), HOST, "/"));
    first.until(200).await;
    let mut kept = Connection::open(&first).await.unwrap();
    assert_eq!(kept.send(&first).await.unwrap().status, 200);
    assert!(second.try_send().await.is_err());
    assert_eq!(served.http("/").send().await.status, 404);

    served.edit(&objects(&[80, 81]));
    second.until(200).await;
    let mut orphan = Connection::open(&second).await.unwrap();
    assert_eq!(orphan.send(&second).await.unwrap().status, 200);
    served.edit(&objects(&[80]));
    eventually("the port to close", async || {
        second.try_send().await.is_err()
    })
    .await;
    assert_eq!(orphan.send(&second).await.unwrap().status, 404);
    assert_eq!(kept.send(&first).await.unwrap().status, 200);
}

#[tokio::test]
async fn a_drain_finishes_what_has_begun_and_tells_the_client_to_leave() {
    let served = Served::start().await;
    let mut begun = TcpStream::connect(served.http).await.unwrap();
    let head = format!(
        "POST / HTTP/1.1\r\nHost: {HOST}\r\nContent-Length: 2\r\nExpect: 100-continue\r\n\r\n"
    );
    begun.write_all(head.as_bytes()).await.unwrap();
    begun
        .read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()])
        .await
        .unwrap();
    let mut idle = Connection::open(&served.https("/")).await.unwrap();
    assert_eq!(idle.send(&served.https("/")).await.unwrap().status, 200);

    served.process.signal("TERM");
    eventually("the port to close", async || {
        TcpStream::connect(served.http).await.is_err()
    })
    .await;
    assert_eq!(idle.into_socket().read(&mut [0]).await.unwrap(), 0);
    begun.write_all(b"ab").await.unwrap();
    let mut answer = String::new();
    begun.read_to_string(&mut answer).await.unwrap();
    assert!(
        answer.starts_with("HTTP/1.1 200") && answer.contains("Connection: close"),
        "{answer}"
    );
    assert!(served.process.wait().await.success());
}
