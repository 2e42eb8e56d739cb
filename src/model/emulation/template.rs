//! Text with nginx's variables, such as `$scheme://$host$request_uri`.

use std::{borrow::Cow, fmt};

use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderMap;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use crate::model::{DROPPED_HEADERS, PRIVATE_HEADER_PREFIX, Peer, Request, RequestTarget, x509};

const MAX_TEXT_BYTES: usize = 8 * 1024;
const MAX_VARIABLES: usize = 16;
/// Of a template with its variables filled in.
const MAX_VALUE_BYTES: usize = 32 * 1024;
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');
/// They belong to one connection, so routes never see the client's.
const HOP_HEADERS: [&str; 6] = [
    "connection",
    "content-length",
    "keep-alive",
    "te",
    "transfer-encoding",
    "upgrade",
];

/// One request, as templates see it.
#[derive(Clone, Copy)]
pub struct Variables<'a> {
    pub method: &'a str,
    /// As in the Host header.
    pub host: &'a str,
    pub target: &'a RequestTarget,
    pub secure: bool,
    pub headers: &'a HeaderMap,
    pub peer: &'a Peer,
    /// The groups of the last pattern that has matched, from `$1` on.
    pub groups: &'a [String],
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Template(Vec<Part>);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Part {
    Text(String),
    Known(Known),
    Group(usize),
    Header(String),
    Cookie(String),
    Argument(String),
}

/// The variables that have a fixed name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumString, strum::Display)]
#[strum(serialize_all = "snake_case")]
enum Known {
    #[strum(to_string = "scheme", serialize = "pass_access_scheme")]
    Scheme,
    Host,
    #[strum(to_string = "http_host", serialize = "best_http_host")]
    HttpHost,
    #[strum(
        to_string = "server_port",
        serialize = "pass_port",
        serialize = "pass_server_port"
    )]
    ServerPort,
    #[strum(
        to_string = "remote_addr",
        serialize = "binary_remote_addr",
        serialize = "proxy_add_x_forwarded_for"
    )]
    RemoteAddr,
    RemoteUser,
    RequestMethod,
    RequestUri,
    EscapedRequestUri,
    /// Without a last slash. nginx has no such variable.
    TrimmedRequestUri,
    #[strum(to_string = "uri", serialize = "document_uri")]
    Uri,
    /// The path as it was sent. nginx has no such variable.
    RequestPath,
    #[strum(to_string = "args", serialize = "query_string")]
    Args,
    IsArgs,
    RequestId,
    ReqId,
    SslClientVerify,
    SslClientSDn,
    SslClientIDn,
    SslClientEscapedCert,
}

impl Template {
    pub fn literal(text: &str) -> Self {
        let mut template = Self::default();
        template.push_text(text);
        template
    }

    /// The error completes a sentence that starts with what holds the text.
    pub fn parse(text: &str) -> Result<Self, String> {
        Self::parse_with(text, |_| None)
    }

    /// `defined` has the variables that do not depend on the request alone.
    pub fn parse_with(text: &str, defined: impl Fn(&str) -> Option<Self>) -> Result<Self, String> {
        Self::read(text, defined, Self::check_size)
    }

    fn read(
        text: &str,
        defined: impl Fn(&str) -> Option<Self>,
        check: fn(&Self) -> Result<(), String>,
    ) -> Result<Self, String> {
        let mut template = Self::default();
        let mut rest = text;
        while let Some((before, after)) = rest.split_once('$') {
            template.push_text(before);
            let name;
            (name, rest) = variable_name(after);
            match defined(name) {
                Some(value) => template.extend(value),
                None if name == "literal_dollar" => template.push_text("$"),
                None => template.0.push(variable(name).ok_or_else(|| {
                    let name: String = name.chars().take(40).collect();
                    format!("has the variable ${name}, which the gateway does not know")
                })?),
            }
            check(&template)?;
        }
        template.push_text(rest);
        check(&template)?;
        Ok(template)
    }

    /// For text that is part of the program.
    pub fn of(text: &'static str) -> Self {
        Self::parse(text).unwrap_or_default()
    }

    fn check_size(&self) -> Result<(), String> {
        let mut bytes = 0;
        let mut variables = 0;
        for part in &self.0 {
            match part {
                Part::Text(text) => bytes += text.len(),
                _ => variables += 1,
            }
        }
        if bytes > MAX_TEXT_BYTES || variables > MAX_VARIABLES {
            return Err(format!(
                "has a value of over 8 KiB, or with over {MAX_VARIABLES} variables"
            ));
        }
        Ok(())
    }

    fn push_text(&mut self, text: &str) {
        match self.0.last_mut() {
            Some(Part::Text(last)) => last.push_str(text),
            _ if text.is_empty() => {}
            _ => self.0.push(Part::Text(text.into())),
        }
    }

    pub fn followed_by(mut self, other: Self) -> Self {
        self.extend(other);
        self
    }

    fn extend(&mut self, other: Self) {
        for part in other.0 {
            match part {
                Part::Text(text) => self.push_text(&text),
                variable => self.0.push(variable),
            }
        }
    }

    /// Its text, if it has no variable.
    pub fn as_literal(&self) -> Option<&str> {
        match self.0.as_slice() {
            [] => Some(""),
            [Part::Text(text)] => Some(text),
            _ => None,
        }
    }

    /// Whether it may be a header's value, as far as that does not depend on the request.
    pub fn fits_a_header(&self) -> bool {
        let is_unfit = |c: char| c.is_control() && c != '\t';
        !self
            .0
            .iter()
            .any(|part| matches!(part, Part::Text(text) if text.contains(is_unfit)))
    }

    /// Whether it has a header other than Host, or says who the client is.
    pub fn reads_headers_or_client(&self) -> bool {
        self.0.iter().any(|part| match part {
            Part::Header(_) | Part::Cookie(_) => true,
            Part::Known(known) => matches!(
                known,
                Known::RemoteAddr
                    | Known::RemoteUser
                    | Known::SslClientVerify
                    | Known::SslClientSDn
                    | Known::SslClientIDn
                    | Known::SslClientEscapedCert
            ),
            _ => false,
        })
    }

    pub fn has_groups(&self) -> bool {
        self.0.iter().any(|part| matches!(part, Part::Group(_)))
    }

    /// `None` if a request makes it too long. One variable alone may have any length.
    pub fn expand<'a>(&'a self, variables: &Variables<'a>) -> Option<Cow<'a, str>> {
        if let [only] = self.0.as_slice() {
            return Some(only.value(variables));
        }
        let mut value = String::new();
        for part in &self.0 {
            value.push_str(&part.value(variables));
            if value.len() > MAX_VALUE_BYTES {
                return None;
            }
        }
        Some(value.into())
    }
}

/// The name at the start of `text`, which follows a `$`, and the rest.
fn variable_name(text: &str) -> (&str, &str) {
    if let Some(braced) = text.strip_prefix('{') {
        return braced.split_once('}').unwrap_or(("", braced));
    }
    if text.starts_with(|c: char| c.is_ascii_digit()) {
        return text.split_at(1);
    }
    let end = text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    text.split_at(end.unwrap_or(text.len()))
}

fn variable(name: &str) -> Option<Part> {
    if name.len() > 128
        || !name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
    {
        return None;
    }
    let name = name.to_ascii_lowercase();
    if let Ok(known) = name.parse() {
        return Some(Part::Known(known));
    }
    match name.split_once('_') {
        Some(("http", header)) => {
            let header = header.replace('_', "-");
            let is_hidden = HOP_HEADERS.contains(&header.as_str())
                || DROPPED_HEADERS
                    .iter()
                    .any(|it| it.eq_ignore_ascii_case(&header))
                || header.starts_with(&PRIVATE_HEADER_PREFIX.to_ascii_lowercase());
            (!is_hidden).then_some(Part::Header(header))
        }
        Some(("cookie", cookie)) => Some(Part::Cookie(cookie.into())),
        Some(("arg", argument)) => Some(Part::Argument(argument.into())),
        _ => name
            .parse()
            .ok()
            .filter(|number| *number > 0)
            .map(Part::Group),
    }
}

impl Part {
    fn value<'a>(&'a self, variables: &Variables<'a>) -> Cow<'a, str> {
        match self {
            Self::Text(text) => text.into(),
            Self::Known(known) => variables.known(*known),
            Self::Group(number) => variables
                .groups
                .get(number - 1)
                .map_or("", String::as_str)
                .into(),
            Self::Header(name) => variables.header(name),
            Self::Cookie(name) => named(variables.header("cookie").split(';'), name)
                .to_owned()
                .into(),
            Self::Argument(name) => named(variables.query().split('&'), name).into(),
        }
    }
}

/// The value of the first `NAME=VALUE` with this name.
fn named<'a>(pairs: impl Iterator<Item = &'a str>, name: &str) -> &'a str {
    let mut pairs = pairs.filter_map(|pair| pair.trim_start().split_once('='));
    let found = pairs.find(|(key, _)| key.eq_ignore_ascii_case(name));
    found.map_or("", |(_, value)| value)
}

impl<'a> Variables<'a> {
    pub fn of(request: &'a Request, target: &'a RequestTarget) -> Self {
        Self {
            method: &request.method,
            host: &request.host,
            target,
            secure: request.secure,
            headers: &request.headers,
            peer: &request.peer,
            groups: &[],
        }
    }

    pub fn scheme(&self) -> &'static str {
        if self.secure { "https" } else { "http" }
    }

    /// The Host header's name and its port, which may be empty.
    pub fn name_and_port(&self) -> (&'a str, &'a str) {
        match self.host.rsplit_once(':') {
            Some((name, port)) if !port.contains(']') => (name, port),
            _ => (self.host, ""),
        }
    }

    fn query(&self) -> &'a str {
        self.target.query.as_deref().unwrap_or_default()
    }

    fn header(&self, name: &str) -> Cow<'a, str> {
        let lines = self.headers.get_all(name).iter();
        let mut lines: Vec<_> = lines
            .map(|line| String::from_utf8_lossy(line.as_bytes()))
            .collect();
        if lines.len() > 1 {
            return lines.join(", ").into();
        }
        lines.pop().unwrap_or_default()
    }

    fn known(&self, known: Known) -> Cow<'a, str> {
        let certificate = self.peer.certificate.as_deref();
        let escaped = |text: &str| utf8_percent_encode(text, RESERVED).to_string().into();
        match known {
            Known::Scheme => self.scheme().into(),
            Known::Host => self
                .name_and_port()
                .0
                .trim_end_matches('.')
                .to_ascii_lowercase()
                .into(),
            Known::HttpHost => self.host.into(),
            Known::ServerPort => if self.secure { "443" } else { "80" }.into(),
            Known::RemoteAddr => self
                .peer
                .address
                .map(|it| it.to_string())
                .unwrap_or_default()
                .into(),
            Known::RemoteUser => self.user().unwrap_or_default().into(),
            Known::RequestMethod => self.method.into(),
            Known::RequestUri => self.target.to_string().into(),
            Known::TrimmedRequestUri => {
                let target = self.target.to_string();
                target
                    .strip_suffix('/')
                    .unwrap_or(&target)
                    .to_owned()
                    .into()
            }
            Known::EscapedRequestUri => escaped(&self.target.to_string()),
            Known::Uri => {
                let merged = self.target.normalized();
                let path = &merged.as_ref().unwrap_or(self.target).path;
                percent_decode_str(path)
                    .decode_utf8_lossy()
                    .into_owned()
                    .into()
            }
            Known::RequestPath => self.target.path.as_str().into(),
            Known::Args => self.query().into(),
            Known::IsArgs => if self.query().is_empty() { "" } else { "?" }.into(),
            Known::ReqId if !self.header("x-request-id").is_empty() => self.header("x-request-id"),
            Known::ReqId | Known::RequestId => format!("{:032x}", self.peer.request_id).into(),
            Known::SslClientVerify if !self.secure && certificate.is_none() => "".into(),
            Known::SslClientVerify => certificate.map_or("NONE", |_| "SUCCESS").into(),
            Known::SslClientSDn => certificate
                .and_then(x509::subject)
                .unwrap_or_default()
                .into(),
            Known::SslClientIDn => certificate
                .and_then(x509::issuer)
                .unwrap_or_default()
                .into(),
            Known::SslClientEscapedCert => escaped(&certificate.map(pem).unwrap_or_default()),
        }
    }

    fn user(&self) -> Option<String> {
        let authorization = self.header("authorization");
        let (scheme, pair) = authorization.split_once(' ')?;
        if !scheme.eq_ignore_ascii_case("basic") {
            return None;
        }
        let pair = String::from_utf8(BASE64_STANDARD.decode(pair.trim()).ok()?).ok()?;
        Some(pair.split_once(':')?.0.into())
    }
}

fn pem(der: &[u8]) -> String {
    // 48 bytes make one line of 64 characters.
    let lines: String = der
        .chunks(48)
        .map(|line| BASE64_STANDARD.encode(line) + "\n")
        .collect();
    format!("-----BEGIN CERTIFICATE-----\n{lines}-----END CERTIFICATE-----\n")
}

impl fmt::Display for Template {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|part| match part {
            Part::Text(text) => f.write_str(&text.replace('$', "${literal_dollar}")),
            Part::Known(known) => write!(f, "${{{known}}}"),
            Part::Group(number) => write!(f, "${{{number}}}"),
            Part::Header(name) => write!(f, "${{http_{}}}", name.replace('-', "_")),
            Part::Cookie(name) => write!(f, "${{cookie_{name}}}"),
            Part::Argument(name) => write!(f, "${{arg_{name}}}"),
        })
    }
}

impl From<Template> for String {
    fn from(template: Template) -> Self {
        template.to_string()
    }
}

impl TryFrom<String> for Template {
    type Error = String;

    /// One that was joined from several may be longer than any that is written.
    fn try_from(text: String) -> Result<Self, String> {
        Self::read(&text, |_| None, |_| Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_template_reads_back_and_text_stays_text() {
        for text in [
            "$pass_access_scheme://$host${1}0",
            "$http_x_a$cookie_b$arg_c",
            "${literal_dollar}host",
        ] {
            let template = Template::parse(text).unwrap();
            assert_eq!(Template::parse(&template.to_string()), Ok(template));
        }
        let literal = Template::literal("$host");
        assert_eq!(Template::parse(&literal.to_string()), Ok(literal));
        for text in [
            "$",
            "${host",
            "$0",
            "$upstream_addr",
            "$http_x_pointsman_secret",
            &"$host".repeat(17),
        ] {
            assert!(Template::parse(text).is_err(), "{text}");
        }
    }
}
