//! The built-in guards that stand for other controllers' own. Each is serialised as its config.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;

use crate::api;
use crate::model::SecretRef;

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Guard {
    IpAllowlist(IpAllowlist),
    BasicAuth(BasicAuth),
    ForwardAuth(ForwardAuth),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct IpAllowlist {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cidrs: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub deny: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct BasicAuth {
    pub secret_ref: SecretRef,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub realm: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_header: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep_authorization: Option<bool>,
    pub allow_legacy_hashes: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub omit_charset: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_key: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub skip_for: Option<IpAllowlist>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ForwardAuth {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request_headers: Option<Vec<String>>,
    /// An empty value removes the header.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub set_headers: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub ssl_client_headers: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub response_headers: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sign_in_url: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub method: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout: Option<&'static str>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub insecure_skip_verify: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub allow_empty_segments: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub resolve_location: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cookies: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub skip_for: Option<IpAllowlist>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cache: Option<AuthCache>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dialect: Option<AuthDialect>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct AuthCache {
    pub key: String,
    /// By status.
    pub seconds: BTreeMap<String, u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum AuthDialect {
    IngressNginx,
    Traefik,
}

impl IpAllowlist {
    fn items(&self) -> usize {
        self.cidrs.as_ref().map_or(0, Vec::len) + self.deny.len()
    }
}

impl BasicAuth {
    /// Both controllers take the older hashes of htpasswd.
    pub fn new(secret: &str, key: &str, realm: Option<&str>) -> Self {
        Self {
            secret_ref: SecretRef {
                name: secret.into(),
                key: key.into(),
            },
            realm: realm.map(String::from),
            user_header: None,
            keep_authorization: None,
            allow_legacy_hashes: true,
            omit_charset: false,
            user_key: None,
            skip_for: None,
        }
    }

    fn is_user_header(&self, name: &str) -> bool {
        self.user_header
            .as_ref()
            .is_some_and(|header| header.eq_ignore_ascii_case(name))
    }
}

impl Guard {
    pub fn name(&self) -> &'static str {
        match self {
            Self::IpAllowlist(_) => "ip-allowlist",
            Self::BasicAuth(_) => "basic-auth",
            Self::ForwardAuth(_) => "forward-auth",
        }
    }

    pub fn config(&self) -> Value {
        serde_json::json!(self)
    }

    pub fn binding(&self) -> api::Binding {
        let config = match self.config() {
            Value::Object(config) => Some(config),
            _ => None,
        };
        api::Binding {
            reference: self.name().into(),
            config,
        }
    }

    /// How many items its lists have.
    pub fn items(&self) -> usize {
        let count = |list: &Option<Vec<String>>| list.as_ref().map_or(0, Vec::len);
        let of_headers = match self {
            Self::IpAllowlist(_) | Self::BasicAuth(_) => 0,
            Self::ForwardAuth(auth) => {
                count(&auth.request_headers)
                    + count(&auth.response_headers)
                    + auth.set_headers.len()
            }
        };
        of_headers + self.addresses().map_or(0, IpAllowlist::items)
    }

    fn addresses(&self) -> Option<&IpAllowlist> {
        match self {
            Self::IpAllowlist(list) => Some(list),
            Self::BasicAuth(auth) => auth.skip_for.as_ref(),
            Self::ForwardAuth(auth) => auth.skip_for.as_ref(),
        }
    }

    pub fn reads_address(&self) -> bool {
        self.addresses().is_some()
    }

    /// Whether it sets or removes the header on the requests that it lets pass.
    pub fn writes(&self, name: &str) -> bool {
        match self {
            Self::IpAllowlist(_) => false,
            Self::BasicAuth(auth) => {
                let takes_password = auth.keep_authorization != Some(true);
                auth.is_user_header(name)
                    || (takes_password && name.eq_ignore_ascii_case("Authorization"))
            }
            Self::ForwardAuth(auth) => {
                let mut written = auth.response_headers.iter().flatten();
                written.any(|written| written.eq_ignore_ascii_case(name))
            }
        }
    }

    /// `name` is one that it [`Self::writes`].
    pub fn stop_writing(&mut self, name: &str) {
        match self {
            Self::IpAllowlist(_) => {}
            Self::BasicAuth(auth) if auth.is_user_header(name) => auth.user_header = None,
            Self::BasicAuth(auth) => auth.keep_authorization = Some(true),
            Self::ForwardAuth(auth) => {
                if let Some(written) = &mut auth.response_headers {
                    written.retain(|written| !written.eq_ignore_ascii_case(name));
                }
            }
        }
    }
}
