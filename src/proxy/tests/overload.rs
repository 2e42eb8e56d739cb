//! One tenant holds all that it can.

use axum::body::Body;
use http::{Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;

use super::scene::*;

const MEMORY: usize = 4 << 20;

async fn scene_with_a_bystander() -> Scene {
    let scene = Scene::with_memory(MEMORY).await;
    scene.route(
        "quiet",
        backend(async |_| Response::new(Body::from("served"))).await,
        [],
    );
    scene
}

async fn assert_only_the_busy_one_is_refused(scene: &Scene, refused: Response<Incoming>) {
    assert_eq!(refused.status(), 503);
    assert_eq!(refused.headers()["retry-after"], "1");
    assert!(text(refused).await.contains(r#""code":"overloaded""#));
    assert!(scene.held_bytes() <= MEMORY);
    for _ in 0..10 {
        assert_eq!(text(scene.get("quiet").await).await, "served");
    }
}

#[tokio::test]
async fn idle_streams_count_for_little_and_are_refused_only_under_pressure() {
    let scene = scene_with_a_bystander().await;
    scene.route(
        "busy",
        backend(async |_| Response::new(never_ending())).await,
        [],
    );
    let mut open = Vec::new();
    let refused = loop {
        match scene.get("busy").await {
            response if response.status() == 200 && open.len() < 1000 => open.push(response),
            refused => break refused,
        }
    };
    assert!((50..=56).contains(&open.len()), "{}", open.len());
    assert_only_the_busy_one_is_refused(&scene, refused).await;

    drop(open);
    until("their memory is given back", || {
        scene.held_bytes() < MEMORY / 2
    })
    .await;
    assert_eq!(scene.get("busy").await.status(), 200);
}

/// Opens streams, each once the last is counted as stalled, until one is refused or cut off.
async fn stall_until_full<T>(scene: &Scene, open_one: impl AsyncFn() -> T) -> Vec<T> {
    let mut open = Vec::new();
    loop {
        let before = scene.held_bytes();
        let ended = scene.world.finished.lock().len();
        open.push(open_one().await);
        let is_cut = || scene.world.finished.lock().len() > ended;
        until("it stalls", || {
            is_cut() || scene.held_bytes() > before + (200 << 10)
        })
        .await;
        if is_cut() {
            assert!((12..=16).contains(&open.len()), "{}", open.len());
            assert!(scene.held_bytes() <= MEMORY);
            assert_eq!(text(scene.get("quiet").await).await, "served");
            return open;
        }
        assert!(open.len() < 100);
    }
}

#[tokio::test]
async fn responses_that_nobody_reads_are_charged_for_their_buffers() {
    let scene = scene_with_a_bystander().await;
    scene.route("busy", backend(async |_| Response::new(flood())).await, []);
    let open = stall_until_full(&scene, async || scene.get("busy").await).await;
    drop(open);
    until("their memory is given back", || {
        scene.held_bytes() < MEMORY / 8
    })
    .await;
}

#[tokio::test]
async fn uploads_that_nobody_reads_are_charged_for_their_buffers() {
    let scene = scene_with_a_bystander().await;
    let holding = backend(async |request: Request<Incoming>| {
        let unread = futures::StreamExt::map(never_ending().into_data_stream(), move |data| {
            let _held = &request;
            data
        });
        Response::new(Body::from_stream(unread))
    });
    scene.route("busy", holding.await, []);
    stall_until_full(&scene, async || {
        scene.send(scene.request("POST", "busy"), flood()).await
    })
    .await;
}

#[tokio::test]
async fn upgraded_connections_that_nobody_reads_are_charged_for_their_buffers() {
    let scene = scene_with_a_bystander().await;
    let pushing = backend(async |request: Request<Incoming>| {
        tokio::spawn(async {
            let mut socket = TokioIo::new(hyper::upgrade::on(request).await.unwrap());
            for _ in 0..64 * 1024 {
                socket.write_all(&[0; 16 * 1024]).await?;
            }
            std::io::Result::Ok(())
        });
        let switching = Response::builder().status(StatusCode::SWITCHING_PROTOCOLS);
        switching
            .header("connection", "upgrade")
            .header("upgrade", "chat")
            .body(Body::empty())
            .unwrap()
    });
    scene.route("busy", pushing.await, []);
    let open_one = async || {
        let request = scene
            .request("GET", "busy")
            .header("connection", "upgrade")
            .header("upgrade", "chat");
        hyper::upgrade::on(scene.send(request, ()).await).await.ok()
    };
    stall_until_full(&scene, open_one).await;
}
