//! Plays one script against one side.

use std::{net::SocketAddr, time::Duration};

use super::facts::{self, Facts};
use super::script::{Identity, Script, filler};
use super::servers::{EXCHANGE, Servers};
use super::source::BALANCER;
use crate::harness::*;

/// For what comes after the response, and so may never come.
const PATIENCE: Duration = Duration::from_secs(10);

/// The source controller, or one of our gateways.
pub struct Side {
    pub name: &'static str,
    pub http: SocketAddr,
    pub https: SocketAddr,
}

/// What all exchanges on one host have in common.
pub struct Player<'a> {
    pub servers: &'a Servers,
    pub member: &'a Certificate,
    pub stranger: &'a Certificate,
    pub host: &'a str,
    /// Those that a side may show, by what they are called in the facts.
    pub certificates: [(&'static str, &'a Certificate); 2],
    pub behind_balancer: bool,
    pub mirrors: bool,
}

impl Player<'_> {
    pub async fn play(&self, script: &Script, side: &Side) -> Facts {
        let id = unique("");
        self.servers.begin(&id, script);
        let request = self.request(script, side).header(EXCHANGE, &id);
        let meanwhile = async {
            let script = script.meanwhile.as_ref()?;
            self.wait_for_hit(&id, "web").await;
            let facts = Box::pin(self.play(script, side)).await;
            self.servers.release(&id);
            Some(facts["status"].clone())
        };
        let (response, meanwhile) = tokio::join!(request.try_send(), meanwhile);
        if self.mirrors && script.header("upgrade").is_none() && self.servers.has_hit(&id, "web") {
            self.wait_for_hit(&id, "mirror").await;
        }

        let mut facts = facts::of_hits(&self.servers.end(&id));
        facts.extend(meanwhile.map(|status| ("status meanwhile".into(), status)));
        match response {
            Ok(response) => {
                let certificate = response.certificate.as_ref().map(|it| self.name_of(it));
                facts.extend(facts::of_response(&response, script, certificate));
            }
            Err(_) => drop(facts.insert("status".into(), "no response".into())),
        }
        // In a cluster these are the usual ports.
        for value in facts.values_mut() {
            for (address, usual) in [(side.http, "80"), (side.https, "443")] {
                let port = address.port().to_string();
                if *value == port {
                    *value = usual.into();
                }
                *value = value.replace(&format!(".test:{port}"), &format!(".test:{usual}"));
            }
        }
        facts
    }

    async fn wait_for_hit(&self, id: &str, server: &str) {
        let hit = eventually(server, async || self.servers.has_hit(id, server));
        // If none comes, the facts show it.
        let _ = tokio::time::timeout(PATIENCE, hit).await;
    }

    fn name_of(&self, shown: &[u8]) -> &'static str {
        let known = self.certificates.iter().find(|(_, it)| it.der == shown);
        known.map_or("self-signed", |(name, _)| name)
    }

    fn request(&self, script: &Script, side: &Side) -> Request {
        let host = script.host.as_deref().unwrap_or(self.host);
        let mut request = match script.https {
            true => {
                Request::new(side.https, host, script.target()).tls(host.split(':').next().unwrap())
            }
            false => Request::new(side.http, host, script.target()),
        };
        request = request.method(script.method());
        for (name, value) in script
            .headers
            .iter()
            .filter_map(|line| line.split_once(':'))
        {
            request = request.header(name, value.trim());
        }
        request = match script.identity {
            Some(Identity::Member) => request.identity(self.member),
            Some(Identity::Stranger) => request.identity(self.stranger),
            None => request,
        };
        if self.behind_balancer {
            request = request.source(BALANCER);
        }
        match script.body {
            Some(length) if script.chunked => request.chunked(&filler(length.max(1))),
            Some(length) => request.body(filler(length)),
            None => request,
        }
    }
}
