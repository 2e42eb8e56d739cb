//! Requests that two servers could cut differently.

use super::*;

const NEXT: &str = "GET /next HTTP/1.1\r\nHost: app.localhost\r\nConnection: close\r\n\r\n";

fn statuses(answer: &str) -> Vec<&str> {
    let starts = answer.match_indices("HTTP/1.");
    starts.map(|(at, _)| &answer[at + 9..at + 12]).collect()
}

#[tokio::test]
async fn an_ambiguous_request_is_refused_and_nothing_of_its_connection_is_forwarded() {
    let served = Served::start().await;
    let before = served.web.hits();
    for headers in [
        "Content-Length: 5\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: chunked\r\ncontent-LENGTH: 5",
        "Content-Length: 5\r\nContent-Length: 6",
        "Content-Length: 5, 6",
        "Content-Length: +5",
        "Content-Length: -5",
        "Content-Length: 0x5",
        "Content-Length: 99999999999999999999",
        "Content-Length : 5",
        "Transfer-Encoding : chunked",
        "Transfer-Encoding: xchunked",
        "Transfer-Encoding: identity",
        "Transfer-Encoding: chunked, identity",
        "Transfer-Encoding: gzip, chunked",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding:\r\n chunked",
        "X-A: b\rTransfer-Encoding: chunked",
        "X-A: b\0c",
    ] {
        let request =
            format!("POST / HTTP/1.1\r\nHost: {HOST}\r\n{headers}\r\n\r\n0\r\n\r\n{NEXT}");
        let answer = served.exchange(&request).await;
        assert_eq!(statuses(&answer), ["400"], "{headers:?}");
    }
    let old = format!(
        "POST / HTTP/1.0\r\nHost: {HOST}\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n{NEXT}"
    );
    assert_eq!(statuses(&served.exchange(&old).await), ["400"]);
    assert_eq!(served.web.hits(), before);
}

#[tokio::test]
async fn a_request_with_no_single_host_or_too_large_a_head_is_refused() {
    let served = Served::start().await;
    let before = served.web.hits();
    let many = format!("Host: {HOST}{}", "\r\nA: b".repeat(600));
    for (headers, status) in [
        ("A: b", "400"),
        ("Host: app.localhost\r\nHost: other.localhost", "400"),
        ("Host: other.localhost@app.localhost", "400"),
        ("Host: app.localhost/x", "400"),
        (&many, "431"),
    ] {
        let request = format!("GET / HTTP/1.1\r\n{headers}\r\nConnection: close\r\n\r\n");
        assert_eq!(
            statuses(&served.exchange(&request).await),
            [status],
            "{headers:.80?}"
        );
    }
    let endless = format!("GET / HTTP/1.1\r\nA: {}", "b".repeat(64 * 1024 - 19));
    assert_eq!(statuses(&served.exchange(&endless).await), ["431"]);
    assert_eq!(served.web.hits(), before);
}

#[tokio::test]
async fn a_broken_chunk_ends_the_connection_before_the_next_request() {
    let served = Served::start().await;
    for body in [
        "1\na\r\n0\r\n\r\n",
        "1;x\ny\r\na\r\n0\r\n\r\n",
        "1\r\nabc0\r\n\r\n",
        "g\r\n",
        "10000000000000001\r\na\r\n0\r\n\r\n",
    ] {
        let request = format!(
            "POST / HTTP/1.1\r\nHost: {HOST}\r\nTransfer-Encoding: chunked\r\n\r\n{body}{NEXT}"
        );
        let answer = served.exchange(&request).await;
        assert_eq!(statuses(&answer), ["400"], "{body:?}");
    }
}

#[tokio::test]
async fn pipelined_requests_are_answered_in_order_and_a_body_is_never_read_as_a_head() {
    let served = Served::start().await;
    let body = "GET /?\"<a>\" X\r\nContent-Length: 1\r\n\r\n";
    let length = body.len();
    let requests = [
        format!("POST /sized HTTP/1.1\r\nHost: {HOST}\r\nContent-Length: {length}\r\n\r\n{body}"),
        format!(
            "POST /chunked HTTP/1.1\r\nHost: {HOST}\r\nTransfer-Encoding: chunked\r\n\r\n{length:x};a=b\r\n{body}\r\n0\r\nA: b\r\n\r\n"
        ),
        format!("GET /query?q=\"a\" HTTP/1.1\r\nHost: {HOST}\r\n\r\n"),
        NEXT.into(),
    ];
    let answer = served.exchange(&requests.concat()).await;
    assert_eq!(
        statuses(&answer.replace("\"HTTP/1.", "")),
        ["200"; 4],
        "{answer}"
    );
    let places = ["/sized", "/chunked", "/query?q=%22a%22", "/next"]
        .map(|target| answer.find(target).expect(target));
    assert!(places.is_sorted());
    assert_eq!(
        answer.matches(&json!(body).to_string()).count(),
        2,
        "{answer}"
    );
}
