//! Asks another service whether a request may pass.

mod cache;
mod dialect;

use std::{collections::BTreeMap, time::Duration};

use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use reqwest::RequestBuilder;
use schemars::JsonSchema;
use serde::Deserialize;

use super::simple::IpAllowlist;
use super::{Builtin, Call, ConfigCheck, PluginContext, Stop};
use crate::model::{
    CLIENT_SUBJECT_HEADER, HOPS_HEADER, MANAGED_HEADERS, ObjectKey, Refusal, Template,
    changeable_header, poses_as,
};
use crate::plugin::call::{checked_header, joined};
use crate::plugin::outbound::Trust;
use crate::plugin::{ConcurrencyLimit, Denial, outbound, parse_duration};
use cache::{Cache, Responses};
use dialect::{Dialect, Facts};

const MAX_ANSWER_BYTES: usize = 64 * 1024;

const LONGEST_TIMEOUT: Duration = Duration::from_secs(60);

const MAX_UNANSWERED: usize = 512;

/// Other proxies write these themselves, so a service may believe them.
const NEVER_THE_CLIENTS: [&str; 5] = [
    "proxy",
    "x-auth-request-redirect",
    "x-forwarded-scheme",
    "x-scheme",
    "x-sent-from",
];

/// The gateway manages these, and yet nginx's snippets often tell a service of them.
const NGINX_MAY_SET: [&str; 3] = ["x-forwarded-for", "x-forwarded-host", "x-forwarded-proto"];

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
    /// The method with which the service is asked. The default is GET.
    #[schemars(length(min = 1, max = 16))]
    method: Option<String>,
    /// Take any certificate from the service.
    #[serde(default)]
    insecure_skip_verify: bool,
    /// Clients that pass without a question.
    skip_for: Option<IpAllowlist>,
    cache: Option<Cache>,
    /// The service's cookies that the client gets with the backend's response. All of them, if absent.
    #[schemars(length(max = 32))]
    cookies: Option<Vec<String>>,
    /// Make a relative `Location` from the service into a URL of the service.
    #[serde(default)]
    resolve_location: bool,
    /// Ask and refuse as that controller does. With `ingress-nginx`, `url`, `setHeaders` and `signInUrl`
    /// have nginx's variables. With `envoy`, the service gets the client's method, Host and path, and only 200 passes.
    dialect: Option<Dialect>,
}

impl Builtin for ForwardAuth {
    fn validate(&self, check: &mut ConfigCheck) {
        match self.url.split_once('$').filter(|_| self.is_nginxs()) {
            // A request must have no say in which host is asked.
            Some((fixed, _)) if fixed.matches('/').count() < 3 && !fixed.contains('?') => {
                check.fault(
                    "url",
                    "has a variable in its host; put a / before the first",
                );
            }
            Some((fixed, _)) => check.url("url", fixed),
            None => check.url("url", &self.url),
        }
        if let Some(clients) = &self.skip_for {
            clients.validate_as("skipFor.", check);
        }
        if let Some(cache) = &self.cache {
            cache.validate(check);
        }
        if self.method().is_none() {
            check.fault(
                "method",
                "is no method with which a service can be asked; write one such as POST",
            );
        }
        if self.is_nginxs() {
            let texts = self.set_headers.values().map(|text| ("setHeaders", text));
            for (field, text) in texts
                .chain(self.sign_in_url.iter().map(|url| ("signInUrl", url)))
                .chain([("url", &self.url)])
            {
                if let Err(why) = Template::parse(text) {
                    check.fault(field, format!("{why}; use another"));
                }
            }
        } else if self.sign_in_url.as_deref().is_some_and(|url| !is_link(url)) {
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
            if !(self.is_nginxs() && NGINX_MAY_SET.iter().any(|it| it.eq_ignore_ascii_case(name))) {
                check.changed_header(&field, name);
            }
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
                format!("{text:?} is not a duration from 1ms to 60s; write one such as 500ms"),
            );
        }
    }

    async fn run(self, context: &PluginContext<'_>, call: &mut Call) -> Result<(), Stop> {
        if !self.allow_empty_segments && call.target.has_empty_segment() {
            return Err(Denial::from(Refusal::InvalidPath).into());
        }
        if self.is_envoys() && dialect::url_of_envoy(&self.url, call).is_none() {
            return Err(Denial::from(Refusal::InvalidPath).into());
        }
        if self
            .skip_for
            .as_ref()
            .is_some_and(|clients| clients.allows(call.client))
        {
            return self.pass_on(&HeaderMap::new(), call);
        }
        let failure = if self.dialect.is_some() {
            Refusal::PluginFailed
        } else {
            Refusal::Unavailable
        };
        let response = self.kept_or_new_response(context, call).await;
        let mut response = response.map_err(|cause| Stop::Failed(failure, cause))?;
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
        if sign_in.is_some() || response.status().is_success() || self.is_nginxs() {
            let lines = response.headers().get_all(header::SET_COOKIE).iter();
            call.cookies
                .extend(lines.filter(|line| self.passes_cookie(line)).cloned());
        }
        if let Some(url) = sign_in {
            let location = if self.is_nginxs() {
                dialect::expand(url, call).map_err(Stop::broken)?
            } else {
                sign_in_location(url, call)
            };
            return Err(Denial::redirect(StatusCode::FOUND, &location)
                .unwrap_or_else(|| Refusal::Unauthenticated.into())
                .into());
        }
        if self.is_envoys() && response.status().is_success() && response.status() != StatusCode::OK
        {
            return Err(Denial::from(Refusal::Forbidden).into());
        }
        if response.status().is_success() {
            if let Some(header) = &self.consumer_header
                && let Some(name) = joined(response.headers(), header)
            {
                call.name_consumer(&context.plugin.declared_by, &String::from_utf8_lossy(&name));
            }
            return self.pass_on(response.headers(), call);
        }
        if self.is_nginxs() {
            return Err(dialect::refusal_of_nginx(response.status(), response.headers()).into());
        }
        drop_managed(response.headers_mut());
        if self.resolve_location
            && let Some(location) = self.absolute_location(response.headers())
        {
            response.headers_mut().insert(header::LOCATION, location);
        }
        Err(Denial(Box::new(response)).into())
    }
}

impl ForwardAuth {
    fn is_nginxs(&self) -> bool {
        self.dialect == Some(Dialect::IngressNginx)
    }

    fn is_envoys(&self) -> bool {
        self.dialect == Some(Dialect::Envoy)
    }

    fn method(&self) -> Option<Method> {
        let name = self.method.as_deref().unwrap_or("GET");
        let is_usable =
            ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"].contains(&name);
        if is_usable { name.parse().ok() } else { None }
    }

    /// One that the service leaves out is removed, or a client could send its own.
    fn pass_on(&self, from_service: &HeaderMap, call: &mut Call) -> Result<(), Stop> {
        if self.is_envoys() && self.response_headers.is_empty() {
            let names = from_service.keys().map(HeaderName::as_str);
            // The body's own type must stay.
            let mut names = names
                .filter(|name| changeable_header(name).is_ok() && !name.starts_with("content-"));
            let copy = |name| call.change(name, &joined(from_service, name).unwrap_or_default());
            return names.try_for_each(copy).map_err(Stop::broken);
        }
        let copy =
            |name: &String| call.change(name, &joined(from_service, name).unwrap_or_default());
        self.response_headers
            .iter()
            .try_for_each(copy)
            .map_err(Stop::broken)
    }

    fn passes_cookie(&self, line: &HeaderValue) -> bool {
        let name = line
            .as_bytes()
            .split(|byte| *byte == b'=')
            .next()
            .unwrap_or_default();
        self.cookies
            .as_ref()
            .is_none_or(|names| names.iter().any(|listed| listed.as_bytes() == name))
    }

    fn absolute_location(&self, headers: &HeaderMap) -> Option<HeaderValue> {
        let location = headers.get(header::LOCATION)?.to_str().ok()?;
        if url::Url::parse(location).is_ok() {
            return None;
        }
        url::Url::parse(&self.url)
            .ok()?
            .join(location)
            .ok()?
            .as_str()
            .parse()
            .ok()
    }

    async fn kept_or_new_response(
        &self,
        context: &PluginContext<'_>,
        call: &Call,
    ) -> Result<http::Response<Vec<u8>>, String> {
        let Some(cache) = &self.cache else {
            return self.ask(context, call).await;
        };
        let responses = context.caches.get::<Responses>();
        let key = cache.key(context, call)?;
        if let Some(kept) = responses.get(&key) {
            return Ok(kept);
        }
        let response = self.ask(context, call).await?;
        responses.keep(key, cache, &response);
        Ok(response)
    }

    async fn ask(
        &self,
        context: &PluginContext<'_>,
        call: &Call,
    ) -> Result<http::Response<Vec<u8>>, String> {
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
        let mut response = outbound::send_for_head(question, MAX_ANSWER_BYTES).await?;
        if response.body().is_none() {
            response.headers_mut().remove(header::CONTENT_ENCODING);
        }
        Ok(response.map(Option::unwrap_or_default))
    }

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
        if !self.is_nginxs() {
            for (name, value) in &self.set_headers {
                let (_, name, value) = checked_header(name, value.as_bytes())?;
                overwrite(&mut headers, name, value)?;
            }
        }
        if let Some(listed) = &self.request_headers {
            drop_where(&mut headers, |name| {
                !listed.iter().any(|one| one.eq_ignore_ascii_case(name))
            });
        }
        let encodings = headers.get(header::ACCEPT_ENCODING).cloned();
        drop_managed(&mut headers);
        if self.dialect.is_some() && !self.is_envoys() {
            overwrite(&mut headers, header::ACCEPT_ENCODING, encodings)?;
        }
        for (name, value) in self.facts(call) {
            let value = value.map(HeaderValue::try_from).transpose();
            let value = value.map_err(|_| format!("the request does not fit in {name}"))?;
            overwrite(&mut headers, HeaderName::from_static(name), value)?;
        }
        if self.is_nginxs() {
            for (name, text) in &self.set_headers {
                let unfit = || format!("the request does not fit in {name}");
                let value =
                    HeaderValue::try_from(dialect::expand(text, call)?).map_err(|_| unfit())?;
                let key = HeaderName::try_from(name).map_err(|_| unfit())?;
                overwrite(&mut headers, key, (!value.is_empty()).then_some(value))?;
            }
        }
        let method = match self.is_envoys() && self.method.is_none() {
            true => call
                .method
                .parse()
                .map_err(|_| "the method cannot be sent")?,
            false => self.method().unwrap_or_default(),
        };
        let url = if self.is_nginxs() && self.url.contains('$') {
            dialect::expand(&self.url, call)?
        } else if self.is_envoys() {
            dialect::url_of_envoy(&self.url, call).ok_or("the path cannot be sent")?
        } else {
            self.url.clone()
        };
        let trust = if self.insecure_skip_verify {
            Trust::Any
        } else {
            Trust::System
        };
        // The service may then speak HTTP/2, where Host must be the URL's.
        if trust == Trust::System && url.starts_with("https:") {
            headers.remove(header::HOST);
        }
        let request = context.outbound.request_trusting(
            trust,
            &context.table.gateway,
            context.namespace(),
            method,
            &url,
        )?;
        Ok(request
            .headers(headers)
            .timeout(self.timeout().unwrap_or(outbound::TIMEOUT)))
    }

    fn facts(&self, call: &Call) -> Facts {
        let mut facts = match self.dialect {
            Some(Dialect::IngressNginx) => {
                dialect::of_nginx(call, &self.url, original_url(call), self.method.is_some())
            }
            Some(Dialect::Traefik) => dialect::of_traefik(call),
            Some(Dialect::Envoy) => dialect::of_envoy(call),
            None => vec![
                ("x-forwarded-method", Some(call.method.clone())),
                ("x-forwarded-uri", Some(call.target.to_string())),
                ("x-original-method", Some(call.method.clone())),
                ("x-original-uri", Some(call.target.to_string())),
                ("x-original-url", Some(original_url(call))),
                ("x-forwarded-host", Some(call.host.clone())),
                ("x-forwarded-proto", Some(call.scheme().into())),
                ("x-forwarded-for", Some(call.client.to_string())),
            ],
        };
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
