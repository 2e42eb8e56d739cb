//! Pebble, a real ACME server. It finds hosts in the rig's [`Dns`].

use std::{collections::BTreeMap, ffi::OsString, net::SocketAddr};

use serde_json::json;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use super::{
    Authority, Dns, Gateway, Launch, Process, Request, background, free_address, free_port, part,
    scratch_dir,
};

/// A CA's address, which an operator can be given before the CA runs.
pub struct Pebble {
    pub address: SocketAddr,
    /// Stands for port 80 in the operator's own checks, and leads to `gateway`, whose port is known only later.
    http_port: u16,
    gateway: watch::Sender<Option<SocketAddr>>,
    external_accounts: BTreeMap<String, String>,
}

impl Pebble {
    pub fn reserve() -> Self {
        let http = free_address();
        let (gateway, target) = watch::channel(None);
        let listener = std::net::TcpListener::bind(http).unwrap();
        listener.set_nonblocking(true).unwrap();
        background().spawn(async move {
            let listener = TcpListener::from_std(listener).unwrap();
            while let Ok((mut client, _)) = listener.accept().await {
                let Some(target) = *target.borrow() else {
                    continue;
                };
                tokio::spawn(async move {
                    tokio::io::copy_bidirectional(
                        &mut client,
                        &mut TcpStream::connect(target).await?,
                    )
                    .await
                });
            }
        });
        Self {
            address: free_address(),
            http_port: http.port(),
            gateway,
            external_accounts: BTreeMap::new(),
        }
    }

    /// `key` is in base64url.
    pub fn requiring_binding(self, id: &str, key: &str) -> Self {
        Self {
            external_accounts: [(id.into(), key.into())].into(),
            ..self
        }
    }

    pub fn operator_args(&self) -> [OsString; 5] {
        self.operator_args_through(self.address)
    }

    /// For a server at `front` that passes requests on to it.
    pub fn operator_args_through(&self, front: SocketAddr) -> [OsString; 5] {
        [
            "--issuer=acme".into(),
            format!("--acme-directory=https://{front}/dir").into(),
            format!("--acme-http-port={}", self.http_port).into(),
            "--acme-ca-file".into(),
            Authority::trusted().file.clone().into(),
        ]
    }

    /// It checks challenges through `gateway`, and knows no account of an earlier start.
    pub async fn start(&self, gateway: &Gateway, lifetime_seconds: u32) -> Process {
        self.gateway.send_replace(Some(gateway.http_address));
        let dir = scratch_dir("pebble");
        let own = Authority::trusted().issue(&["127.0.0.1"]);
        let config = json!({"pebble": {
            "listenAddress": self.address,
            "certificate": dir.join("tls.crt"),
            "privateKey": dir.join("tls.key"),
            "httpPort": gateway.http_address.port(),
            "tlsPort": free_port(),
            "externalAccountBindingRequired": !self.external_accounts.is_empty(),
            "externalAccountMACKeys": self.external_accounts,
            "keyAlgorithm": "ecdsa",
            "profiles": {"default": {"validityPeriod": lifetime_seconds}},
        }});
        for (name, text) in [
            ("tls.crt", own.pem),
            ("tls.key", own.key_pem),
            ("pebble.json", config.to_string()),
        ] {
            std::fs::write(dir.join(name), text).unwrap();
        }
        let pebble = Launch::new("pebble", part("pebble")).env("PEBBLE_VA_NOSLEEP", "1");
        let pebble = pebble.args(["-dnsserver", &Dns::shared().address.to_string(), "-config"]);
        let process = pebble.arg(dir.join("pebble.json")).start();
        Request::new(self.address, "localhost", "/dir")
            .tls("localhost")
            .header("User-Agent", "rig")
            .until(200)
            .await;
        process
    }
}
