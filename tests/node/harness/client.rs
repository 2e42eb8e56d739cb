//! One connection at a time, with no pool, so that nothing is ever sent again.

use std::{net::SocketAddr, sync::LazyLock, time::Duration};

use anyhow::{Context, Result, ensure};
use http::{HeaderMap, Request};
use hyper::{
    body::Body,
    client::conn::{http1, http2},
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::{net::TcpStream, runtime::Runtime};

/// An empty gRPC message.
const PAYLOAD: &str = "\0\0\0\0\0";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Http1,
    H2c,
    Grpc,
}

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    /// Trailers too.
    pub headers: HeaderMap,
    pub body: String,
}

enum Sender {
    Http1(http1::SendRequest<String>),
    Http2(http2::SendRequest<String>),
}

pub struct Connection {
    protocol: Protocol,
    sender: Sender,
}

pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
    RUNTIME.block_on(async { tokio::time::timeout(Duration::from_secs(20), work).await? })
}

impl Connection {
    pub fn open(address: SocketAddr, protocol: Protocol) -> Result<Self> {
        block_on(async {
            let stream = TcpStream::connect(address).await?;
            stream.set_nodelay(true)?;
            let sender = if protocol == Protocol::Http1 {
                let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
                tokio::spawn(connection);
                Sender::Http1(sender)
            } else {
                let (sender, connection) =
                    http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
                tokio::spawn(connection);
                Sender::Http2(sender)
            };
            Ok(Self { protocol, sender })
        })
    }

    fn send(&mut self, request: Request<String>) -> Result<Response> {
        block_on(async {
            let response = match &mut self.sender {
                Sender::Http1(sender) => {
                    sender.ready().await?;
                    sender.send_request(request).await?
                }
                Sender::Http2(sender) => sender.send_request(request).await?,
            };
            let (mut head, body) = response.into_parts();
            let mut body = std::pin::pin!(body);
            let mut bytes = Vec::new();
            while let Some(frame) =
                std::future::poll_fn(|context| body.as_mut().poll_frame(context)).await
            {
                match frame?.into_data() {
                    Ok(data) => bytes.extend(data),
                    Err(frame) => head
                        .headers
                        .extend(frame.into_trailers().unwrap_or_default()),
                }
            }
            Ok(Response {
                status: head.status.as_u16(),
                headers: head.headers,
                body: String::from_utf8(bytes)?,
            })
        })
    }

    pub fn post(&mut self, host: &str, path: &str) -> Result<Response> {
        let request = match self.protocol {
            Protocol::Http1 => Request::post(path).header("host", host),
            Protocol::H2c => Request::post(format!("http://{host}{path}")),
            Protocol::Grpc => Request::post(format!("http://{host}/test.Echo/Call"))
                .header("content-type", "application/grpc")
                .header("te", "trailers"),
        };
        self.send(request.body(PAYLOAD.into())?)
    }

    /// The backend pod that answers a POST in full.
    pub fn pod(&mut self, host: &str, path: &str) -> Result<String> {
        let response = self.post(host, path)?;
        let header = |name| {
            response
                .headers
                .get(name)
                .and_then(|value| value.to_str().ok())
        };
        ensure!(
            response.status == 200 && response.body == PAYLOAD,
            "{response:?}"
        );
        if self.protocol == Protocol::Grpc {
            ensure!(
                header("grpc-status") == Some("0") && header("x-protocol") == Some("HTTP/2.0"),
                "{response:?}"
            );
        }
        Ok(header("x-pod").context("no backend answered")?.into())
    }
}

/// The body of a 200.
pub fn get(address: impl Into<SocketAddr>, path: &str, headers: &[(&str, &str)]) -> Result<String> {
    let address = address.into();
    let mut request = Request::get(path);
    if headers.iter().all(|(name, _)| *name != "host") {
        request = request.header("host", address.to_string());
    }
    let request = headers.iter().fold(request, |request, (name, value)| {
        request.header(*name, *value)
    });
    let response =
        Connection::open(address, Protocol::Http1)?.send(request.body(String::new())?)?;
    ensure!(response.status == 200, "{path}: {response:?}");
    Ok(response.body)
}
