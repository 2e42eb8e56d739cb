//! A team's way into the operator's API. Creating the object is the proof of access, so it works
//! however the user signs in, and the operator never sees a credential for the API server.

use kube::CustomResource;
use ring::digest::{SHA256, digest};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const PREFIX: &str = "k8s.";
const SECRET_BYTES: usize = 32;
pub const MAX_TOKEN_SECONDS: u32 = 12 * 3600;

/// Whose token it is, and how long it lasts.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "pointsman.dev", version = "v1alpha1", kind = "AccessToken")]
#[kube(namespaced, shortname = "pmtoken")]
#[kube(
    doc = "Lets a user into the operator's API and dashboard, for this namespace. The pointsman command makes it, and names it by the token's SHA-256."
)]
#[kube(printcolumn(name = "User", type_ = "string", json_path = ".spec.user"))]
#[kube(printcolumn(
    name = "Seconds",
    type_ = "integer",
    json_path = ".spec.expirationSeconds"
))]
#[kube(printcolumn(
    name = "Age",
    type_ = "date",
    json_path = ".metadata.creationTimestamp"
))]
#[schemars(extend("x-kubernetes-validations" = [{"rule": "self == oldSelf", "message": "cannot change; make a new token"}]))]
#[serde(rename_all = "camelCase")]
pub struct AccessTokenSpec {
    /// The user who creates it.
    #[schemars(length(min = 1, max = 255))]
    pub user: String,
    /// That user's groups.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 500), inner(length(max = 512)))]
    pub groups: Vec<String>,
    /// How long it lasts from its creation.
    #[schemars(range(min = 1, max = MAX_TOKEN_SECONDS))]
    pub expiration_seconds: i64,
}

/// `k8s.NAMESPACE.SECRET`. Only its holder and the operator's memory ever have it.
#[derive(Clone)]
pub struct Token(String);

impl Token {
    pub fn generate(namespace: &str) -> Result<Self, ring::error::Unspecified> {
        let random = ring::rand::generate::<[u8; SECRET_BYTES]>(&ring::rand::SystemRandom::new())?;
        let secret = hex::encode(random.expose());
        Ok(Self(format!("{PREFIX}{namespace}.{secret}")))
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (namespace, secret) = text.strip_prefix(PREFIX)?.split_once('.')?;
        let is_token = (1..=63).contains(&namespace.len())
            && secret.len() == 2 * SECRET_BYTES
            && secret.bytes().all(|byte| byte.is_ascii_hexdigit());
        is_token.then(|| Self(text.into()))
    }

    pub fn namespace(&self) -> &str {
        self.0.split('.').nth(1).unwrap_or_default()
    }

    /// The hash covers the namespace, so a copy of the object elsewhere opens nothing.
    pub fn object_name(&self) -> String {
        hex::encode(digest(&SHA256, self.0.as_bytes()))
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}
