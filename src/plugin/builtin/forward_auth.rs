//! Asks another service whether a request may pass.

use std::{collections::BTreeMap, time::Duration};

use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use reqwest::RequestBuilder;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{Builtin, Call, ConfigCheck, PluginContext, Stop};
use crate::model::{
    CLIENT_SUBJECT_HEADER, HOPS_HEADER, MANAGED_HEADERS, ObjectKey, Refusal, poses_as,
};
use crate::plugin::call::{checked_header, joined};
use crate::plugin::{ConcurrencyLimit, Denial, outbound, parse_duration};

const MAX_ANSWER_BYTES: usize = 64 * 1024;

const LONGEST_TIMEOUT: Duration = Duration::from_secs(20);

const MAX_UNANSWERED: usize = 512;

/// Other proxies write these themselves, so a service may believe them.
const NEVER_THE_CLIENTS: [&str; 5] = [
    "proxy",
    "x-auth-request-redirect",
    "x-forwarded-scheme",
    "x-scheme",
    "x-sent-from",
];

/// Limits each binding's pending auth requests, so that a service that hangs cannot take all of the agent's sockets.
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
    /// Headers that the service gets in place of the client's. An empty value removes one.
    #[serde(default)]
    #[schemars(extend("maxProperties" = 64))]
    set_headers: BTreeMap<String, String>,
    /// Tell the service of the client's certificate, in the headers that ingress-nginx uses.
    #[serde(default)]
    ssl_client_headers: bool,
    /// The service's headers that the backend gets.
    #[serde(default)]
    #[schemars(length(max = 32))]
    response_headers: Vec<String>,
    /// The service's header that names the consumer.
    consumer_header: Option<String>,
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
            check.fault(
                "signInUrl",
                "is no URL or path; write one such as https://login.example.com/start, with no #",
            );
        }
        check.read_headers(
            "requestHeaders",
            self.request_headers.as_deref().unwrap_or_default(),
        );
        for (name, value) in &self.set_headers {
            let field = format!("setHeaders.{name}");
            check.changed_header(&field, name);
            check.text(&field, &value.replace('\t', " "));
        }
        for (at, name) in self.response_headers.iter().enumerate() {
            check.changed_header(format_args!("responseHeaders[{at}]"), name);
        }
        if let Some(name) = &self.consumer_header {
            check.changed_header("consumerHeader", name);
        }
        if let (Some(text), None) = (&self.timeout, self.timeout()) {
            check.fault(
                "timeout",
                format!("{text:?} is not a duration from 1ms to 20s; write one such as 500ms"),
            );
        }
    }

    async fn run(self, context: &PluginContext<'_>, call: &mut Call) -> Result<(), Stop> {
        if !self.allow_empty_segments && call.target.has_empty_segment() {
            return Err(Denial::from(Refusal::InvalidPath).into());
        }
        let response = async {
            let questions = context.caches.get::<Questions>();
            let turn = questions.0.take(context.plugin.declared_by.clone()).await;
            let _turn = turn.ok_or("its URL has too many requests unanswered")?;
            let mut question = self.question(context, call)?;
            // Its URL may lead back to this route.
            if let Some(hops) = call.headers.get(HOPS_HEADER) {
                question = question.headers(
                    [(HeaderName::from_static("x-pointsman-hops"), hops.clone())]
                        .into_iter()
                        .collect(),
                );
            }
            outbound::send(question, MAX_ANSWER_BYTES).await
        };
        let mut response = response
            .await
            .map_err(|cause| Stop::Failed(Refusal::Unavailable, cause))?;
        if response.status().is_informational() {
            return Err(Stop::Failed(
                Refusal::Unavailable,
                format!("its URL answered {}", response.status()),
            ));
        }
        let sign_in = if response.status() == StatusCode::UNAUTHORIZED {
            self.sign_in_url.as_ref()
        } else {
            None
        };
        if sign_in.is_some() || response.status().is_success() {
            call.cookies.extend(
                response
                    .headers()
                    .get_all(header::SET_COOKIE)
                    .iter()
                    .cloned(),
            );
        }
        if let Some(url) = sign_in {
            let location = sign_in_location(url, call);
            return Err(Denial::redirect(StatusCode::FOUND, &location)
                .unwrap_or_else(|| Refusal::Unauthenticated.into())
                .into());
        }
        if !response.status().is_success() {
            drop_managed(response.headers_mut());
            return Err(Denial(Box::new(response)).into());
        }
        if let Some(header) = &self.consumer_header
            && let Some(name) = joined(response.headers(), header)
        {
            call.name_consumer(&context.plugin.declared_by, &String::from_utf8_lossy(&name));
        }
        // One that the service leaves out is removed, or a client could send its own.
        let copy = |name: &String| {
            call.change(name, &joined(response.headers(), name).unwrap_or_default())
        };
        self.response_headers
            .iter()
            .try_for_each(copy)
            .map_err(Stop::broken)
    }
}

impl ForwardAuth {
    fn timeout(&self) -> Option<Duration> {
        let timeout = parse_duration(self.timeout.as_ref()?);
        timeout.filter(|timeout| (Duration::from_millis(1)..=LONGEST_TIMEOUT).contains(timeout))
    }

    fn question(&self, context: &PluginContext<'_>, call: &Call) -> Result<RequestBuilder, String> {
        let mut headers = call.headers.clone();
        for name in NEVER_THE_CLIENTS {
            overwrite(&mut headers, HeaderName::from_static(name), None)?;
        }
        for name in call.changes.keys() {
            drop_lookalikes(&mut headers, name);
        }
        for (name, value) in &self.set_headers {
            let (_, name, value) = checked_header(name, value.as_bytes())?;
            overwrite(&mut headers, name, value)?;
        }
        if let Some(listed) = &self.request_headers {
            drop_where(&mut headers, |name| {
                !listed.iter().any(|one| one.eq_ignore_ascii_case(name))
            });
        }
        drop_managed(&mut headers);
        for (name, value) in self.facts(call) {
            let value = value.map(HeaderValue::try_from).transpose();
            let value = value.map_err(|_| format!("the request does not fit in {name}"))?;
            overwrite(&mut headers, HeaderName::from_static(name), value)?;
        }
        let request = context.request(Method::GET, &self.url)?.headers(headers);
        Ok(request.timeout(self.timeout().unwrap_or(outbound::TIMEOUT)))
    }

    /// What the gateway itself says of the request. `None` is a header that the service must not get.
    fn facts(&self, call: &Call) -> Vec<(&'static str, Option<String>)> {
        let mut facts = vec![
            ("x-forwarded-method", Some(call.method.clone())),
            ("x-forwarded-uri", Some(call.target.to_string())),
            ("x-original-method", Some(call.method.clone())),
            ("x-original-uri", Some(call.target.to_string())),
            ("x-original-url", Some(original_url(call))),
            ("x-forwarded-host", Some(call.host.clone())),
            ("x-forwarded-proto", Some(call.scheme().into())),
            ("x-forwarded-for", Some(call.client.to_string())),
        ];
        if self.ssl_client_headers {
            let subject = call
                .headers
                .get(CLIENT_SUBJECT_HEADER)
                .and_then(|subject| subject.to_str().ok());
            let verdict = if subject.is_some() { "SUCCESS" } else { "NONE" };
            facts.extend([
                ("ssl-client-verify", Some(verdict.into())),
                ("ssl-client-subject-dn", subject.map(Into::into)),
                ("ssl-client-issuer-dn", None),
                ("ssl-client-cert", None),
            ]);
        }
        facts
    }
}

/// Leaves nothing that the client sent under that name.
fn overwrite(
    headers: &mut HeaderMap,
    name: HeaderName,
    value: Option<HeaderValue>,
) -> Result<(), &'static str> {
    drop_lookalikes(headers, name.as_str());
    match value {
        Some(value) => drop(
            headers
                .try_insert(name, value)
                .map_err(|_| "the request has too many headers")?,
        ),
        None => drop(headers.remove(name)),
    }
    Ok(())
}

/// Many servers read `X_User` as `X-User`.
fn drop_lookalikes(headers: &mut HeaderMap, name: &str) {
    drop_where(headers, |sent| poses_as(sent, name));
}

fn drop_where(headers: &mut HeaderMap, is_unwanted: impl Fn(&str) -> bool) {
    let unwanted: Vec<_> = headers
        .keys()
        .filter(|name| is_unwanted(name.as_str()))
        .cloned()
        .collect();
    for name in unwanted {
        headers.remove(name);
    }
}

/// Only the query is filled in, so that a request has no say in where it is sent.
fn sign_in_location(template: &str, call: &Call) -> String {
    let escaped =
        |text: &str| url::form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
    let url = escaped(&original_url(call));
    let path = escaped(&call.target.to_string());
    match template.split_once('?') {
        Some((base, query)) if query.contains("{url}") || query.contains("{path}") => {
            format!(
                "{base}?{}",
                query.replace("{url}", &url).replace("{path}", &path)
            )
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
    let is_url = url::Url::parse(text).is_ok_and(|url| ["http", "https"].contains(&url.scheme()))
        && text.contains("://");
    let is_path = text.starts_with('/') && !text.starts_with("//");
    (is_url || is_path)
        && text
            .bytes()
            .all(|byte| byte.is_ascii_graphic() && !b"#\\".contains(&byte))
}

/// They describe one connection, and are wrong on the next.
fn drop_managed(headers: &mut HeaderMap) {
    MANAGED_HEADERS
        .iter()
        .for_each(|name| drop(headers.remove(*name)));
}
