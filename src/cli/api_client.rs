//! A client of the operator's API. It signs in with an API key, or else by the user's rights in
//! Kubernetes.

use std::{
    fmt,
    time::{Duration, Instant},
};

use anyhow::{Context, bail};
use clap::Args;
use http::{HeaderValue, Method, header};
use serde_json::Value;
use tokio::sync::{Mutex, OnceCell};
use url::Url;

use super::access_token;
use super::flags::OnlyNamespaceFlag;
use super::live::ClusterFlags;
use super::operator_link::Link;
use super::output::{Format, text};
use crate::api::Token;

/// Where `kubectl port-forward` puts the operator.
const FORWARDED_ADDRESS: &str = "http://127.0.0.1:9020";
const DEFAULT_OPERATOR_NAMESPACE: &str = "pointsman-system";
const TOKEN_LIFETIME: Duration = Duration::from_secs(300);
const TOKEN_RENEWAL: Duration = Duration::from_secs(180);
const PAGE: usize = 1000;

#[derive(Args, Clone)]
#[command(next_help_heading = "Operator")]
pub struct OperatorFlags {
    /// The operator's address [default: with a key http://127.0.0.1:9020, else through the API server]
    #[arg(long, env = "POINTSMAN_API", value_name = "URL", value_parser = http_url)]
    api: Option<Url>,
    /// An API key, in place of your rights in Kubernetes. Prefer the variable: other users of the machine can see flags
    #[arg(
        long,
        env = "POINTSMAN_API_KEY",
        value_name = "KEY",
        hide_env_values = true
    )]
    api_key: Option<String>,
    /// How long to wait for each response
    #[arg(long, env = "POINTSMAN_TIMEOUT", value_name = "DURATION", default_value = "60s", value_parser = humantime::parse_duration)]
    timeout: Duration,
}

/// For the commands that only talk to the operator.
#[derive(Args)]
pub struct ApiFlags {
    #[command(flatten)]
    namespace: OnlyNamespaceFlag,
    /// How to print the result
    #[arg(short, long, env = "POINTSMAN_OUTPUT", default_value = "text")]
    pub output: Format,
    #[command(flatten)]
    operator: OperatorFlags,
    #[command(flatten)]
    cluster: ClusterFlags,
}

fn http_url(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text.trim())
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or("write a URL such as http://127.0.0.1:9020")
}

/// It connects to nothing before its first request.
pub struct Client {
    flags: OperatorFlags,
    cluster_flags: ClusterFlags,
    namespace: Option<String>,
    cluster: OnceCell<kube::Client>,
    link: OnceCell<Link>,
    /// With the time when it was asked for.
    token: Mutex<Option<(Token, Instant)>>,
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
        match &self.namespace.namespace {
            Some(_) => bail!(
                "{command} acts on the whole gateway, and cannot be limited to a namespace; leave out -n"
            ),
            None => Ok(()),
        }
    }

    pub fn client(&self) -> anyhow::Result<Client> {
        self.operator
            .client(&self.cluster, self.namespace.namespace.clone())
    }
}

impl OperatorFlags {
    pub fn api_key(&self) -> Option<&str> {
        self.api_key
            .as_deref()
            .map(str::trim)
            .filter(|key| !key.is_empty())
    }

    pub fn with_timeout_up_to(&self, most: Duration) -> Self {
        Self {
            timeout: self.timeout.min(most),
            ..self.clone()
        }
    }

    pub fn client(
        &self,
        cluster: &ClusterFlags,
        namespace: Option<String>,
    ) -> anyhow::Result<Client> {
        if let Some(key) = self.api_key() {
            HeaderValue::from_str(key).context("the API key has a character that no key has")?;
        }
        Ok(Client {
            flags: self.clone(),
            cluster_flags: cluster.clone(),
            namespace,
            cluster: OnceCell::new(),
            link: OnceCell::new(),
            token: Mutex::default(),
        })
    }
}

impl Client {
    pub fn api_key(&self) -> Option<&str> {
        self.flags.api_key()
    }

    /// The one namespace to act on. With no key there always is one, by default the kubeconfig's.
    pub async fn namespace(&self) -> anyhow::Result<Option<String>> {
        if self.namespace.is_some() || self.api_key().is_some() {
            return Ok(self.namespace.clone());
        }
        Ok(Some(self.cluster().await?.default_namespace().into()))
    }

    pub async fn get(&self, path: &str) -> anyhow::Result<Value> {
        self.send(Method::GET, path, Vec::new()).await
    }

    pub async fn post(&self, path: &str, body: &Value) -> anyhow::Result<Value> {
        self.send(Method::POST, path, serde_json::to_vec(body)?)
            .await
    }

    /// Every page of a list.
    pub async fn list(&self, path: &str, query: &str) -> anyhow::Result<Vec<Value>> {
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

    pub async fn cluster(&self) -> anyhow::Result<&kube::Client> {
        let connect = async || {
            let config = self.cluster_flags.context.config().await;
            let mut config = config.context(
                "there is no API key; set POINTSMAN_API_KEY, or sign in with a kubeconfig",
            )?;
            // A command that may have been carried out must not be sent again.
            config.default_retry = false;
            Ok(crate::cluster::client(config)?)
        };
        self.cluster.get_or_try_init(connect).await
    }

    pub async fn link(&self) -> anyhow::Result<&Link> {
        let timeout = self.flags.timeout;
        let choose = async || match (&self.flags.api, self.api_key()) {
            (Some(url), _) => Link::direct(url, timeout),
            (None, Some(_)) => Link::direct(&FORWARDED_ADDRESS.parse()?, timeout),
            (None, None) => {
                let namespace = self.cluster_flags.operator_namespace.as_deref();
                Ok(Link::ApiServer {
                    client: self.cluster().await?.clone(),
                    operator_namespace: namespace.unwrap_or(DEFAULT_OPERATOR_NAMESPACE).into(),
                    timeout,
                })
            }
        };
        self.link.get_or_try_init(choose).await
    }

    pub async fn issue_token(&self, lifetime: Duration) -> anyhow::Result<Token> {
        // Only a running operator deletes AccessTokens, so none is made unless one answers.
        let probe = http::Request::get("/api/v1/me").body(Vec::new())?;
        match data_of(&self.link().await?.send(probe).await?) {
            Err(error)
                if !error
                    .downcast_ref()
                    .is_some_and(|Refused(body)| body["status"] == 401) =>
            {
                return Err(error);
            }
            _ => {}
        }
        let namespace = self.namespace().await?.unwrap_or_default();
        access_token::issue(self.cluster().await?, &namespace, lifetime).await
    }

    async fn credential(&self) -> anyhow::Result<String> {
        if let Some(key) = self.api_key() {
            return Ok(key.into());
        }
        let mut held = self.token.lock().await;
        if let Some((token, asked)) = &*held
            && asked.elapsed() < TOKEN_RENEWAL
        {
            return Ok(token.expose().into());
        }
        let asked = Instant::now();
        let (token, _) = held.insert((self.issue_token(TOKEN_LIFETIME).await?, asked));
        Ok(token.expose().into())
    }

    async fn send(&self, method: Method, path: &str, body: Vec<u8>) -> anyhow::Result<Value> {
        let mut credential = HeaderValue::from_str(&self.credential().await?)?;
        credential.set_sensitive(true);
        let request = http::Request::builder()
            .method(method)
            .uri(format!("/api/v1{path}"))
            .header("X-API-Key", credential)
            .header(header::CONTENT_TYPE, "application/json")
            .body(body)?;
        let data = data_of(&self.link().await?.send(request).await?);
        match data.as_ref().err().and_then(anyhow::Error::downcast_ref) {
            Some(Refused(body))
                if body["code"] == "invalid_api_key" && self.api_key().is_none() =>
            {
                bail!(
                    "the operator does not take your sign-in; check that it has --team-listen, serves this \
                     cluster, and that a RoleBinding gives you the right, or give an API key"
                )
            }
            _ => data,
        }
    }
}

/// The answer's `data`, which is an object or a list.
fn data_of(response: &http::Response<bytes::Bytes>) -> anyhow::Result<Value> {
    let status = response.status();
    let mut body: Value = serde_json::from_slice(response.body()).unwrap_or_default();
    let is_list = |value: &Value| value.is_array() && body["meta"]["total"].is_number();
    if status.is_success() && (body["data"].is_object() || is_list(&body["data"])) {
        Ok(body["data"].take())
    } else if body["code"].is_string() {
        Err(Refused(body).into())
    } else {
        bail!("the answer ({status}) is not from Pointsman's API; check --api")
    }
}

/// The error of asking the operator, which was done because the cluster could not be read.
pub fn instead_of(unread: anyhow::Error, asking: anyhow::Error) -> anyhow::Error {
    if asking.is::<Refused>() {
        return asking;
    }
    anyhow::anyhow!("{asking:#}\nThe operator was asked because {unread:#}")
}
