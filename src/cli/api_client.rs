//! A client of the operator's API.

use std::{fmt, time::Duration};

use anyhow::{Context, bail};
use clap::Args;
use http::HeaderValue;
use reqwest::{RequestBuilder, redirect};
use serde_json::Value;
use url::Url;

use crate::cli::output::{Format, text};

#[derive(Args)]
pub struct ApiFlags {
    /// The operator's address
    #[arg(long, env = "POINTSMAN_API", value_name = "URL", default_value = "http://127.0.0.1:9020", value_parser = http_url)]
    api: Url,
    /// An API key. Prefer the variable: other users of the machine can see flags
    #[arg(
        long,
        env = "POINTSMAN_API_KEY",
        value_name = "KEY",
        hide_env_values = true
    )]
    api_key: String,
    /// The one namespace to act on
    #[arg(short, long, env = "POINTSMAN_ONLY_NAMESPACE", value_parser = crate::offline::manifests::namespace)]
    pub namespace: Option<String>,
    /// How long to wait for each answer
    #[arg(long, env = "POINTSMAN_TIMEOUT", value_name = "DURATION", default_value = "60s", value_parser = humantime::parse_duration)]
    timeout: Duration,
    /// How to print the answer
    #[arg(short, long, env = "POINTSMAN_OUTPUT", default_value = "text")]
    pub output: Format,
}

fn http_url(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text.trim())
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or("write a URL such as http://127.0.0.1:9020")
}

pub struct Client {
    http: reqwest::Client,
    root: String,
    key: HeaderValue,
    namespace: Option<String>,
}

/// The API's error envelope.
#[derive(Debug, thiserror::Error)]
pub struct Refused(pub Value);

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [message, status, code] =
            ["message", "status", "code"].map(|field| text(&self.0[field]));
        write!(f, "{message} ({status} {code})")
    }
}

impl ApiFlags {
    /// For a command that reaches the whole gateway.
    pub fn refuse_namespace(&self, command: &str) -> anyhow::Result<()> {
        match &self.namespace {
            Some(_) => bail!(
                "{command} acts on the whole gateway, and cannot be limited to a namespace; leave out -n"
            ),
            None => Ok(()),
        }
    }

    pub fn client(&self) -> anyhow::Result<Client> {
        let mut key = HeaderValue::from_str(self.api_key.trim())
            .context("the API key has a character that no key has")?;
        key.set_sensitive(true);
        // A redirect would carry the key to wherever it points.
        let http = reqwest::Client::builder()
            .user_agent(concat!("pointsman/", env!("CARGO_PKG_VERSION")))
            .timeout(self.timeout)
            .redirect(redirect::Policy::none())
            .build()?;
        let address = self
            .api
            .as_str()
            .trim_end_matches('/')
            .trim_end_matches("/api/v1");
        Ok(Client {
            http,
            root: format!("{address}/api/v1"),
            key,
            namespace: self.namespace.clone(),
        })
    }
}

impl Client {
    /// The one namespace to act on, if there is one.
    pub async fn namespace(&self) -> anyhow::Result<Option<String>> {
        Ok(self.namespace.clone())
    }

    pub async fn get(&self, path: &str) -> anyhow::Result<Value> {
        self.send(self.http.get(format!("{}{path}", self.root)))
            .await
    }

    pub async fn post(&self, path: &str, body: &Value) -> anyhow::Result<Value> {
        self.send(self.http.post(format!("{}{path}", self.root)).json(body))
            .await
    }

    /// Every page of a list.
    pub async fn list(&self, path: &str, query: &str) -> anyhow::Result<Vec<Value>> {
        const PAGE: usize = 1000;
        let mut items = Vec::new();
        loop {
            let target = format!("{path}?limit={PAGE}&offset={}&{query}", items.len());
            let page: Vec<Value> = serde_json::from_value(self.get(&target).await?)?;
            let is_last = page.len() < PAGE;
            items.extend(page);
            if is_last {
                return Ok(items);
            }
        }
    }

    /// The answer's `data`, which is an object or a list.
    async fn send(&self, request: RequestBuilder) -> anyhow::Result<Value> {
        let sent = request.header("X-API-Key", &self.key).send().await;
        let response =
            sent.context("cannot reach the operator; check --api, and any kubectl port-forward")?;
        let status = response.status();
        let mut body = response.json::<Value>().await.unwrap_or_default();
        let is_list = |value: &Value| value.is_array() && body["meta"]["total"].is_number();
        if status.is_success() && (body["data"].is_object() || is_list(&body["data"])) {
            Ok(body["data"].take())
        } else if body["code"].is_string() {
            Err(Refused(body).into())
        } else {
            bail!("the answer ({status}) is not from Pointsman's API; check --api")
        }
    }
}
