//! Pebble, a real ACME server. It finds hosts in the rig's [`Dns`].

use std::{ffi::OsString, net::SocketAddr};

use serde_json::json;

use super::{Authority, Dns, Gateway, Launch, Process, Request, free_address, free_port, part, scratch_dir};

/// A CA's address, which an operator can be given before the CA runs.
pub struct Pebble(SocketAddr);

impl Pebble {
    pub fn reserve() -> Self {
        Self(free_address())
    }

    pub fn operator_args(&self) -> [OsString; 4] {
        let directory = format!("--acme-directory=https://{}/dir", self.0);
        ["--issuer=acme".into(), directory.into(), "--acme-ca-file".into(), Authority::trusted().file.clone().into()]
    }

    /// It checks challenges through `gateway`, and knows no account of an earlier start.
    pub async fn start(&self, gateway: &Gateway, lifetime_seconds: u32) -> Process {
        let dir = scratch_dir("pebble");
        let own = Authority::trusted().issue(&["127.0.0.1"]);
        let config = json!({"pebble": {
            "listenAddress": self.0,
            "certificate": dir.join("tls.crt"),
            "privateKey": dir.join("tls.key"),
            "httpPort": gateway.http_address.port(),
            "tlsPort": free_port(),
            "keyAlgorithm": "ecdsa",
            "profiles": {"default": {"validityPeriod": lifetime_seconds}},
        }});
        for (name, text) in [("tls.crt", own.pem), ("tls.key", own.key_pem), ("pebble.json", config.to_string())] {
            std::fs::write(dir.join(name), text).unwrap();
        }
        let pebble = Launch::new("pebble", part("pebble")).env("PEBBLE_VA_NOSLEEP", "1");
        let pebble = pebble.args(["-dnsserver", &Dns::shared().address.to_string(), "-config"]);
        let process = pebble.arg(dir.join("pebble.json")).start();
        Request::new(self.0, "localhost", "/dir").tls("localhost").header("User-Agent", "rig").until(200).await;
        process
    }
}
