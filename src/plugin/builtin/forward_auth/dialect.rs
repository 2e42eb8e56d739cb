//! How ingress-nginx, Traefik and Envoy each ask an auth service, which may depend on the details.

use http::{HeaderMap, StatusCode, header};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::model::{Peer, Refusal, Template, Variables};
use crate::plugin::{Call, Denial};

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Dialect {
    IngressNginx,
    Traefik,
    Envoy,
}

/// What the gateway says of a request. `None` is a header that the service must not get.
pub type Facts = Vec<(&'static str, Option<String>)>;

fn sent(call: &Call, name: &str) -> Option<String> {
    Some(call.headers.get(name)?.to_str().ok()?.into())
}

/// `has_method` says whether the binding names the question's method.
pub fn of_nginx(call: &Call, url: &str, original_url: String, has_method: bool) -> Facts {
    let host = url::Url::parse(url)
        .ok()
        .and_then(|url| url.host_str().map(String::from));
    vec![
        ("host", host),
        ("x-auth-request-redirect", Some(call.target.to_string())),
        ("x-forwarded-for", sent(call, "x-forwarded-for")),
        ("x-forwarded-port", None),
        ("x-original-forwarded-for", None),
        ("x-original-method", Some(call.method.clone())),
        (
            "x-original-uri",
            has_method.then(|| call.target.to_string()),
        ),
        ("x-original-url", Some(original_url)),
        ("x-real-ip", Some(call.client.to_string())),
        ("x-scheme", has_method.then(|| call.scheme().into())),
        ("x-sent-from", Some("nginx-ingress-controller".into())),
    ]
}

pub fn of_traefik(call: &Call) -> Facts {
    vec![
        ("x-forwarded-for", Some(call.client.to_string())),
        ("x-forwarded-host", Some(call.host.clone())),
        ("x-forwarded-method", Some(call.method.clone())),
        ("x-forwarded-port", sent(call, "x-forwarded-port")),
        ("x-forwarded-proto", Some(call.scheme().into())),
        ("x-forwarded-uri", Some(call.target.to_string())),
        ("x-original-method", None),
        ("x-original-uri", None),
        ("x-original-url", None),
    ]
}

pub fn of_envoy(call: &Call) -> Facts {
    vec![
        ("host", Some(call.host.clone())),
        ("content-length", Some("0".into())),
    ]
}

/// Envoy asks for the client's own path, under that of `url`. `None` if that would lead elsewhere.
pub fn url_of_envoy(url: &str, call: &Call) -> Option<String> {
    let whole = format!("{}{}", url.trim_end_matches('/'), call.target);
    let decoded = |path: &str| Vec::from_iter(percent_encoding::percent_decode_str(path));
    let parsed = url::Url::parse(&whole).ok()?;
    let is_kept = decoded(parsed.path()).ends_with(&decoded(&call.target.path));
    (is_kept && parsed.fragment().is_none()).then_some(whole)
}

/// `text` with nginx's variables filled in.
pub fn expand(text: &str, call: &Call) -> Result<String, String> {
    let peer = Peer {
        address: Some(call.client),
        ..Peer::default()
    };
    let variables = Variables {
        method: &call.method,
        host: &call.host,
        target: &call.target,
        secure: call.secure,
        headers: &call.headers,
        peer: &peer,
        groups: &[],
    };
    let template = Template::parse(text)?;
    Ok(template
        .expand(&variables)
        .ok_or("the request makes a value too long")?
        .into())
}

/// nginx shows the client nothing of the service's response but its challenge.
pub fn refusal_of_nginx(status: StatusCode, headers: &HeaderMap) -> Denial {
    let mut denial = Denial::from(match status {
        StatusCode::UNAUTHORIZED => Refusal::Unauthenticated,
        StatusCode::FORBIDDEN => Refusal::Forbidden,
        _ => Refusal::PluginFailed,
    });
    if status == StatusCode::UNAUTHORIZED {
        for challenge in headers.get_all(header::WWW_AUTHENTICATE) {
            denial
                .0
                .headers_mut()
                .append(header::WWW_AUTHENTICATE, challenge.clone());
        }
    }
    denial
}
