//! What is done to responses.

use super::Builder;
use super::config::{ErrorRoutes, Handler, HeaderOps, Match, Route, StatusMatch, Test};
use super::reverse_proxy::{Invoke, InvokingRoute, ResponseHandler, ResponseMatch};
use crate::model::{Cors, Filters, fingerprint};
use crate::render::origin_pattern;

/// The name of [`untyped_route`], which every server has.
pub const UNTYPED: &str = "untyped";

impl Builder<'_> {
    pub fn response_filters(&mut self, filters: &Filters, handle: &mut Vec<Handler>) {
        let headers = filters.response_headers();
        if let Some(cors) = filters.cors() {
            handle.push(self.invoke(format!("cors_{}", fingerprint(cors)), |_| {
                let mut route = on_every_answer(|| cors_changes(cors));
                route
                    .handle
                    .push(Handler::subroute(vec![preflight_route(cors)]));
                route
            }));
        }
        if !headers.is_empty() {
            handle.push(
                self.invoke(format!("response_headers_{}", fingerprint(headers)), |_| {
                    on_every_answer(|| vec![(Vec::new(), HeaderOps::literal(headers))])
                }),
            );
        }
    }
}

/// Caddy writes its own 502 and 504 past the changes that wait for a response. So on an error they are made at once.
fn on_every_answer(changes: impl Fn() -> Vec<(Vec<Match>, HeaderOps)>) -> Route {
    let routes = changes()
        .into_iter()
        .map(|(when, changes)| Route::when(when, Handler::on_response(changes)));
    let at_once = |(when, changes)| {
        Route::when(
            when,
            Handler::Headers {
                request: None,
                response: Some(Box::new(changes)),
            },
        )
    };
    let on_error = changes()
        .into_iter()
        .map(at_once)
        .chain([Route::always(Handler::rethrow())]);
    Route::always(Handler::Subroute {
        routes: routes.collect(),
        errors: Some(ErrorRoutes {
            routes: on_error.collect(),
        }),
    })
}

/// In full duplex, Go's server drops an HTTP/1 connection unannounced after a response that left the request's body
/// unread, and the client's next request fails. Errors and our redirect do that, so they say that they close it.
pub fn close_after_errors() -> Route {
    let close = || HeaderOps::set([("Connection", "close".to_owned())]);
    let require = Some(StatusMatch {
        status_code: &[308, 4, 5],
    });
    let at_once = Handler::Headers {
        request: None,
        response: Some(Box::new(close())),
    };
    let closing = Handler::Subroute {
        routes: vec![Route::always(Handler::on_response(HeaderOps {
            require,
            ..close()
        }))],
        errors: Some(ErrorRoutes {
            routes: vec![Route::always(at_once), Route::always(Handler::rethrow())],
        }),
    };
    let is_empty = || Test::Headers(vec![("Content-Length", vec!["0".into()])]).into();
    let is_http2 = || Test::Equals("{http.request.proto}".into(), "HTTP/2.0".into()).into();
    let has_body = |header| {
        Match(vec![
            Test::Headers(vec![(header, vec!["*".into()])]),
            Test::Not(vec![is_empty(), is_http2()]),
        ])
    };
    Route::when(
        ["Content-Length", "Transfer-Encoding"].map(has_body),
        closing,
    )
}

fn listed(name: &'static str, items: &[String]) -> Option<(&'static str, String)> {
    (!items.is_empty()).then(|| (name, items.join(",")))
}

/// Caddy has no CORS module. This does what Traefik's does.
fn cors_changes(cors: &Cors) -> Vec<(Vec<Match>, HeaderOps)> {
    let allow = |origin: &str| HeaderOps::set([("Access-Control-Allow-Origin", origin.to_owned())]);
    let mut changes = Vec::new();
    if let Some(pattern) = origin_pattern(cors) {
        let origin = "{http.request.header.Origin}";
        changes.push((vec![Test::Pattern(origin, pattern).into()], allow(origin)));
    } else if !cors.origins.is_empty() {
        changes.push((Vec::new(), allow("*")));
    }
    let credentials = cors
        .credentials
        .then(|| ("Access-Control-Allow-Credentials", "true".to_owned()));
    let mut always = HeaderOps::set(
        credentials
            .into_iter()
            .chain(listed("Access-Control-Expose-Headers", &cors.expose)),
    );
    always.add.insert("Vary".into(), ["Origin".into()]);
    changes.push((Vec::new(), always));
    changes
}

fn preflight_route(cors: &Cors) -> Route {
    let asks = Test::Headers(vec![
        ("Origin", vec!["*".into()]),
        ("Access-Control-Request-Method", vec!["*".into()]),
    ]);
    let allowed = [
        listed("Access-Control-Allow-Methods", &cors.methods),
        listed("Access-Control-Allow-Headers", &cors.headers),
        Some(("Access-Control-Max-Age", cors.max_age.to_string())),
    ];
    let preflight = Match(vec![Test::Method(vec!["OPTIONS".into()]), asks]);
    Route::when(
        [preflight],
        Handler::answer(200, allowed.into_iter().flatten()),
    )
}

/// Sends a backend's responses that have no Content-Type through [`untyped_route`].
pub fn keep_untyped() -> ResponseHandler {
    ResponseHandler {
        when: ResponseMatch {
            status_code: [2, 3, 4, 5],
            headers: [("Content-Type", ())].into(),
        },
        routes: [InvokingRoute {
            handle: [Invoke { name: UNTYPED }],
        }],
    }
}

/// Go guesses a missing Content-Type unless the header is there with no value. Only `static_response` makes it so,
/// which it does before it reads its status. It is given one that fails, and the backend's response is written then.
pub fn untyped_route() -> Route {
    Route::always(Handler::Subroute {
        routes: vec![Route::always(Handler::FailingResponse {
            status_code: "none",
        })],
        errors: Some(ErrorRoutes {
            routes: vec![Route::always(Handler::CopyResponse)],
        }),
    })
}
