//! Hands a connection to the route for TCP or TLS that takes it.

use std::net::SocketAddr;

use super::client_hello;
use super::port::{Port, Purpose};
use super::shared::Shared;
use crate::model::{StreamDecision, StreamMode};
use crate::proxy::server::{Accepted, Stream};
use crate::proxy::streams::{Client, Ends, Origin};

pub struct StreamListener<'a> {
    pub shared: &'a Shared,
    pub port: &'a Port,
    /// The port that clients see.
    pub number: u16,
    /// What a PROXY header has said.
    pub proxied: Option<Ends>,
}

impl StreamListener<'_> {
    /// Gives the connection back if it is for HTTP or HTTPS.
    pub async fn take_unless_http(&self, mut accepted: Accepted) -> Option<Accepted> {
        let relay = &self.shared.relay;
        let port = self.number.into();
        let is_tcp = matches!(self.port.purpose, Purpose::Tcp { .. });
        let has_streams = relay
            .table()
            .as_ref()
            .is_some_and(|it| it.streams().has(port));
        let mut name = Box::default();
        if self.port.purpose.is_secure() && has_streams {
            name = client_hello::server_name(&mut accepted).await.ok()?;
        } else if !is_tcp {
            return Some(accepted);
        }
        let table = relay.table().clone().filter(|_| self.port.has_routes())?;
        let rule = match table.streams().decide(&*table, port, &name) {
            StreamDecision::Route(rule) => rule.clone(),
            StreamDecision::Http if !is_tcp => return Some(accepted),
            _ => return None,
        };
        let ends = self.ends(&accepted)?;
        let stream = match rule.mode {
            StreamMode::Terminate => {
                Stream::Right(self.shared.tls.accept_stream(accepted).await.ok()?)
            }
            _ => Stream::Left(accepted),
        };
        let client = Client {
            stream,
            origin: Origin {
                client: ends.source.ip(),
                port,
                name,
            },
            ends,
        };
        // From here on its tenant pays for it, and no bound on slow clients holds.
        relay
            .tasks
            .spawn(relay.streams.clone().serve_tcp(table, rule, client));
        None
    }

    fn ends(&self, accepted: &Accepted) -> Option<Ends> {
        let canonical = |it: SocketAddr| SocketAddr::new(it.ip().to_canonical(), it.port());
        let own = Ends {
            source: accepted.peer,
            destination: SocketAddr::new(accepted.local_address().ok()?.ip(), self.number),
        };
        let Ends {
            source,
            destination,
        } = self.proxied.unwrap_or(own);
        Some(Ends {
            source: canonical(source),
            destination: canonical(destination),
        })
    }
}
