//! Loads a config into Caddy or Traefik, by its control port.

use std::time::Duration;

use reqwest::{Client, RequestBuilder, header};
use serde_json::Value;
use tokio::time::Instant;

use super::proof::{LoadError, PROBE_TIMEOUT, Prover, local_client, reachable};
use crate::model::ProxyKind;
use crate::render::{Config, PROOF_DOMAIN, Sidecar, wire};

/// Far longer than the largest config takes.
const LOAD_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_REASON_BYTES: usize = 400;

pub struct Control {
    engine: ProxyKind,
    secret: String,
    control: Client,
    control_url: String,
    prover: Prover,
}

impl Control {
    pub fn new(engine: ProxyKind, prover: Prover, sidecar: &Sidecar) -> reqwest::Result<Self> {
        let (control, control_url) = match engine {
            ProxyKind::Caddy => (
                local_client().unix_socket(sidecar.admin_socket()),
                "http://127.0.0.1".into(),
            ),
            ProxyKind::Traefik => {
                // Traefik logs those that no router takes as it does a client's. The host marks them.
                let host = [(header::HOST, header::HeaderValue::from_static(PROOF_DOMAIN))];
                (
                    local_client().default_headers(host.into_iter().collect()),
                    format!("http://{}", reachable(sidecar.control)),
                )
            }
        };
        Ok(Self {
            engine,
            secret: sidecar.secret.clone(),
            control: control.timeout(LOAD_TIMEOUT).build()?,
            control_url,
            prover,
        })
    }

    /// Whether anything listens on the control port.
    pub async fn ping(&self) -> Result<(), LoadError> {
        self.control
            .get(format!("{}/ping", self.control_url))
            .timeout(PROBE_TIMEOUT)
            .send()
            .await?;
        Ok(())
    }

    /// After `Refused`, Caddy still has its old config, but Traefik may have taken part of the new one.
    pub async fn load(&self, config: Config) -> Result<(), LoadError> {
        let request = match self.engine {
            ProxyKind::Caddy => self.control.post(format!("{}/load", self.control_url)),
            ProxyKind::Traefik => self.guarded(reqwest::Method::PUT, "/api/providers/rest"),
        };
        let response = request
            .header(header::CONTENT_TYPE, "application/json")
            .body(config.json)
            .send()
            .await?;
        match response.status().as_u16() {
            200 => {}
            400 => {
                let body = response.text().await?;
                let explained = serde_json::from_str::<Value>(&body)
                    .ok()
                    .and_then(|body| Some(body["error"].as_str()?.to_owned()));
                return Err(self.refused(&explained.unwrap_or(body)));
            }
            // Traefik answers 404 until it has read its own files.
            status => {
                return Err(LoadError::Away(format!(
                    "its control port answers {status}"
                )));
            }
        }
        self.await_proof(&config.proof).await?;
        self.check_whole().await
    }

    /// Traefik disables a router that it cannot build, and serves the rest.
    pub async fn check_whole(&self) -> Result<(), LoadError> {
        if self.engine == ProxyKind::Caddy {
            return Ok(());
        }
        let get = async |path| {
            self.guarded(reqwest::Method::GET, path)
                .send()
                .await?
                .error_for_status()?
                .json::<Value>()
                .await
        };
        if get("/api/overview").await?["http"]["routers"]["errors"] == 0 {
            return Ok(());
        }
        let disabled = get("/api/http/routers?status=disabled&per_page=1").await?;
        Err(self.refused(
            disabled[0]["error"][0]
                .as_str()
                .unwrap_or("a router is disabled"),
        ))
    }

    async fn await_proof(&self, proof: &str) -> Result<(), LoadError> {
        let started = Instant::now();
        while started.elapsed() < LOAD_TIMEOUT {
            // A proxy that stops answering may have restarted and forgotten the load, so it is not waited out.
            if self.prover.serves(proof).await? {
                return Ok(());
            }
            tokio::time::sleep(
                (started.elapsed() / 10).clamp(Duration::from_millis(2), Duration::from_millis(50)),
            )
            .await;
        }
        Err(LoadError::Away(
            "it took the config but does not serve it".into(),
        ))
    }

    fn guarded(&self, method: reqwest::Method, path: &str) -> RequestBuilder {
        self.control
            .request(method, format!("{}{path}", self.control_url))
            .header(wire::SECRET, &self.secret)
    }

    /// The reason ends up in a status. The cause is at its end.
    fn refused(&self, why: &str) -> LoadError {
        let why = why.trim().replace(&self.secret, "[secret]");
        let mut why =
            why[why.ceil_char_boundary(why.len().saturating_sub(MAX_REASON_BYTES))..].to_owned();
        if why.contains("unknown field") {
            why.push_str(&format!("; {}", self.version_hint()));
        }
        LoadError::Refused(why)
    }

    pub fn version_hint(&self) -> String {
        format!(
            "Pointsman needs {} {} or later",
            self.engine,
            self.engine.least_version()
        )
    }
}
