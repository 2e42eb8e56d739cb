//! Django reads no body that comes without a length. ingress-nginx gave it one, and so did Traefik's `buffering`.

use super::*;

#[tokio::test]
async fn django_on_gunicorn_reads_a_chunked_body() {
    let stack = Stack::builder()
        .operator_args([
            "--ingress-classes=nginx,traefik",
            "--ingress-nginx-config=none",
            "--traefik-namespaces=none",
        ])
        .start()
        .await;
    let ns = stack.namespace().await;
    let address = free_address();
    let packages = part("gunicorn").ancestors().nth(2).unwrap().to_owned();
    let gunicorn = Launch::new("gunicorn", "python3")
        .env("PYTHONPATH", packages)
        .env("PYTHONDONTWRITEBYTECODE", "1")
        .args(["-m", "gunicorn", "--bind", &address.to_string(), "--chdir"])
        .arg(repository("tests/fixtures"))
        .arg("django_app:application")
        .start();

    ns.cluster.install_traefik_crds("traefik.io").await;
    put_class(&ns, "nginx", NGINX).await;
    put_class(&ns, "traefik", "traefik.io/ingress-controller").await;
    let ports = json!([{"name": "http", "port": address.port()}]);
    let service = json!({"type": "ExternalName", "externalName": "localhost", "ports": ports});
    ns.put("Service", "web", service).await;
    let buffering = json!({"buffering": {"maxRequestBodyBytes": 1_000_000}});
    ns.put("Middleware", "buffer", buffering).await;
    let middleware = format!("{ns}-buffer@kubernetescrd");
    let buffered = [(
        "traefik.ingress.kubernetes.io/router.middlewares",
        &*middleware,
    )];
    for (class, annotations) in [("nginx", &[][..]), ("traefik", &buffered)] {
        ns.put_object(simple(class, class, annotations, &format!("{class}.test/")))
            .await;
    }

    let body = "x".repeat(200_000);
    let bytes_read = async |request: Request| {
        request.until(200).await;
        request.method("POST").chunked(&body).send().await.json()["bytes"].clone()
    };
    assert_eq!(bytes_read(Request::new(address, "localhost", "/")).await, 0);
    for gateway in &stack.gateways {
        for host in ["nginx.test", "traefik.test"] {
            let bytes = bytes_read(gateway.http(host, "/")).await;
            assert_eq!(bytes, body.len(), "{host} on {gateway}");
        }
    }
    gunicorn.stop().await;
}
