//! `pointsman dashboard`: serves a namespace's dashboard on loopback.
//!
//! What it passes on carries the user's credentials as far as the API server. So it serves only the
//! browser that has opened its address, and only paths of the operator.

use std::{net::Ipv4Addr, process::ExitCode, sync::Arc, time::Duration};

use anyhow::Context;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Redirect, Response};
use bytes::Bytes;
use clap::Args;
use subtle::ConstantTimeEq;
use tokio_util::sync::CancellationToken;

use super::access_token;
use super::api_client::{Client, OperatorFlags};
use super::flags::OnlyNamespaceFlag;
use super::live::ClusterFlags;
use super::operator_link::Link;
use super::output;
use crate::api::{MAX_TOKEN_SECONDS, Token};
use crate::model::RequestTarget;

const LIFETIME: Duration = Duration::from_secs(MAX_TOKEN_SECONDS as u64);
const MAX_FORM_BYTES: usize = 16 * 1024;
const FORM: &str = "application/x-www-form-urlencoded";
const SEC_FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");
/// The operator judges by the last two whether a form comes from its own pages.
const REQUEST_HEADERS: [HeaderName; 3] = [header::CONTENT_TYPE, header::ORIGIN, SEC_FETCH_SITE];
const RESPONSE_HEADERS: [HeaderName; 5] = [
    header::CACHE_CONTROL,
    header::CONTENT_SECURITY_POLICY,
    header::CONTENT_TYPE,
    header::REFERRER_POLICY,
    header::X_CONTENT_TYPE_OPTIONS,
];

#[derive(Args)]
pub struct Dashboard {
    #[command(flatten)]
    namespace: OnlyNamespaceFlag,
    /// The port on loopback; 0 takes any that is free
    #[arg(
        long,
        env = "POINTSMAN_DASHBOARD_PORT",
        value_name = "PORT",
        default_value_t = 0
    )]
    port: u16,
    #[command(flatten)]
    operator: OperatorFlags,
    #[command(flatten)]
    cluster: ClusterFlags,
}

struct Relay {
    client: Client,
    /// The operator's session. It stays here, as a browser sends cookies to every port of a host.
    session: HeaderValue,
    cookie_name: String,
    /// Is in the printed address, and then in the browser's cookie.
    secret: String,
    signed_out: CancellationToken,
}

impl Dashboard {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let shutdown = crate::cluster::shutdown_signal()?;
        let address = (Ipv4Addr::LOCALHOST, self.port).into();
        let listener = crate::cluster::probes::bind(address, "--port").await?;
        let address = listener.local_addr()?;
        let client = self
            .operator
            .client(&self.cluster, self.namespace.namespace)?;
        let token = match client.api_key() {
            Some(_) => None,
            None => Some(client.issue_token(LIFETIME).await?),
        };
        let key = token.as_ref().map(Token::expose).or(client.api_key());
        let relay = Arc::new(Relay {
            session: sign_in(client.link().await?, key.unwrap_or_default()).await?,
            client,
            cookie_name: format!("pointsman_{}", address.port()),
            secret: uuid::Uuid::new_v4().simple().to_string(),
            signed_out: CancellationToken::new(),
        });

        output::print(&format!("http://{address}/open/{}\n", relay.secret))?;
        output::note(
            "open that address in a browser; the dashboard is there until you sign out or press Ctrl-C",
        );
        let router = axum::Router::new()
            .fallback(serve)
            .with_state(relay.clone());
        let serving = axum::serve(listener, router)
            .with_graceful_shutdown(relay.signed_out.clone().cancelled_owned());
        tokio::select! {
            served = serving.into_future() => served?,
            () = shutdown => {}
            () = tokio::time::sleep(LIFETIME) => output::note("the session has ended"),
        }
        if let Some(token) = &token {
            let revoked = access_token::revoke(relay.client.cluster().await?, token).await;
            revoked.context("cannot delete the session's AccessToken")?;
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// Gives the Cookie header of a new session.
async fn sign_in(link: &Link, key: &str) -> anyhow::Result<HeaderValue> {
    let form = serde_urlencoded::to_string([("key", key)])?;
    let request = http::Request::post("/sign-in").header(header::CONTENT_TYPE, FORM);
    let response = link.send(request.body(form.into_bytes())?).await?;
    let cookie = response.headers().get(header::SET_COOKIE).with_context(|| {
        format!(
            "the operator refuses the sign-in ({}); check the key, or the chart's teamAccess.enabled",
            response.status()
        )
    })?;
    Ok(cookie
        .to_str()?
        .split(';')
        .next()
        .unwrap_or_default()
        .parse()?)
}

async fn serve(State(relay): State<Arc<Relay>>, request: Request) -> Response {
    let opened = request.uri().path().strip_prefix("/open/");
    if opened.is_some_and(|secret| relay.is_secret(secret)) {
        let cookie = format!(
            "{}={}; Path=/; HttpOnly; SameSite=Lax",
            relay.cookie_name, relay.secret
        );
        return ([(header::SET_COOKIE, cookie)], Redirect::to("/")).into_response();
    }
    if !relay.knows_browser(request.headers()) {
        let message = "Open the address that pointsman dashboard has printed.";
        return (StatusCode::FORBIDDEN, message).into_response();
    }
    // It refuses dot segments, which would lead to the rest of the API server.
    let target = request
        .uri()
        .path_and_query()
        .map_or("/", |target| target.as_str());
    let Ok(target) = RequestTarget::parse(target) else {
        return (StatusCode::BAD_REQUEST, "The dashboard has no such path.").into_response();
    };
    let forwarded = relay.forward(&target, request).await;
    forwarded
        .unwrap_or_else(|error| (StatusCode::BAD_GATEWAY, format!("{error:#}")).into_response())
}

impl Relay {
    fn is_secret(&self, presented: &str) -> bool {
        presented.as_bytes().ct_eq(self.secret.as_bytes()).into()
    }

    fn knows_browser(&self, headers: &HeaderMap) -> bool {
        let lines = headers.get_all(header::COOKIE).into_iter();
        lines
            .flat_map(|line| line.to_str().unwrap_or_default().split(';'))
            .filter_map(|cookie| cookie.trim().split_once('='))
            .any(|(name, value)| name == self.cookie_name && self.is_secret(value))
    }

    async fn forward(&self, target: &RequestTarget, request: Request) -> anyhow::Result<Response> {
        let (head, body) = request.into_parts();
        let body = axum::body::to_bytes(body, MAX_FORM_BYTES).await?;
        let mut forwarded = http::Request::builder()
            .method(head.method)
            .uri(target.to_string())
            .header(header::COOKIE, &self.session)
            .body(body.to_vec())?;
        copy(&REQUEST_HEADERS, &head.headers, forwarded.headers_mut());

        let link = self.client.link().await?;
        let answer = link.send(forwarded).await?;
        if target.path == "/sign-out" && answer.status().is_redirection() {
            self.signed_out.cancel();
            return Ok("You are signed out.".into_response());
        }
        without_prefix(answer, &link.prefix())
    }
}

/// Takes out what the API server has put before the paths in links and redirects.
fn without_prefix(answer: http::Response<Bytes>, prefix: &str) -> anyhow::Result<Response> {
    let (head, mut body) = answer.into_parts();
    let mut headers = HeaderMap::new();
    copy(&RESPONSE_HEADERS, &head.headers, &mut headers);
    if let Some(location) = head.headers.get(header::LOCATION) {
        let location = location.to_str()?;
        let path = location.strip_prefix(prefix).unwrap_or(location);
        headers.insert(header::LOCATION, path.parse()?);
    }
    let media_type = head.headers.get(header::CONTENT_TYPE);
    if media_type.is_some_and(|it| it.as_bytes().starts_with(b"text/html")) {
        let page = String::from_utf8_lossy(&body).replace(&format!("=\"{prefix}/"), "=\"/");
        body = page.into();
    }
    Ok((head.status, headers, body).into_response())
}

fn copy(names: &[HeaderName], from: &HeaderMap, to: &mut HeaderMap) {
    for name in names {
        if let Some(value) = from.get(name) {
            to.insert(name, value.clone());
        }
    }
}
