//! The headers with which each controller tells a backend how a request came.

use std::sync::LazyLock;

use http::{HeaderMap, header};

use super::change::Change;
use crate::model::{CertificateHeaders, Controller, NginxOptions, Refusal, Template, Variables};

/// nginx takes these for orders to itself, and passes none of them on.
const READ_BY_NGINX: [&str; 6] = [
    "x-accel-buffering",
    "x-accel-charset",
    "x-accel-expires",
    "x-accel-limit-rate",
    "x-accel-redirect",
    "x-pad",
];

/// `sent` has the hop-by-hop headers too.
pub fn changes(
    controller: Controller,
    variables: &Variables<'_>,
    sent: &HeaderMap,
) -> Result<Vec<Change>, Refusal> {
    let mut headers = match controller {
        Controller::Nginx(options) => of_nginx(options, variables),
        Controller::Traefik => of_traefik(variables, sent),
    };
    headers.push(("x-real-ip", client(variables)));
    headers
        .into_iter()
        .map(|(name, value)| Change::set(name, &value))
        .collect()
}

fn client(variables: &Variables<'_>) -> String {
    variables
        .peer
        .address
        .map(|it| it.to_string())
        .unwrap_or_default()
}

fn of_nginx(options: NginxOptions, variables: &Variables<'_>) -> Vec<(&'static str, String)> {
    static REQUEST_ID: LazyLock<Template> = LazyLock::new(|| Template::of("$req_id"));
    // The proxy in front has added the last hop, and has kept the others only from a trusted one.
    let hops = variables
        .headers
        .get("x-forwarded-for")
        .and_then(|hops| hops.to_str().ok());
    let claimed = hops
        .and_then(|hops| hops.rsplit_once(','))
        .map_or("", |(claimed, _)| claimed);
    let mut headers = vec![
        ("proxy", String::new()),
        (
            "x-forwarded-port",
            if variables.secure { "443" } else { "80" }.into(),
        ),
        ("x-forwarded-scheme", variables.scheme().into()),
        ("x-scheme", variables.scheme().into()),
        ("x-original-forwarded-for", claimed.into()),
        ("x-original-forwarded-host", String::new()),
    ];
    if !options.lists_proxies {
        headers.push(("x-forwarded-for", client(variables)));
    }
    if !options.makes_no_request_id {
        headers.push((
            "x-request-id",
            REQUEST_ID.expand(variables).unwrap_or_default().into(),
        ));
    }
    headers
}

/// What ingress-nginx says of the client's certificate.
pub fn of_certificate(
    told: CertificateHeaders,
    variables: &Variables<'_>,
) -> Result<Vec<Change>, Refusal> {
    let whole = if told == CertificateHeaders::Whole {
        "$ssl_client_escaped_cert"
    } else {
        ""
    };
    let headers = [
        ("ssl-client-cert", whole),
        ("ssl-client-verify", "$ssl_client_verify"),
        ("ssl-client-subject-dn", "$ssl_client_s_dn"),
        ("ssl-client-issuer-dn", "$ssl_client_i_dn"),
    ];
    let change = |(name, text)| {
        Change::set(
            name,
            &Template::of(text).expand(variables).unwrap_or_default(),
        )
    };
    headers.into_iter().map(change).collect()
}

fn of_traefik(variables: &Variables<'_>, sent: &HeaderMap) -> Vec<(&'static str, String)> {
    static POD_NAME: LazyLock<String> = LazyLock::new(|| {
        let name = std::fs::read_to_string("/proc/sys/kernel/hostname");
        name.unwrap_or_default().trim().into()
    });
    let port = match variables.name_and_port() {
        (_, "") if variables.secure => "443",
        (_, "") => "80",
        (_, port) => port,
    };
    let mut headers = vec![
        ("x-forwarded-port", port.into()),
        ("x-forwarded-server", POD_NAME.clone()),
        ("x-forwarded-scheme", String::new()),
        ("x-scheme", String::new()),
    ];
    if sent
        .get(header::UPGRADE)
        .is_some_and(|offer| offer.as_bytes().eq_ignore_ascii_case(b"websocket"))
    {
        headers.push((
            "x-forwarded-proto",
            if variables.secure { "wss" } else { "ws" }.into(),
        ));
    }
    headers
}

pub fn hide_as_nginx(options: NginxOptions, response: &mut HeaderMap) {
    for name in READ_BY_NGINX {
        response.remove(name);
    }
    if !options.passes_server {
        response.remove(header::SERVER);
    }
}
