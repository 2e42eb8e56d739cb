//! Backends that sign in a connection, as those with NTLM or Negotiate do.

use std::sync::{Arc, Mutex};

use base64::prelude::*;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;

use super::*;

#[derive(Default)]
struct Session {
    challenge: Option<String>,
    user: Option<String>,
}

fn ntlm(kind: char, text: &str) -> String {
    format!(
        "NTLM {}",
        BASE64_STANDARD.encode(format!("NTLMSSP\0{kind}{text}"))
    )
}

fn payload(header: &str) -> String {
    String::from_utf8(
        BASE64_STANDARD
            .decode(header.strip_prefix("NTLM ").unwrap())
            .unwrap(),
    )
    .unwrap()[8..]
        .into()
}

impl Session {
    /// The answer's body is the user. NTLM's last message must repeat the challenge of this connection.
    fn answer(&mut self, authorization: Option<&str>) -> http::Response<String> {
        let mut offer = "NTLM".to_owned();
        if let Some(ticket) = authorization.and_then(|value| value.strip_prefix("Negotiate ")) {
            self.user = Some(ticket.into());
        } else if let Some(message) = authorization.map(payload) {
            let expected = self
                .challenge
                .take()
                .map(|challenge| format!("\u{3}{challenge} "));
            self.user = expected.and_then(|start| message.strip_prefix(&start).map(Into::into));
            if message.starts_with('\u{1}') {
                offer = ntlm('\u{2}', self.challenge.insert(unique("challenge")));
            }
        }
        let response = http::Response::builder();
        match &self.user {
            Some(user) => response.body(user.clone()),
            None => response
                .status(401)
                .header("www-authenticate", offer)
                .body("sign in".into()),
        }
        .unwrap()
    }
}

async fn start_backend() -> u16 {
    let listener = tokio::net::TcpListener::bind(free_address()).await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let session = Arc::new(Mutex::new(Session::default()));
            let service = service_fn(move |request: http::Request<Incoming>| {
                let authorization = request
                    .headers()
                    .get("authorization")
                    .map(|value| value.to_str().unwrap());
                std::future::ready(Ok::<_, http::Error>(
                    session.lock().unwrap().answer(authorization),
                ))
            });
            tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(socket), service));
        }
    });
    port
}

/// Sends NTLM's first message, and gives the request with the last.
async fn begin(connection: &mut Connection, request: &Request, user: &str) -> Request {
    let challenged = connection
        .send(&request.clone().header("Authorization", ntlm('\u{1}', "")))
        .await
        .unwrap();
    let challenge = payload(challenged.header("www-authenticate").unwrap());
    request.clone().header(
        "Authorization",
        ntlm('\u{3}', &format!("{} {user}", &challenge[1..])),
    )
}

async fn assert_strangers_are_refused(request: &Request) {
    for _ in 0..4 {
        let response = request.send().await;
        assert_eq!(
            (response.status, response.text()),
            (401, "sign in".into()),
            "{request:?}"
        );
    }
}

/// On a stack of its own, as other tests reload Caddy, which closes its connections.
#[tokio::test]
async fn a_connection_on_which_a_client_has_signed_in_serves_no_stranger() {
    let stack = Stack::builder().start().await;
    let ns = stack.namespace().await;
    let hosts = plain_and_guarded(&ns, start_backend().await).await;
    for gateway in &stack.gateways {
        for request in hosts.iter().map(|host| gateway.https(host, "/")) {
            // Browsers ask without credentials first, on several connections at once.
            let mut clients = Vec::new();
            for user in ["alice", "bob", "carol"] {
                let mut connection = Connection::open(&request).await.unwrap();
                assert_eq!(connection.send(&request).await.unwrap().status, 401);
                let last = begin(&mut connection, &request, user).await;
                clients.push((user, connection, last));
            }
            assert_strangers_are_refused(&request).await;
            for (user, connection, last) in &mut clients {
                assert_eq!(
                    connection.send(last).await.unwrap().text(),
                    *user,
                    "{gateway} {request:?}"
                );
                assert_strangers_are_refused(&request).await;
            }

            // curl starts with the first message.
            let mut connection = Connection::open(&request).await.unwrap();
            let last = begin(&mut connection, &request, "dave").await;
            assert_eq!(
                connection.send(&last).await.unwrap().text(),
                "dave",
                "{gateway} {request:?}"
            );
            assert_strangers_are_refused(&request).await;

            // Kerberos needs no challenge.
            assert_eq!(
                request
                    .clone()
                    .header("Authorization", "Negotiate erin")
                    .send()
                    .await
                    .text(),
                "erin"
            );
            assert_strangers_are_refused(&request).await;
        }
    }
}
