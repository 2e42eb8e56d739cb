use std::net::SocketAddr;

use tonic::{
    Code, Status,
    transport::{Channel, Server, server::TcpIncoming},
};
use tonic_health::{
    ServingStatus,
    pb::{
        HealthCheckRequest, health_check_response::ServingStatus as Reported,
        health_client::HealthClient,
    },
    server::health_reporter,
};

use super::*;

fn about(service: &str, token: &str) -> tonic::Request<HealthCheckRequest> {
    let mut request = tonic::Request::new(HealthCheckRequest {
        service: service.into(),
    });
    request
        .metadata_mut()
        .insert("authorization", format!("Bearer {token}").parse().unwrap());
    request
}

async fn client(address: SocketAddr, origin: &str) -> HealthClient<Channel> {
    let endpoint = Channel::from_shared(format!("http://{address}"))
        .unwrap()
        .origin(origin.parse().unwrap());
    HealthClient::with_origin(endpoint.connect().await.unwrap(), origin.parse().unwrap())
}

/// On a stack of its own, since a reload of Caddy would close the connections.
#[tokio::test]
async fn a_grpc_client_makes_unary_and_streaming_calls_in_and_out() {
    let stack = Stack::builder().start().await;
    let ns = stack.namespace().await;
    let (reporter, health) = health_reporter();
    let needs_the_key = |request: tonic::Request<()>| match request.metadata().get("authorization")
    {
        Some(sent) if sent == "Bearer vendor-key" => Ok(request),
        _ => Err(Status::permission_denied("no key")),
    };
    let address = free_address();
    let server = Server::builder()
        .layer(tonic::service::InterceptorLayer::new(needs_the_key))
        .add_service(health);
    tokio::spawn(server.serve_with_incoming(TcpIncoming::bind(address).unwrap()));

    ns.secret("key", &[("value", "vendor-key")]).await;
    let spec = json!({"protocol": "grpc", "endpoints": [{"url": format!("http://{address}")}]});
    ns.put("Upstream", "open", spec.clone()).await;
    ns.put(
        "Upstream",
        "health",
        merged(spec, json!({"auth": bearer("key", "private")})),
    )
    .await;
    let service = json!({"match": {"grpc": {"service": "grpc.health.v1.Health"}}});
    route(
        &ns,
        "plain",
        "open",
        merged(service.clone(), json!({"hosts": [ns.host("plain")]})),
    )
    .await;
    route(&ns, "in", "health", service.clone()).await;
    egress_route(&ns, "out", "health", "/", service).await;
    settle(&ns).await;

    let token = egress_token(&ns).await;
    for gateway in &stack.gateways {
        gateway.serve_natively().await;
        let egress = (
            gateway.egress_address,
            "http://gateway/proxy/health".to_owned(),
        );
        for ((address, origin), token) in [
            (
                (gateway.http_address, format!("http://{}", ns.host("plain"))),
                "vendor-key",
            ),
            (
                (gateway.http_address, format!("http://{}", ns.host("app"))),
                "anything",
            ),
            (egress.clone(), &token),
        ] {
            let mut client = client(address, &origin).await;
            let place = format!("{origin} on {gateway}");
            reporter
                .set_service_status("shop", ServingStatus::Serving)
                .await;
            let answer = client
                .check(about("shop", token))
                .await
                .expect(&place)
                .into_inner();
            assert_eq!(answer.status(), Reported::Serving, "{place}");
            assert_eq!(
                client
                    .check(about("other", token))
                    .await
                    .unwrap_err()
                    .code(),
                Code::NotFound,
                "{place}"
            );

            let mut updates = client
                .watch(about("shop", token))
                .await
                .expect(&place)
                .into_inner();
            assert_eq!(
                updates.message().await.unwrap().unwrap().status(),
                Reported::Serving,
                "{place}"
            );
            reporter
                .set_service_status("shop", ServingStatus::NotServing)
                .await;
            assert_eq!(
                updates.message().await.unwrap().unwrap().status(),
                Reported::NotServing,
                "{place}"
            );
        }
        let refused = client(egress.0, &egress.1)
            .await
            .check(about("shop", "garbage"))
            .await
            .unwrap_err();
        assert_eq!(
            refused.code(),
            Code::Unauthenticated,
            "{gateway}: {refused:?}"
        );
    }
}
