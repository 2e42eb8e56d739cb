use std::{
    io::Read,
    sync::Arc,
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

use axum::body::Body;
use http::{Request, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;

use super::scene::*;
use crate::model::{BasePath, Filter, Retry, Rewrite};

async fn echo_head(request: Request<Incoming>) -> Response<Body> {
    Response::new(format!("{} {:?}", request.uri(), request.headers()).into())
}

fn retry_on(status: u16) -> Filter {
    Filter::Retry(Retry {
        on_no_response: false,
        attempts: 5,
        on_status: vec![status],
        backoff: Duration::ZERO,
    })
}

#[tokio::test]
async fn a_request_passes_its_routes_filters_and_is_recorded() {
    let scene = Scene::start().await;
    let header = |name: &str| Arc::new([(name.to_owned(), Some("1".to_owned()))].into());
    let filters = [
        Filter::Rewrite(Rewrite::AddPrefix(BasePath::parse("/v2").unwrap())),
        Filter::RequestHeaders(header("X-In")),
        Filter::ResponseHeaders(header("X-Out")),
    ];
    scene.route("shop", backend(echo_head).await, filters);
    let response = scene.get("shop").await;
    assert_eq!(response.headers()["x-out"], "1");
    let seen = text(response).await;
    assert!(
        seen.starts_with("/v2/ ") && seen.contains(r#""x-in": "1""#),
        "{seen}"
    );
    assert!(!seen.contains("secret"), "{seen}");
    assert_eq!(scene.get("other").await.status(), 404);

    until("both are recorded", || {
        scene.world.finished.lock().len() == 2
    })
    .await;
    let first = scene.world.finished.lock()[0].clone();
    assert_eq!(first.series.object.unwrap().to_string(), "Route shop/web");
    assert_eq!((first.status, first.bytes), (200, seen.len() as u64));
}

#[tokio::test]
async fn nothing_is_relayed_without_the_secret() {
    let scene = Scene::start().await;
    scene.route("shop", backend(echo_head).await, []);
    let mut request = scene.request("GET", "shop");
    request
        .headers_mut()
        .unwrap()
        .remove(crate::render::wire::SECRET);
    assert_eq!(scene.send(request, ()).await.status(), 403);
}

#[tokio::test]
async fn cookies_on_several_lines_reach_the_backend_on_one() {
    let scene = Scene::start().await;
    scene.route("shop", backend(echo_head).await, []);
    let request = scene
        .request("POST", "shop")
        .header("cookie", "a=1")
        .header("cookie", "b=2");
    let seen = text(scene.send(request, ()).await).await;
    assert!(seen.contains(r#""cookie": "a=1; b=2""#), "{seen}");
}

#[tokio::test]
async fn a_body_of_unknown_length_is_cut_off_at_its_limit() {
    let scene = Scene::start().await;
    let reading = backend(async |request: Request<Incoming>| {
        let _ = request.into_body().collect().await;
        Response::default()
    });
    scene.route("shop", reading.await, [Filter::MaxRequestBody(100_000)]);
    assert_eq!(
        scene
            .send(scene.request("POST", "shop"), flood())
            .await
            .status(),
        413
    );
}

#[tokio::test]
async fn a_compressed_stream_is_not_held_back() {
    let scene = Scene::start().await;
    let streaming = backend(async |_| {
        let first = futures::stream::iter([Ok(bytes::Bytes::from("first line\n"))]);
        let body = futures::StreamExt::chain(first, never_ending().into_data_stream());
        Response::builder()
            .header("content-type", "text/plain")
            .body(Body::from_stream(body))
            .unwrap()
    });
    scene.route("shop", streaming.await, [Filter::Compress(true)]);
    let request = scene
        .request("GET", "shop")
        .header("accept-encoding", "gzip, identity;q=0");
    let mut response = scene.send(request, ()).await;
    assert_eq!(response.headers()["content-encoding"], "gzip");
    let mut compressed = Vec::new();
    let mut line = [0; 11];
    while flate2::read::GzDecoder::new(&compressed[..])
        .read_exact(&mut line)
        .is_err()
    {
        let frame = tokio::time::timeout(PATIENCE, response.frame())
            .await
            .unwrap();
        compressed.extend(frame.unwrap().unwrap().into_data().unwrap());
    }
    assert_eq!(&line, b"first line\n");
}

#[tokio::test]
async fn a_retry_sends_the_body_again() {
    let scene = Scene::start().await;
    let tries = Arc::new(AtomicUsize::new(0));
    let flaky = backend(move |request: Request<Incoming>| {
        let status = if tries.fetch_add(1, Ordering::Relaxed) < 2 {
            503
        } else {
            200
        };
        async move {
            let body = request.into_body().collect().await.unwrap().to_bytes();
            Response::builder()
                .status(status)
                .body(body.into())
                .unwrap()
        }
    });
    scene.route("shop", flaky.await, [retry_on(503)]);
    let response = scene
        .send(scene.request("PUT", "shop"), "x".repeat(40_000))
        .await;
    assert_eq!(response.status(), 200);
    assert_eq!(text(response).await.len(), 40_000);
}

#[tokio::test]
async fn one_tenants_retries_run_out_and_leave_anothers_alone() {
    let scene = Scene::start().await;
    let tries = Arc::new(AtomicUsize::new(0));
    for (namespace, status) in [("busy", 503), ("quiet", 503), ("loop", 508)] {
        let tries = tries.clone();
        let failing = backend(move |_| {
            tries.fetch_add(1, Ordering::Relaxed);
            async move {
                Response::builder()
                    .status(status)
                    .body(Body::empty())
                    .unwrap()
            }
        });
        scene.route(namespace, failing.await, [retry_on(status)]);
    }
    let tries_of = async |namespace| {
        assert!(scene.get(namespace).await.status() >= StatusCode::INTERNAL_SERVER_ERROR);
        tries.swap(0, Ordering::Relaxed)
    };
    assert_eq!(tries_of("busy").await, 6);
    let mut requests = 0;
    while tries_of("busy").await > 1 {
        requests += 1;
        assert!(requests < 1000, "its retries never ran out");
    }
    assert_eq!(tries_of("quiet").await, 6);
    assert_eq!(tries_of("loop").await, 1);
}
