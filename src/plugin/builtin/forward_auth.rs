//! Asks another service whether a request may pass.

use std::time::Duration;

use http::{HeaderMap, Method, StatusCode, header};
use reqwest::RequestBuilder;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{Builtin, Call, ConfigCheck, PluginContext, Stop};
use crate::model::{MANAGED_HEADERS, ObjectKey, Refusal};
use crate::plugin::{ConcurrencyLimit, Denial, call::joined, outbound};

const MAX_ANSWER_BYTES: usize = 64 * 1024;

const LONGEST_TIMEOUT: Duration = Duration::from_secs(20);

const MAX_UNANSWERED: usize = 512;

/// Each binding's unanswered questions, so that a service that hangs cannot take all of the agent's sockets.
pub struct Questions(ConcurrencyLimit<ObjectKey>);

impl Default for Questions {
    fn default() -> Self {
        Self(ConcurrencyLimit::new(MAX_UNANSWERED, MAX_UNANSWERED))
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ForwardAuth {
    #[schemars(length(max = 2048))]
    url: String,
    /// The client's headers that the service gets. All of them, if absent.
    #[schemars(length(max = 64))]
    request_headers: Option<Vec<String>>,
    /// The service's headers that the backend gets.
    #[serde(default)]
    #[schemars(length(max = 32))]
    response_headers: Vec<String>,
    #[schemars(length(max = 32))]
    timeout: Option<String>,
    /// Ask about paths that have `//` once decoded. The service must then read them as the backend does.
    #[serde(default)]
    allow_empty_segments: bool,
    /// Where a 401 sends the browser: a URL, or a path on the same host. `{url}` and `{path}` in its query stand for
    /// what was asked for. With neither, `rd={url}` is added.
    #[schemars(length(max = 2048))]
    sign_in_url: Option<String>,
}

impl Builtin for ForwardAuth {
    fn validate(&self, check: &mut ConfigCheck) {
        check.url("url", &self.url);
        if self.sign_in_url.as_deref().is_some_and(|url| !is_link(url)) {
            check.fault("signInUrl", "is no URL or path; write one such as https://login.example.com/start, with no #");
        }
        check.read_headers("requestHeaders", self.request_headers.as_deref().unwrap_or_default());
        for (at, name) in self.response_headers.iter().enumerate() {
            check.changed_header(format_args!("responseHeaders[{at}]"), name);
        }
        if let (Some(text), None) = (&self.timeout, self.timeout()) {
            check.fault("timeout", format!("{text:?} is not a duration from 1ms to 20s; write one such as 500ms"));
        }
    }

    async fn run(self, context: &PluginContext<'_>, call: &mut Call) -> Result<(), Stop> {
        if !self.allow_empty_segments && call.target.has_empty_segment() {
            return Err(Denial::from(Refusal::InvalidPath).into());
        }
        let answer = async {
            let turn = context.runtime.caches.questions.0.take(context.step.declared_by.clone()).await;
            let _turn = turn.ok_or("its URL has too many requests unanswered")?;
            outbound::send(self.question(context, call)?, MAX_ANSWER_BYTES).await
        };
        let mut answer = answer.await.map_err(|cause| Stop::Failed(Refusal::Unavailable, cause))?;
        if answer.status().is_informational() {
            return Err(Stop::Failed(Refusal::Unavailable, format!("its URL answered {}", answer.status())));
        }
        let sign_in = self.sign_in_url.as_ref().filter(|_| answer.status() == StatusCode::UNAUTHORIZED);
        if sign_in.is_some() || answer.status().is_success() {
            call.cookies.extend(answer.headers().get_all(header::SET_COOKIE).iter().cloned());
        }
        if let Some(url) = sign_in {
            let location = sign_in_location(url, call);
            return Err(Denial::redirect(StatusCode::FOUND, &location)
                .unwrap_or_else(|| Refusal::Unauthenticated.into())
                .into());
        }
        if !answer.status().is_success() {
            drop_managed(answer.headers_mut());
            return Err(Denial(Box::new(answer)).into());
        }
        // One that the service leaves out is removed, or a client could send its own.
        let copy = |name: &String| call.change(name, &joined(answer.headers(), name).unwrap_or_default());
        self.response_headers.iter().try_for_each(copy).map_err(Stop::broken)
    }
}

impl ForwardAuth {
    fn timeout(&self) -> Option<Duration> {
        let timeout = humantime::parse_duration(self.timeout.as_ref()?).ok();
        timeout.filter(|timeout| (Duration::from_millis(1)..=LONGEST_TIMEOUT).contains(timeout))
    }

    fn question(&self, context: &PluginContext<'_>, call: &Call) -> Result<RequestBuilder, String> {
        let is_wanted = |name: &str| {
            self.request_headers.as_ref().is_none_or(|listed| listed.iter().any(|one| one.eq_ignore_ascii_case(name)))
        };
        let wanted = call.headers.iter().filter(|(name, _)| is_wanted(name.as_str()));
        let mut headers = wanted.map(|(name, value)| (name.clone(), value.clone())).collect();
        drop_managed(&mut headers);
        let facts = [
            ("x-forwarded-method", call.method.clone()),
            ("x-forwarded-uri", call.target.to_string()),
            ("x-original-method", call.method.clone()),
            ("x-original-url", original_url(call)),
            ("x-forwarded-host", call.host.clone()),
            ("x-forwarded-proto", call.scheme().into()),
            ("x-forwarded-for", call.client.to_string()),
        ];
        for (name, value) in facts {
            headers.insert(name, value.try_into().map_err(|_| format!("the request does not fit in {name}"))?);
        }
        let request = context.request(Method::GET, &self.url)?.headers(headers);
        Ok(request.timeout(self.timeout().unwrap_or(outbound::TIMEOUT)))
    }
}

/// Only the query is filled in, so that a request has no say in where it is sent.
fn sign_in_location(template: &str, call: &Call) -> String {
    let escaped = |text: &str| url::form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
    let (url, path) = (escaped(&original_url(call)), escaped(&call.target.to_string()));
    match template.split_once('?') {
        Some((base, query)) if query.contains("{url}") || query.contains("{path}") => {
            format!("{base}?{}", query.replace("{url}", &url).replace("{path}", &path))
        }
        Some(_) => format!("{template}&rd={url}"),
        None => format!("{template}?rd={url}"),
    }
}

fn original_url(call: &Call) -> String {
    format!("{}://{}{}", call.scheme(), call.host, call.target)
}

/// The browser goes there, not the gateway, so the destination rules do not apply.
fn is_link(text: &str) -> bool {
    let is_url =
        url::Url::parse(text).is_ok_and(|url| ["http", "https"].contains(&url.scheme())) && text.contains("://");
    let is_path = text.starts_with('/') && !text.starts_with("//");
    (is_url || is_path) && text.bytes().all(|byte| byte.is_ascii_graphic() && !b"#\\".contains(&byte))
}

/// They describe one connection, and are wrong on the next.
fn drop_managed(headers: &mut HeaderMap) {
    MANAGED_HEADERS.iter().for_each(|name| drop(headers.remove(*name)));
}
