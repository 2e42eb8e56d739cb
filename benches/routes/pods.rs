//! One server that stands for every pod. It answers with the address that was dialled and the path that it got.

use std::net::{Ipv4Addr, TcpListener};

use axum::body::Body;
use http::{Request, Response};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;

use crate::harness::{background, free_port};
use crate::workload::POD_NETWORK;

pub const POD_HEADER: &str = "x-pod";
pub const TARGET_HEADER: &str = "x-target";

/// Whether pods' addresses are local, and no route leads anywhere else.
pub fn is_isolated() -> bool {
    let routes = std::fs::read_to_string("/proc/net/route").unwrap_or_default();
    routes.lines().count() <= 1 && TcpListener::bind((POD_NETWORK, 0)).is_ok()
}

/// Returns its port. It listens on every address of the network namespace.
pub fn start() -> u16 {
    let port = free_port();
    let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).unwrap();
    listener.set_nonblocking(true).unwrap();
    background().spawn(async {
        let listener = tokio::net::TcpListener::from_std(listener).unwrap();
        loop {
            let Ok((socket, _)) = listener.accept().await else {
                continue;
            };
            let Ok(pod) = socket.set_nodelay(true).and(socket.local_addr()) else {
                continue;
            };
            let answer = service_fn(move |request: Request<Incoming>| async move {
                let response = Response::builder().header("content-type", "text/plain");
                let response = response.header(POD_HEADER, pod.ip().to_string());
                response
                    .header(TARGET_HEADER, request.uri().path())
                    .body(Body::empty())
            });
            tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(socket), answer));
        }
    });
    port
}
