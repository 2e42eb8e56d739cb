//! A request, read as both proxies read it.

use std::{borrow::Cow, net::IpAddr, sync::Arc};

use percent_encoding::{AsciiSet, percent_decode_str, percent_encode};

use super::path::{NOT_IN_PATH, has_dot_segment, has_empty_segment, has_whole_escapes};
use super::{BasePath, Name, PathMatch, PathPrefix, Refusal};

/// Egress paths are `/proxy/ALIAS/PATH`.
pub const EGRESS_ROOT: &str = "/proxy";

/// What Go escapes when it encodes a decoded path.
const NOT_DECODED: &AsciiSet = &NOT_IN_PATH
    .add(b'%')
    .add(b'!')
    .add(b'\'')
    .add(b'(')
    .add(b')')
    .add(b'*')
    .add(b'[')
    .add(b']');

/// Only a path that mixes nearly every kind of odd separator has more.
const MAX_READINGS: usize = 32;

#[derive(Clone, Debug, Default)]
pub struct Request {
    pub method: String,
    /// As in the Host header: any case, with or without a port or trailing dot. Egress ignores it.
    pub host: String,
    /// The path and query as sent.
    pub target: String,
    /// It came over HTTPS, or a trusted proxy says so.
    pub secure: bool,
    /// The proxy has verified a client certificate against this host's CAs.
    pub has_certificate: bool,
    pub peer: Peer,
    pub headers: http::HeaderMap,
    /// The calling namespace, for a request to the egress port.
    pub caller: Option<Name>,
}

/// Who sent a request.
#[derive(Clone, Debug, Default)]
pub struct Peer {
    pub address: Option<IpAddr>,
    /// The certificate that the proxy has verified, as DER.
    pub certificate: Option<Arc<[u8]>>,
    /// Random, and new for each request.
    pub request_id: u128,
}

impl Request {
    /// The CORS preflight that a browser sends before this request.
    pub fn preflight(self) -> Self {
        let asking = [
            ("origin", "null"),
            ("access-control-request-method", &self.method),
        ];
        let asking = asking
            .into_iter()
            .filter_map(|(name, value)| Some((name.parse().ok()?, value.parse().ok()?)));
        let mut headers: http::HeaderMap = asking.collect();
        if let Some(origin) = self.headers.get("origin") {
            headers.insert("origin", origin.clone());
        }
        Self {
            method: "OPTIONS".into(),
            headers,
            ..self
        }
    }
}

/// A path with no dot segment, and its query.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RequestTarget {
    /// Percent-encoded, as the backend gets it.
    pub path: String,
    pub query: Option<String>,
}

impl std::fmt::Display for RequestTarget {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.path)?;
        self.query
            .iter()
            .try_for_each(|query| write!(f, "?{query}"))
    }
}

impl RequestTarget {
    pub fn parse(target: &str) -> Result<Self, Refusal> {
        let (path, query) = target
            .split_once('?')
            .map_or((target, None), |(path, query)| (path, Some(query)));
        let decoded: Cow<'_, [u8]> = percent_decode_str(path).into();
        if !path.starts_with('/') || !has_whole_escapes(path) || has_dot_segment(&decoded) {
            return Err(Refusal::InvalidPath);
        }
        // Go keeps the client's escapes only if nothing else needs one. If not, it encodes the decoded path anew.
        let well_formed = percent_encode(path.as_bytes(), NOT_IN_PATH).eq([path]);
        let path = if well_formed {
            path.to_owned()
        } else if path.contains("%2F") || path.contains("%2f") {
            // It would become a slash.
            return Err(Refusal::InvalidPath);
        } else {
            percent_encode(&decoded, NOT_DECODED).to_string()
        };
        Ok(Self {
            path,
            query: query.map(Into::into),
        })
    }

    /// As a backend reads it that decodes `%2F` and merges slashes. `None` if that changes nothing.
    pub fn normalized(&self) -> Option<Self> {
        if !has_empty_segment(self.path.as_bytes()) && !self.has_escape(&["%2F", "%2f"]) {
            return None;
        }
        let path = with_merged_slashes(&self.path.replace("%2F", "/").replace("%2f", "/"));
        Some(Self {
            path,
            query: self.query.clone(),
        })
    }

    /// Whether some backends read the path without parts of it, or with other separators than slashes.
    pub(super) fn has_parameters(&self) -> bool {
        self.path.contains(';') || self.has_escape(&["%3B", "%3b", "%5C", "%5c"])
    }

    fn has_escape(&self, escapes: &[&str]) -> bool {
        self.path.contains('%') && escapes.iter().any(|escape| self.path.contains(escape))
    }

    /// All other ways in which backends read such a path. Servlet containers drop each segment's `;parameters`, IIS
    /// takes `\` for a slash, and a server in front of them may decode first. `None` if there are too many to judge.
    pub(super) fn other_readings(&self) -> Option<Vec<Self>> {
        let mut paths = vec![self.path.clone()];
        let mut next = 0;
        while let Some(path) = paths.get(next) {
            let decoded = |escape: &str, to: &str| {
                path.replace(escape, to).replace(&escape.to_lowercase(), to)
            };
            let steps = [
                without_parameters(path),
                with_merged_slashes(path),
                decoded("%3B", ";"),
                decoded("%2F", "/"),
                decoded("%5C", "/"),
            ];
            for step in steps {
                if !paths.contains(&step) {
                    paths.push(step);
                }
            }
            if paths.len() > MAX_READINGS {
                return None;
            }
            next += 1;
        }
        Some(
            paths
                .into_iter()
                .skip(1)
                .map(|path| Self {
                    path,
                    query: self.query.clone(),
                })
                .collect(),
        )
    }

    /// Whether the path has `//` once it is decoded.
    pub fn has_empty_segment(&self) -> bool {
        has_empty_segment(&percent_decode_str(&self.path).collect::<Vec<u8>>())
    }

    /// Some servers split a query at `;`, and would find parameters that nothing here has judged.
    pub(super) fn with_escaped_semicolons(&self) -> Self {
        Self {
            path: self.path.clone(),
            query: self.query.as_ref().map(|query| query.replace(';', "%3B")),
        }
    }

    pub fn matches(&self, wanted: &PathMatch) -> bool {
        match self.after(&wanted.prefix) {
            Some(rest) if wanted.exact && (wanted.trailing_slash || wanted.prefix.is_root()) => {
                rest == "/"
            }
            Some(rest) => !wanted.exact || rest.is_empty(),
            None => false,
        }
    }

    /// The path and query with `strip` taken off and `add` put in front.
    pub fn rewritten(&self, strip: &PathPrefix, add: &BasePath) -> String {
        let mut path = [add.as_str(), self.after(strip).unwrap_or(&self.path)];
        if path == ["", ""] {
            path[0] = "/";
        }
        match &self.query {
            Some(query) => [path[0], path[1], "?", query].concat(),
            None => path.concat(),
        }
    }

    /// The first value of a parameter of the query, decoded.
    pub fn parameter(&self, name: &str) -> Option<String> {
        let mut all = url::form_urlencoded::parse(self.query.as_ref()?.as_bytes());
        Some(all.find(|(found, _)| found == name)?.1.into_owned())
    }

    /// Whether every parameter is in `allowed`.
    pub fn has_only_parameters(&self, allowed: &[String]) -> bool {
        let query = self.query.as_deref().unwrap_or_default();
        url::form_urlencoded::parse(query.as_bytes())
            .all(|(name, _)| allowed.iter().any(|known| *known == name))
    }

    /// The alias in an egress path, and what follows it.
    pub fn split_alias(&self) -> Option<(Name, Self)> {
        let rest = self
            .after(&PathPrefix::from_checked(EGRESS_ROOT))?
            .strip_prefix('/')?;
        let (alias, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let path = if path.is_empty() { "/" } else { path };
        Some((
            percent_decode_str(alias).decode_utf8().ok()?.into(),
            Self {
                path: path.into(),
                query: self.query.clone(),
            },
        ))
    }

    /// Without `prefix`, which it starts with.
    pub(super) fn below(&self, prefix: &PathPrefix) -> Self {
        let path = self
            .after(prefix)
            .filter(|rest| !rest.is_empty())
            .unwrap_or("/");
        Self {
            path: path.into(),
            query: self.query.clone(),
        }
    }

    /// What follows `prefix`, whose segments are compared decoded. So `%2F` never ends one.
    fn after(&self, prefix: &PathPrefix) -> Option<&str> {
        let alike = (self.path.bytes().zip(prefix.as_str().bytes()))
            .take_while(|(sent, wanted)| sent == wanted && *sent != b'%')
            .count();
        // Only an escape can make up for a difference.
        match self.path.as_bytes().get(alike) {
            Some(b'%') => {}
            None | Some(b'/') if alike == prefix.as_str().len() => return self.path.get(alike..),
            _ => return None,
        }
        prefix
            .segments()
            .try_fold(self.path.as_str(), |rest, wanted| {
                let rest = rest.strip_prefix('/')?;
                let (segment, rest) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
                percent_decode_str(segment)
                    .eq(wanted.bytes())
                    .then_some(rest)
            })
    }
}

fn without_parameters(path: &str) -> String {
    let segments = path
        .split('/')
        .map(|segment| segment.split_once(';').map_or(segment, |(name, _)| name));
    segments.collect::<Vec<_>>().join("/")
}

fn with_merged_slashes(path: &str) -> String {
    let mut merged = String::with_capacity(path.len());
    for c in path.chars() {
        if c != '/' || !merged.ends_with('/') {
            merged.push(c);
        }
    }
    merged
}
