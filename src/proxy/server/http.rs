//! Runs hyper on one connection.

use std::{convert::Infallible, future::poll_fn, pin::pin, sync::Arc};

use axum::body::Body;
use futures::future::BoxFuture;
use http::{HeaderValue, Request, Response, StatusCode, Version, header, request::Parts};
use hyper::body::{Body as _, Incoming};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use parking_lot::Mutex;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use super::accept::Accepted;
use super::activity::Activity;
use super::framing::{AmbiguousFraming, BodyLength, Framing};
use super::hints::{HintQueue, Hints};
use super::http_socket::HttpSocket;
use super::watched::{RequestFrames, ResponseFrames};
use crate::model::Refusal;
use crate::proxy::body::RequestBody;
use crate::proxy::direct;

pub type Stream = Either<Accepted, Box<TlsStream<Accepted>>>;

/// Responds to the requests of one connection.
pub trait Handler: Send + Sync {
    fn respond(
        self: Arc<Self>,
        head: Parts,
        body: RequestBody,
        hints: Option<Hints>,
    ) -> BoxFuture<'static, Response<Body>>;
}

pub struct HttpSettings {
    pub max_headers: usize,
    pub max_header_bytes: u32,
    pub max_streams: u32,
    /// The connection's window holds those of all its streams, so that a stalled one holds up no other.
    pub stream_window: u32,
}

/// How many streams a client may reset before they are taken up.
const MAX_PENDING_RESETS: usize = 100;
/// How many of its streams may be reset for its own errors.
const MAX_ERROR_RESETS: usize = 1024;

pub async fn serve_http(
    stream: Stream,
    activity: Arc<Activity>,
    settings: &HttpSettings,
    handler: Arc<dyn Handler>,
) {
    let framing = Arc::new(Mutex::new(Framing::default()));
    let hints = HintQueue::default();
    let mut builder = auto::Builder::new(TokioExecutor::new());
    if let Either::Right(tls) = &stream
        && tls.get_ref().1.alpn_protocol() == Some(b"h2")
    {
        activity.note_http2();
    }
    let socket = HttpSocket::new(stream, framing.clone(), hints.clone());
    builder
        .http1()
        .max_headers(settings.max_headers)
        .max_buf_size(settings.max_header_bytes as usize)
        .title_case_headers(true);
    builder
        .http2()
        .initial_stream_window_size(settings.stream_window)
        .initial_connection_window_size(settings.stream_window * settings.max_streams)
        .max_concurrent_streams(settings.max_streams)
        .max_header_list_size(settings.max_header_bytes)
        .max_pending_accept_reset_streams(MAX_PENDING_RESETS)
        .max_local_error_reset_streams(MAX_ERROR_RESETS);

    let served = Arc::new(Served {
        activity: activity.clone(),
        framing,
        hints: hints.clone(),
        handler,
    });
    let service = service_fn(move |request| served.clone().respond(request));
    let mut connection =
        pin!(builder.serve_connection_with_upgrades(TokioIo::new(socket), service));
    let mut is_closing = false;
    let _ = poll_fn(|context| {
        hints.register(context);
        if !is_closing && activity.is_closing() {
            is_closing = true;
            connection.as_mut().graceful_shutdown();
        }
        connection.as_mut().poll(context)
    })
    .await;
}

struct Served {
    activity: Arc<Activity>,
    framing: Arc<Mutex<Framing>>,
    hints: HintQueue,
    handler: Arc<dyn Handler>,
}

impl Served {
    /// The part before the future must be done before hyper reads on.
    fn respond(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response<ResponseFrames>, Infallible>> {
        let under_way = self.activity.begin_request();
        let (head, body) = request.into_parts();
        let is_http2 = head.version == Version::HTTP_2;
        let framed = if is_http2 {
            self.activity.note_http2();
            Ok(())
        } else {
            self.follow_body(&head, &body)
        };
        let responding = match framed {
            Ok(()) => {
                let hints = (head.version == Version::HTTP_11).then(|| self.hints.open());
                let body = self.request_body(&head, body);
                self.handler.clone().respond(head, body, hints)
            }
            Err(AmbiguousFraming) => {
                self.activity.close();
                let refusal = direct::denial(Refusal::InvalidRequest.into(), &head.headers);
                Box::pin(std::future::ready(refusal))
            }
        };
        async move {
            let mut response = responding.await;
            self.hints.close();
            if response.status() == StatusCode::SWITCHING_PROTOCOLS {
                self.framing.lock().switch_protocols();
            } else if !is_http2 && (self.activity.is_closing() || self.activity.is_draining()) {
                let close = HeaderValue::from_static("close");
                response.headers_mut().insert(header::CONNECTION, close);
            }
            Ok(ResponseFrames::wrap(response, under_way))
        }
    }

    fn follow_body(&self, head: &Parts, body: &Incoming) -> Result<(), AmbiguousFraming> {
        let Some(length) = body.size_hint().exact() else {
            // hyper takes off only the chunks, and the backend would not be told of another coding.
            let mut codings = head.headers.get_all(header::TRANSFER_ENCODING).iter();
            let is_chunked =
                |coding: &HeaderValue| coding.as_bytes().eq_ignore_ascii_case(b"chunked");
            if !codings.next().is_some_and(is_chunked) || codings.next().is_some() {
                return Err(AmbiguousFraming);
            }
            return self.framing.lock().begin_body(BodyLength::Chunked);
        };
        self.framing.lock().begin_body(BodyLength::Known(length))
    }

    fn request_body(&self, head: &Parts, body: Incoming) -> RequestBody {
        if body.is_end_stream() {
            return RequestBody::default();
        }
        let may_be_silent = direct::is_grpc(&head.headers);
        let activity = (!may_be_silent).then_some(&self.activity);
        RequestBody::new(Body::new(RequestFrames::new(body, activity)))
    }
}
