//! A backend and clients that each play their side of a script, and say what they saw.

use std::{
    collections::HashMap,
    convert::Infallible,
    io::{Error, Result},
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use bytes::Bytes;
use futures::{StreamExt, stream};
use http::HeaderMap;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufReader},
    net::TcpListener,
    sync::oneshot,
    task::JoinSet,
};
use tokio_rustls::TlsAcceptor;

use super::script::{ID, Order, Script};
use super::wire::{Fields, Framing, Message};
use crate::harness::{Authority, Connection, Request, free_address};

pub const TLS_NAME: &str = "backend.internal";

type Expected = Arc<Mutex<HashMap<String, (Arc<Script>, oneshot::Sender<Message>)>>>;

pub struct Backend {
    pub address: SocketAddr,
    /// The same backend, with a certificate for `TLS_NAME`.
    pub tls_address: SocketAddr,
    expected: Expected,
    _server: JoinSet<()>,
}

pub struct Seen {
    pub request: Message,
    pub early_hints: Vec<Message>,
    pub response: Message,
}

impl Backend {
    pub async fn start() -> Self {
        let address = free_address();
        let tls_address = free_address();
        let expected = Expected::default();
        let mut server = JoinSet::new();
        let mut config =
            Arc::unwrap_or_clone(Authority::trusted().issue(&[TLS_NAME]).server_config());
        config.alpn_protocols = vec![b"http/1.1".into()];
        for (address, tls) in [
            (address, None),
            (tls_address, Some(Arc::new(config).into())),
        ] {
            server.spawn(accept(
                TcpListener::bind(address).await.unwrap(),
                tls,
                expected.clone(),
            ));
        }
        Self {
            address,
            tls_address,
            expected,
            _server: server,
        }
    }

    /// Plays `script` with a client that connects as `way` would.
    pub async fn play(&self, script: &Arc<Script>, way: &Request, http2: bool) -> Result<Seen> {
        let (sender, request) = oneshot::channel();
        let id = script.request.header(ID).unwrap().to_owned();
        self.expected
            .lock()
            .unwrap()
            .insert(id.clone(), (script.clone(), sender));
        let (early_hints, response) = if http2 {
            ask_in_http2(script, way).await?
        } else {
            ask(script, way).await?
        };
        self.expected.lock().unwrap().remove(&id);
        let request = request
            .await
            .map_err(|_| Error::other(format!("no whole request came, and {response:?}")))?;
        Ok(Seen {
            request,
            early_hints,
            response,
        })
    }
}

async fn accept(listener: TcpListener, tls: Option<TlsAcceptor>, expected: Expected) {
    let mut connections = JoinSet::new();
    while let Ok((socket, _)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        let tls = tls.clone();
        let expected = expected.clone();
        connections.spawn(async move {
            socket.set_nodelay(true)?;
            match tls {
                Some(tls) => serve(tls.accept(socket).await?, expected).await,
                None => serve(socket, expected).await,
            }
        });
    }
}

async fn serve(socket: impl AsyncRead + AsyncWrite, expected: Expected) -> Result<()> {
    let (reader, mut writer) = tokio::io::split(socket);
    let mut reader = BufReader::new(reader);
    loop {
        let mut request = Message::read_head(&mut reader).await?;
        let known = expected
            .lock()
            .unwrap()
            .remove(request.header(ID).unwrap_or_default());
        let (script, seen) = known.ok_or_else(|| Error::other("no script"))?;
        let Script {
            response, order, ..
        } = &*script;
        if request.header("expect").is_some() {
            Message {
                start: "100".into(),
                ..Message::default()
            }
            .write_head(&mut writer)
            .await?;
        }
        if script.early_hints {
            let headers = vec![("link".into(), "</a.css>; rel=preload".into())];
            Message {
                start: "103".into(),
                headers,
                ..Message::default()
            }
            .write_head(&mut writer)
            .await?;
        }
        if *order == Order::Upgraded {
            request.framing = Framing::Length(script.request.pieces.concat().len());
        }
        let mut read = Ok(());
        let reading = async { read = request.read_body(&mut reader, || {}).await };
        if matches!(order, Order::Duplex | Order::Upgraded) {
            response.write_head(&mut writer).await?;
            response.write_body(&mut writer, reading).await?;
        } else {
            reading.await;
            response.write_head(&mut writer).await?;
            response
                .write_body(&mut writer, first_piece_if(&script, Order::Streamed))
                .await?;
        }
        read?;
        let _ = seen.send(request);
        if response.framing == Framing::Close || *order == Order::Upgraded {
            return writer.shutdown().await;
        }
    }
}

async fn first_piece_if(script: &Script, order: Order) {
    if script.order == order {
        script.client_has_first_piece.notified().await;
    }
}

async fn ask(script: &Script, way: &Request) -> Result<(Vec<Message>, Message)> {
    let (reader, mut writer) = tokio::io::split(Connection::open(way).await?.into_socket());
    let (upgraded, has_upgraded) = oneshot::channel();
    let writing = async {
        script.request.write_head(&mut writer).await?;
        if script.order == Order::Upgraded {
            has_upgraded.await.map_err(Error::other)?;
        }
        script
            .request
            .write_body(&mut writer, first_piece_if(script, Order::Duplex))
            .await
    };
    let reading = async {
        let mut reader = BufReader::new(reader);
        let mut early_hints = Vec::new();
        let mut response = loop {
            let head = Message::read_head(&mut reader).await?;
            match &*head.start {
                "100" => {}
                "103" => early_hints.push(head),
                _ => break head,
            }
        };
        let _ = upgraded.send(());
        if response.start == "101" {
            response.framing = Framing::Length(script.response.pieces.concat().len());
        } else if script.request.start.starts_with("HEAD")
            || ["204", "304"].contains(&&*response.start)
        {
            response.framing = Framing::None;
        } else if response.framing == Framing::None {
            response.framing = Framing::Close;
        }
        response
            .read_body(&mut reader, on_first_piece(script))
            .await?;
        Ok((early_hints, response))
    };
    Ok(tokio::try_join!(writing, reading)?.1)
}

/// Tells the side that waits, once however often it is called.
fn on_first_piece(script: &Script) -> impl Fn() {
    let once = std::sync::Once::new();
    move || once.call_once(|| script.client_has_first_piece.notify_one())
}

async fn ask_in_http2(script: &Arc<Script>, way: &Request) -> Result<(Vec<Message>, Message)> {
    let socket = TokioIo::new(Connection::offering(way, &["h2"]).await?.into_socket());
    let mut builder = hyper::client::conn::http2::Builder::new(TokioExecutor::new());
    let (mut sender, connection) = builder
        .max_header_list_size(1 << 20)
        .handshake(socket)
        .await
        .map_err(Error::other)?;
    tokio::spawn(connection);

    let message = &script.request;
    let trailers = Some(header_map(&message.trailers))
        .filter(|trailers| !trailers.is_empty())
        .map(Frame::trailers);
    let frames: Vec<_> = message
        .pieces
        .iter()
        .map(|piece| Frame::data(Bytes::from(piece.clone())))
        .chain(trailers)
        .collect();
    let shared = script.clone();
    let frames = stream::iter(frames)
        .enumerate()
        .then(move |(place, frame)| {
            let script = shared.clone();
            async move {
                if place == 1 {
                    first_piece_if(&script, Order::Duplex).await;
                }
                Ok::<_, Infallible>(frame)
            }
        });
    let body = match message.framing {
        Framing::None => axum::body::Body::empty(),
        _ => axum::body::Body::new(StreamBody::new(frames)),
    };
    let (method, target) = message.start.split_once(' ').unwrap();
    let uri = format!(
        "{}://{}{target}",
        if script.tls { "https" } else { "http" },
        message.header("host").unwrap()
    );
    let mut request = http::Request::builder()
        .method(method)
        .uri(uri)
        .body(body)
        .unwrap();
    *request.headers_mut() = header_map(&message.all_headers());
    request.headers_mut().remove("host");

    let (head, mut body) = sender
        .send_request(request)
        .await
        .map_err(Error::other)?
        .into_parts();
    let mut response = Message {
        start: head.status.as_str().into(),
        headers: fields(&head.headers),
        ..<_>::default()
    };
    let progress = on_first_piece(script);
    while let Some(frame) = body.frame().await {
        match frame.map_err(Error::other)?.into_data() {
            Ok(piece) => response.pieces.push(piece.into()),
            Err(frame) => response.trailers = fields(frame.trailers_ref().unwrap()),
        }
        progress();
    }
    Ok((Vec::new(), response))
}

fn header_map(fields: &Fields) -> HeaderMap {
    fields
        .iter()
        .map(|(name, value)| (name.parse().unwrap(), value.as_bytes().try_into().unwrap()))
        .collect()
}

fn fields(headers: &HeaderMap) -> Fields {
    headers
        .iter()
        .map(|(name, value)| {
            (
                name.to_string(),
                String::from_utf8_lossy(value.as_bytes()).into(),
            )
        })
        .collect()
}
