//! Where a plan sends requests.

use crate::api::{self, UpstreamSpec};
use crate::compiler::validate::Port;

/// It becomes an Upstream.
#[derive(Clone, Debug, PartialEq)]
pub struct Backend {
    /// A suggested name for the Upstream.
    pub name: String,
    /// Its weight in a split, or its percentage as a mirror.
    pub share: u64,
    pub endpoints: Vec<api::Endpoint>,
    pub settings: BackendSettings,
}

/// How the endpoints are reached.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct BackendSettings {
    pub protocol: api::Protocol,
    pub host: Option<String>,
    pub tls: Option<api::BackendTls>,
    pub balance: Option<api::Balance>,
}

impl Backend {
    pub fn service(name: &str, port: &Port) -> Self {
        let (port, suffix) = match port {
            Port::Number(number) => (api::Port::Number((*number).into()), number.to_string()),
            Port::Name(name) => (api::Port::Name(name.to_string()), name.to_string()),
        };
        let endpoint = api::Endpoint {
            url: None,
            service: Some(name.into()),
            port: Some(port),
            weight: None,
        };
        Self {
            name: format!("{name}-{suffix}"),
            share: 1,
            endpoints: vec![endpoint],
            settings: BackendSettings::default(),
        }
    }

    pub fn url(name: String, url: String) -> Self {
        let endpoint = api::Endpoint {
            url: Some(url),
            service: None,
            port: None,
            weight: None,
        };
        Self {
            name,
            share: 1,
            endpoints: vec![endpoint],
            settings: BackendSettings::default(),
        }
    }

    pub fn is_same_upstream(&self, other: &Self) -> bool {
        self.endpoints == other.endpoints && self.settings == other.settings
    }

    pub fn spec(&self) -> UpstreamSpec {
        let BackendSettings {
            protocol,
            host,
            tls,
            balance,
        } = self.settings.clone();
        UpstreamSpec {
            alias: None,
            protocol,
            enabled: true,
            endpoints: self.endpoints.clone(),
            host,
            tls,
            timeout: None,
            idle_timeout: None,
            balance,
            filters: api::CommonFilters::default(),
            auth: None,
            headers: None,
            cors: None,
            rate_limit: None,
            plugins: None,
            tags: Vec::new(),
        }
    }

    /// Roughly what a copy of it costs.
    pub(super) fn bytes(&self) -> usize {
        json_bytes(&(&self.endpoints, &self.settings.host, &self.settings.tls))
    }
}

pub(super) fn json_bytes(value: &impl serde::Serialize) -> usize {
    crate::model::to_json(value).len()
}

/// A spec's numbers are signed. One that is too large for that is out of every range anyway.
pub(super) fn spec_number(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}
