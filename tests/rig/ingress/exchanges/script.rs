//! What a client sends in one exchange and what the servers reply, and how to draw that at random.

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use super::cases::Case;

/// `ann` with the password `secret`.
const SIGNED_IN: &str = "Authorization: Basic YW5uOnNlY3JldA==";

const METHODS: [&str; 12] = [
    "GET", "GET", "GET", "GET", "GET", "HEAD", "POST", "POST", "PUT", "PATCH", "DELETE", "OPTIONS",
];
const PATHS: [&str; 22] = [
    "/",
    "/",
    "/x",
    "/x/",
    "/a",
    "/a/",
    "/A",
    "/ab",
    "/a/b",
    "/a/b/",
    "/a/12",
    "/a/b.css",
    "/a/b%20c",
    "/a/%C3%A9",
    "/a/b%2Fc",
    "/a/b%3Fc",
    "/a/50%25",
    "/a//b",
    "/a/b;v=1",
    "/a/b+c,d@e:f",
    "/a/../x",
    "/.well-known/acme-challenge/token",
];
const QUERIES: [&str; 5] = ["?q=1", "?a=b&a=c%20d+e", "?", "?to=/x%2Fy&flag", "?a=1;b=2"];
/// A request has each with a small chance. It has at most one of a group.
const REQUEST_HEADERS: [&[&str]; 26] = [
    &["Accept: text/html", "Accept: application/json"],
    &["Accept-Encoding: gzip", "Accept-Encoding: identity"],
    &["Access-Control-Request-Method: PUT"],
    &["Access-Control-Request-Headers: x-team"],
    &[SIGNED_IN, "Authorization: Bearer token"],
    &["Cache-Control: no-cache", "If-None-Match: \"1\""],
    &["Content-Type: application/json"],
    &["Cookie: a=1; b=2"],
    &["Forwarded: for=192.0.2.9", "Via: 1.1 cache"],
    &["Origin: https://app.test", "Origin: https://other.test"],
    &["Proxy: http://localhost"],
    &["Referer: https://app.test/page"],
    &["User-Agent: curl/8", "User-Agent: Mozilla/5.0"],
    &["X-Empty: ", "X_Team: shop"],
    &[
        "X-Forwarded-For: 192.0.2.9",
        "X-Forwarded-For: 198.51.100.7, 192.0.2.9",
    ],
    &["X-Forwarded-Proto: https", "X-Forwarded-Proto: http"],
    &["X-Forwarded-Port: 8443", "X-Forwarded-Prefix: /claimed"],
    &["X-Forwarded-Scheme: https", "X-Scheme: https"],
    &["X-Original-URI: /claimed", "X-Original-URL: /claimed"],
    &["X-Original-Forwarded-For: 192.0.2.8"],
    &["X-Real-IP: 192.0.2.9"],
    &["X-Request-ID: from-the-client"],
    &["X-Team: one"],
    &["X-Team: two"],
    &["X-User: claimed"],
    &["ssl-client-verify: SUCCESS"],
];
const STATUSES: [u16; 20] = [
    200, 200, 200, 200, 200, 200, 200, 200, 201, 204, 301, 302, 304, 400, 401, 404, 418, 500, 502,
    503,
];
const RESPONSE_HEADERS: [&[&str]; 14] = [
    &["Access-Control-Allow-Origin: https://backend.test"],
    &["Cache-Control: private", "Expires: 0"],
    &["Content-Security-Policy: default-src 'none'"],
    &[
        "ETag: \"1\"",
        "Last-Modified: Sat, 01 Jan 2000 00:00:00 GMT",
    ],
    &[
        "Location: /next",
        "Location: http://inner.test/app/next?a=1",
    ],
    &["Refresh: 5; url=http://inner.test/app/next"],
    &["Server: app/1"],
    &["Set-Cookie: session=1; Path=/app/x; Domain=inner.test; HttpOnly"],
    &["Set-Cookie: theme=dark"],
    &["Strict-Transport-Security: max-age=5"],
    &["Vary: Cookie"],
    &["X-Accel-Buffering: no"],
    &["X-Frame-Options: SAMEORIGIN"],
    &["X-Powered-By: app"],
];
const CONTENT_TYPES: [&str; 4] = [
    "Content-Type: text/html",
    "Content-Type: text/plain; charset=utf-8",
    "Content-Type: application/json",
    "Content-Type: image/png",
];
const AUTH_STATUSES: [u16; 10] = [200, 200, 200, 200, 200, 204, 302, 401, 403, 500];
const AUTH_HEADERS: [&[&str]; 6] = [
    &["Location: https://sso.test/start", "Location: /start"],
    &["Set-Cookie: sso=1; Path=/"],
    &["WWW-Authenticate: Bearer"],
    &["X-Groups: a,b"],
    &["X-Other: 1"],
    &["X-User: ann"],
];
const IDENTITIES: [Option<Identity>; 4] = [
    Some(Identity::Member),
    Some(Identity::Member),
    Some(Identity::Stranger),
    None,
];
const SIZES: [usize; 6] = [0, 5, 5, 300, 2_000, 70_000];

/// Headers are whole lines.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
pub struct Script {
    pub https: bool,
    pub identity: Option<Identity>,
    pub method: Option<String>,
    pub host: Option<String>,
    pub target: Option<String>,
    pub headers: Vec<String>,
    pub body: Option<usize>,
    pub chunked: bool,
    /// Of every server but the auth service.
    pub reply: Reply,
    pub auth: Reply,
    /// It is played while the backend holds this exchange.
    pub meanwhile: Option<Box<Script>>,
}

/// Whose certificate the client shows if it is asked for one.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Identity {
    Member,
    Stranger,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Reply {
    pub status: u16,
    pub headers: Vec<String>,
    pub body: usize,
    pub chunked: bool,
    /// No response ever comes.
    pub stalls: bool,
}

impl Default for Reply {
    fn default() -> Self {
        Self {
            status: 200,
            headers: vec![CONTENT_TYPES[0].into()],
            body: 5,
            chunked: false,
            stalls: false,
        }
    }
}

/// Text of this length, which compresses well.
pub fn filler(length: usize) -> String {
    let mut text = "All work and no play. ".repeat(length / 22 + 1);
    text.truncate(length);
    text
}

fn pick<T: Clone>(dice: &mut Rng, options: &[T]) -> T {
    options[dice.usize(..options.len())].clone()
}

fn some_of(dice: &mut Rng, groups: &[&[&str]], one_in: usize) -> Vec<String> {
    let mut lines = Vec::new();
    for group in groups {
        if dice.usize(..one_in) == 0 {
            lines.push(pick(dice, group).into());
        }
    }
    lines
}

fn name_of(line: &str) -> &str {
    line.split(':').next().unwrap()
}

impl Script {
    pub fn method(&self) -> &str {
        self.method.as_deref().unwrap_or("GET")
    }

    pub fn target(&self) -> &str {
        self.target.as_deref().unwrap_or("/")
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let mut lines = self.headers.iter();
        let line = lines.find(|line| name_of(line).eq_ignore_ascii_case(name))?;
        Some(line[name.len() + 1..].trim())
    }

    /// The plainest that shows what `case` does.
    pub fn plain(case: &Case, https: bool) -> Self {
        let mut script = Self {
            https,
            identity: Some(Identity::Member),
            host: case.hosts.first().cloned(),
            target: case.targets.first().cloned(),
            ..Self::default()
        };
        case.headers.iter().for_each(|line| script.offer(line));
        script
    }

    /// Adds the header, unless there is one of its name.
    fn offer(&mut self, line: &str) {
        if self.header(name_of(line)).is_none() {
            self.headers.push(line.into());
        }
    }

    pub fn draw(dice: &mut Rng, case: &Case) -> Self {
        let method = pick(dice, &METHODS);
        let mut target = match case.targets.is_empty() || dice.bool() {
            true => pick(dice, &PATHS).to_owned(),
            false => pick(dice, &case.targets),
        };
        if dice.usize(..3) == 0 && !target.contains('?') {
            target += pick(dice, &QUERIES);
        }
        let body = ["POST", "PUT", "PATCH"].contains(&method);
        let mut script = Self {
            https: dice.bool(),
            // Loading one takes longer than the rest of an exchange.
            identity: pick(dice, &IDENTITIES).filter(|_| case.asks_for_certificates()),
            method: Some(method.into()),
            host: (!case.hosts.is_empty() && dice.bool()).then(|| pick(dice, &case.hosts)),
            target: Some(target),
            headers: some_of(dice, &REQUEST_HEADERS, 10),
            body: body.then(|| pick(dice, &SIZES)),
            chunked: body && dice.usize(..3) == 0,
            reply: Reply::draw(dice, &STATUSES, some_of_responses),
            auth: Reply::draw(dice, &AUTH_STATUSES, |dice| some_of(dice, &AUTH_HEADERS, 2)),
            meanwhile: None,
        };
        for _ in 0..case.headers.len().min(3) {
            if dice.usize(..4) != 0 {
                script.offer(&pick(dice, &case.headers));
            }
        }
        // Most auth services respond with little.
        if dice.usize(..5) != 0 {
            script.auth.body = script.auth.body.min(2_000);
        }
        if method == "GET" && dice.usize(..15) == 0 {
            script.offer("Connection: Upgrade");
            script.offer("Upgrade: websocket");
        }
        script
    }
}

fn some_of_responses(dice: &mut Rng) -> Vec<String> {
    some_of(dice, &RESPONSE_HEADERS, 6)
}

impl Reply {
    fn draw(dice: &mut Rng, statuses: &[u16], headers: fn(&mut Rng) -> Vec<String>) -> Self {
        let mut headers = headers(dice);
        headers.push(pick(dice, &CONTENT_TYPES).into());
        Self {
            status: pick(dice, statuses),
            headers,
            body: pick(dice, &SIZES),
            chunked: dice.usize(..4) == 0,
            stalls: false,
        }
    }
}
