//! Secret values on their way to agents, each in a Secret of the operator's namespace.

use std::{collections::BTreeMap, sync::Arc};

use k8s_openapi::{ByteString, api::core::v1::Secret};
use kube::api::ObjectMeta;

use crate::model::{Host, SecretName, digest};

/// Its value is `copy` or `issued`. The annotation of the same name says of what.
pub const SECRET_LABEL: &str = "pointsman.dev/material";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Source {
    /// The keys that the table needs of a tenant's Secret.
    Copy(SecretName),
    /// `tls.crt` and `tls.key` from the gateway's issuer.
    Issued(Host),
}

/// It has no `Debug`, so that it cannot reach a log.
#[derive(Clone, PartialEq, Eq)]
pub struct GatewaySecret {
    pub source: Source,
    pub data: Arc<BTreeMap<String, Vec<u8>>>,
}

impl Source {
    /// What the Secret holds, if it is one of ours.
    pub fn of(metadata: &ObjectMeta) -> Option<Self> {
        let source = Self::parse(metadata.annotations.as_ref()?.get(SECRET_LABEL)?)?;
        (metadata.name == Some(source.secret_name())).then_some(source)
    }

    pub fn secret_name(&self) -> String {
        format!(
            "pointsman-{}-{}",
            self.kind(),
            digest(self.origin().as_bytes())
        )
    }

    pub(super) fn parse(origin: &str) -> Option<Self> {
        match origin.split_once('/') {
            Some((namespace, name)) => Some(Self::Copy((namespace.into(), name.into()))),
            None => Host::parse(origin).ok().map(Self::Issued),
        }
    }

    pub(super) fn origin(&self) -> String {
        match self {
            Self::Copy((namespace, name)) => format!("{namespace}/{name}"),
            Self::Issued(host) => host.to_string(),
        }
    }

    fn kind(&self) -> &'static str {
        match self {
            Self::Copy(_) => "copy",
            Self::Issued(_) => "issued",
        }
    }
}

impl GatewaySecret {
    pub fn of(secret: Secret) -> Option<Self> {
        let source = Source::of(&secret.metadata)?;
        Some(Self {
            source,
            data: Self::values(secret),
        })
    }

    pub fn values(secret: Secret) -> Arc<BTreeMap<String, Vec<u8>>> {
        Arc::new(
            secret
                .data
                .into_iter()
                .flatten()
                .map(|(key, value)| (key, value.0))
                .collect(),
        )
    }

    pub fn to_secret(&self) -> Secret {
        let mut metadata =
            super::labelled(self.source.secret_name(), SECRET_LABEL, self.source.kind());
        metadata.annotations = Some([(SECRET_LABEL.to_owned(), self.source.origin())].into());
        let data = self
            .data
            .iter()
            .map(|(key, value)| (key.clone(), ByteString(value.clone())));
        Secret {
            metadata,
            data: Some(data.collect()),
            ..Secret::default()
        }
    }
}
