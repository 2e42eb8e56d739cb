//! Seeded random exchanges: what the client sends, what the backend answers, and in which order.

use tokio::sync::Notify;

use super::wire::{Framing, Message};
use crate::parity::dice::Dice;

const METHODS: [&str; 10] = [
    "GET", "GET", "GET", "HEAD", "POST", "POST", "PUT", "DELETE", "OPTIONS", "PROPFIND",
];
const SEGMENTS: [&str; 24] = [
    "a",
    "API",
    "",
    "%2F",
    "a%2fb",
    "%41",
    "%7e",
    "a%20b",
    "a+b",
    "%25",
    "%252F",
    "%3F",
    "%23",
    "%00",
    "%ff",
    "%C3%A9",
    "a;v=1",
    "a:b@c",
    "[x]",
    "(!*')",
    "$&,=",
    "...",
    "%7Benv.HOME%7D",
    "https%3A%2F%2Fa.example",
];
const QUERIES: [&str; 14] = [
    "a=1",
    "b=2&a=1&b=",
    "a",
    "=",
    "&&",
    "a=%2F%2f",
    "a=b+c%20d",
    "a=%zz",
    "a=/../x//y",
    "a=1;b=2",
    "a=b?c",
    "a[]=1|2^3",
    "a={env.HOME}",
    r#"q={"a":"<1>"}"#,
];
const REQUEST_HEADERS: [(&str, &str); 22] = [
    ("X-A", "1"),
    ("x-a", "2, 3"),
    ("X-Empty", ""),
    ("X-Odd", "é \t{http.request.host} \"$1\""),
    ("Accept", "text/html, */*;q=0.1"),
    ("Accept-Encoding", "gzip"),
    ("Accept-Encoding", "br, zstd"),
    ("Authorization", "Basic YTpi"),
    ("Cache-Control", "max-age=0"),
    ("Content-Encoding", "gzip"),
    ("Content-Type", "application/x-www-form-urlencoded"),
    ("Content-Type", "multipart/form-data; boundary=x"),
    ("Cookie", "a=1; b=\"2 3\""),
    ("Date", "Thu, 01 Jan 2026 00:00:00 GMT"),
    ("If-None-Match", "W/\"a\""),
    ("Origin", "https://elsewhere.test"),
    ("Pragma", "no-cache"),
    ("Range", "bytes=1-2, 5-"),
    ("Referer", "https://a.test/?a#b"),
    ("User-Agent", "oracle/1"),
    ("X-Forwarded-User", "someone"),
    ("X-Http-Method-Override", "PATCH"),
];
const RESPONSE_HEADERS: [(&str, &str); 22] = [
    ("X-A", "1"),
    ("x-a", "2, 3"),
    ("X-Empty", ""),
    ("X-Odd", "é \t{http.request.host} \"$1\""),
    ("X_Under.score", "1"),
    ("Accept-Ranges", "bytes"),
    ("Access-Control-Allow-Origin", "*"),
    ("Alt-Svc", "clear"),
    ("Cache-Control", "private"),
    ("Content-Encoding", "gzip"),
    ("Content-Range", "bytes 1-2/9"),
    ("Content-Type", "text/event-stream"),
    ("Content-Type", "a/b"),
    ("Etag", "\"a\""),
    ("Location", "http://localhost:1/../a b"),
    ("Server", "oracle"),
    ("Set-Cookie", "a=1; Expires=Thu, 01 Jan 2026 00:00:00 GMT"),
    ("Set-Cookie", "b=2"),
    ("Vary", "Accept-Encoding"),
    ("Vary", "Cookie"),
    ("Www-Authenticate", "Basic realm=\"a\""),
    ("X-Content-Type-Options", "nosniff"),
];
const STATUSES: [u16; 14] = [
    200, 200, 200, 201, 204, 206, 302, 304, 400, 404, 429, 500, 503, 599,
];
/// Names the script that the backend is to play.
pub const ID: &str = "x-exchange";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    /// The backend reads the whole request, then answers.
    InTurn,
    /// Then too, but it holds the rest of its body until the client has the first piece.
    Streamed,
    /// It sends that piece before it reads, and the client holds the rest of its own body until it has it.
    Duplex,
    /// After a 101, each side sends its body bare.
    Upgraded,
}

#[derive(Debug)]
pub struct Script {
    pub request: Message,
    pub early_hints: bool,
    pub response: Message,
    pub order: Order,
    pub http2: bool,
    pub tls: bool,
    pub client_has_first_piece: Notify,
}

pub fn script(dice: &mut Dice, id: u64, host: &str) -> Script {
    let http2 = dice.one_in(3);
    let tls = dice.one_in(2);
    let order = match dice.below(12) {
        0 => Order::Streamed,
        1 => Order::Duplex,
        2 if !http2 => Order::Upgraded,
        _ => Order::InTurn,
    };
    let method = match order {
        Order::InTurn => dice.pick(&METHODS),
        Order::Duplex => "POST",
        Order::Streamed | Order::Upgraded => "GET",
    };
    let mut target: String = (0..=dice.below(3))
        .map(|_| format!("/{}", dice.pick(&SEGMENTS)))
        .collect();
    // The HTTP/2 client sends only what a URI may hold.
    let query = dice.pick(&QUERIES[..QUERIES.len() - usize::from(http2)]);
    if dice.one_in(2) {
        target = format!("{target}?{query}");
    }
    let has_body =
        order == Order::Duplex || (order == Order::InTurn && !dice.one_in(2) && method != "HEAD");
    let mut request = message(
        dice,
        format!("{method} {target}"),
        &REQUEST_HEADERS,
        has_body,
    );
    request.headers.splice(
        ..0,
        [("host".into(), host.into()), (ID.into(), id.to_string())],
    );
    if has_body && order == Order::InTurn && dice.one_in(10) {
        request
            .headers
            .push(("expect".into(), "100-continue".into()));
    }

    let status = if order == Order::InTurn {
        dice.pick(&STATUSES)
    } else {
        200
    };
    let has_body = order != Order::InTurn
        || (method != "HEAD" && ![204, 304].contains(&status) && !dice.one_in(6));
    let mut response = message(dice, status.to_string(), &RESPONSE_HEADERS, has_body);
    response
        .headers
        .push(("date".into(), "Fri, 02 Jan 2026 00:00:00 GMT".into()));
    if !has_body && ![204, 304].contains(&status) {
        response.framing = Framing::Length(if method == "HEAD" { 1234 } else { 0 });
    } else if has_body && order == Order::InTurn && response.trailers.is_empty() && dice.one_in(8) {
        response.framing = Framing::Close;
    }
    if order == Order::Upgraded {
        request.pieces = pieces(dice);
        response.start = "101".into();
        for message in [&mut request, &mut response] {
            message.headers.extend([
                ("connection".into(), "Upgrade".into()),
                ("upgrade".into(), "websocket".into()),
            ]);
            message.framing = Framing::None;
            message.trailers.clear();
        }
    }
    // The HTTP/2 client does not show them.
    let early_hints = !http2 && order == Order::InTurn && dice.one_in(10);
    Script {
        request,
        early_hints,
        response,
        order,
        http2,
        tls,
        client_has_first_piece: Notify::new(),
    }
}

fn message(dice: &mut Dice, start: String, choices: &[(&str, &str)], has_body: bool) -> Message {
    let mut headers: Vec<(String, String)> = Vec::new();
    for (name, value) in (0..dice.below(6)).map(|_| dice.pick(choices)) {
        let may_repeat = !["Cookie", "User-Agent"].contains(&name);
        if may_repeat || headers.iter().all(|(known, _)| known != name) {
            headers.push((name.into(), value.into()));
        }
    }
    if dice.one_in(20) {
        headers.push(("X-Long".into(), "l".repeat(20_000)));
    }
    let pieces = if has_body { pieces(dice) } else { Vec::new() };
    let framing = match pieces.concat().len() {
        0 => Framing::None,
        _ if dice.one_in(2) => Framing::Chunked,
        length => Framing::Length(length),
    };
    let has_trailers = framing == Framing::Chunked && dice.one_in(3);
    let trailers = Vec::from_iter(has_trailers.then(|| ("x-sum".to_owned(), "abc".to_owned())));
    Message {
        start,
        headers,
        framing,
        pieces,
        trailers,
    }
}

fn pieces(dice: &mut Dice) -> Vec<Vec<u8>> {
    let piece = |dice: &mut Dice| {
        let text = dice.pick(&[
            &b"<html>"[..],
            b"\0\xff\r\n0\r\n\r\n",
            b"GET /?\"a\" HTTP/1.1\r\n",
            b"\x1f\x8b",
        ]);
        text.repeat(dice.pick(&[1, 1, 1, 40, 5000]))
    };
    (0..2 + dice.below(2)).map(|_| piece(dice)).collect()
}
