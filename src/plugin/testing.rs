//! Runs plugins in tests, with no proxy.

use std::sync::Arc;

use axum::{Router, body::to_bytes, extract::Request, response::Response};
use http::{HeaderMap, HeaderName};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{Call, Changes, Denial, Runtime, builtin_phase, check_builtin};
use crate::model::{
    Binding, DestinationRules, Entry, FilterChain, GlobalSettings, Kind, ObjectKey, Phase,
    PluginSource,
};
use crate::model::{BoundPlugin, RequestTarget, Script, Sharing, Table};

pub const NAMESPACE: &str = "shop";

pub fn secret_ref() -> Value {
    json!({"name": "vendor", "key": "value"})
}

pub fn chain(tenant: &str, route: &str) -> FilterChain {
    FilterChain {
        route: ObjectKey::new(Kind::Route, NAMESPACE, route),
        tenant: crate::model::TenantId {
            namespace: tenant.into(),
            root: tenant.into(),
        },
        prefix: Default::default(),
        limits: Vec::new(),
        plugins: Vec::new(),
        borrowers_headers: None,
        filters: Default::default(),
        origins: Default::default(),
        responder: None,
    }
}

/// `POST /a%20b?x=1&y=2&y=3` from 192.0.2.7.
pub fn call(headers: &[(&str, &str)]) -> Call {
    let header = |(name, value): &(&str, &str)| {
        (name.parse::<HeaderName>().unwrap(), value.parse().unwrap())
    };
    Call {
        method: "POST".into(),
        target: RequestTarget::parse("/a%20b?x=1&y=2&y=3").unwrap(),
        host: "shop.test".into(),
        secure: true,
        client: [192, 0, 2, 7].into(),
        tenant: NAMESPACE.into(),
        headers: headers.iter().map(header).collect(),
        changes: Changes::new(),
        cookies: Vec::new(),
        service_account: None,
        consumers: Vec::new(),
        proofs: Default::default(),
    }
}

/// One plugin on one route.
#[derive(Clone)]
pub struct Bound {
    pub runtime: Arc<Runtime>,
    pub chain: FilterChain,
    pub allow_loopback: bool,
    pub secret: Option<Vec<u8>>,
    script: Option<(ObjectKey, Entry)>,
}

impl Bound {
    pub fn builtin(name: &str, config: Value) -> Self {
        let needs = check_builtin(name, &config).unwrap();
        let source = PluginSource::Builtin;
        let phase = builtin_phase(name).unwrap();
        Self::new(
            Binding {
                reference: name.into(),
                source,
                phase,
                config: config.into(),
                secrets: needs.secrets,
                sign_in: needs.sign_in,
                fault: None,
            },
            None,
        )
    }

    pub fn script(phase: Phase, source: &str, config: Value) -> Self {
        let key = ObjectKey::new(
            Kind::Plugin,
            NAMESPACE,
            &crate::model::digest(source.as_bytes()),
        );
        let entry = Entry::Script(Arc::new(Script {
            phase,
            source: source.into(),
        }));
        let secrets = serde_json::from_value(config["secretRef"].clone())
            .into_iter()
            .collect();
        let reference = key.name.clone();
        let source = PluginSource::Script(key.clone());
        Self::new(
            Binding {
                reference,
                source,
                phase,
                config: config.into(),
                secrets,
                sign_in: None,
                fault: None,
            },
            Some((key, entry)),
        )
    }

    fn new(binding: Binding, script: Option<(ObjectKey, Entry)>) -> Self {
        let _ = crate::crypto::provider().install_default();
        let mut chain = self::chain(NAMESPACE, "route");
        chain.plugins.push(BoundPlugin {
            declared_by: chain.route.clone(),
            depth: 0,
            sharing: Sharing::Private,
            binding,
        });
        Self {
            runtime: Arc::new(Runtime::new(Arc::new(
                crate::cluster::discovery::Shared::default(),
            ))),
            chain,
            allow_loopback: true,
            secret: None,
            script,
        }
    }

    pub fn with_secret(self, value: impl AsRef<[u8]>) -> Self {
        Self {
            secret: Some(value.as_ref().to_vec()),
            ..self
        }
    }

    /// Runs it on `POST /a%20b?x=1&y=2&y=3` from 192.0.2.7.
    pub async fn run(&self, headers: &[(&str, &str)]) -> Result<Call, Denial> {
        let mut call = call(headers);
        self.run_on(&mut call).await.map(|()| call)
    }

    pub async fn run_on(&self, call: &mut Call) -> Result<(), Denial> {
        let destinations = DestinationRules {
            allow_loopback: self.allow_loopback,
            allow_cross_namespace: false,
        };
        let table = Table::new(
            GlobalSettings {
                destinations,
                ..GlobalSettings::default()
            },
            self.script.clone().into_iter().collect(),
        );
        let values = self
            .secret
            .clone()
            .map(|value| ("value".to_owned(), value))
            .into_iter()
            .collect();
        let secrets = crate::model::SecretValues::from_iter([(
            (NAMESPACE.into(), "vendor".into()),
            Arc::new(values),
        )]);
        call.tenant = self.chain.tenant.namespace.clone();
        self.runtime.run(&self.chain, &table, &secrets, call).await
    }

    /// The header that the backend gets or, for a refused request, the status and code.
    pub async fn outcome(&self, headers: &[(&str, &str)], name: &str) -> String {
        match self.run(headers).await {
            Ok(call) => call
                .headers
                .get(name)
                .map_or("absent", |value| value.to_str().unwrap())
                .into(),
            Err(denial) => format!(
                "{} {}",
                denial.0.status().as_u16(),
                problem(&denial)["code"].as_str().unwrap()
            ),
        }
    }
}

pub fn problem(denial: &Denial) -> Value {
    assert_eq!(
        denial.0.headers()["content-type"],
        "application/problem+json"
    );
    serde_json::from_slice(denial.0.body()).unwrap()
}

/// A server on loopback that records each request's headers and body.
pub struct Server {
    pub url: String,
    seen: Arc<Mutex<Vec<(HeaderMap, String)>>>,
}

impl Server {
    /// `answer` gets the request's number, counted from 1, and its body.
    pub async fn start(
        answer: impl Fn(usize, &str) -> Response + Clone + Send + Sync + 'static,
    ) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let server = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            seen: Arc::default(),
        };
        let seen = server.seen.clone();
        let app = Router::new().fallback(move |request: Request| async move {
            let (parts, body) = request.into_parts();
            let body = String::from_utf8(to_bytes(body, 1 << 20).await.unwrap().to_vec()).unwrap();
            let mut seen = seen.lock();
            seen.push((parts.headers, body.clone()));
            answer(seen.len(), &body)
        });
        tokio::spawn(axum::serve(listener, app).into_future());
        server
    }

    pub fn seen(&self) -> Vec<(HeaderMap, String)> {
        self.seen.lock().clone()
    }
}
