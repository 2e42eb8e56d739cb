//! Secret values on their way to agents, each in a Secret of the operator's namespace.

use std::{collections::BTreeMap, sync::Arc};

use k8s_openapi::{ByteString, api::core::v1::Secret};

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
    pub fn secret_name(&self) -> String {
        let (kind, origin) = self.describe();
        format!("pointsman-{kind}-{}", digest(origin.as_bytes()))
    }

    fn describe(&self) -> (&'static str, String) {
        match self {
            Self::Copy((namespace, name)) => ("copy", format!("{namespace}/{name}")),
            Self::Issued(host) => ("issued", host.to_string()),
        }
    }
}

impl GatewaySecret {
    pub fn of(secret: Secret) -> Option<Self> {
        let origin = secret.metadata.annotations.as_ref()?.get(SECRET_LABEL)?;
        let source = match origin.split_once('/') {
            Some((namespace, name)) => Source::Copy((namespace.into(), name.into())),
            None => Source::Issued(Host::parse(origin).ok()?),
        };
        (secret.metadata.name == Some(source.secret_name())).then(|| Self { source, data: Self::values(secret) })
    }

    pub fn values(secret: Secret) -> Arc<BTreeMap<String, Vec<u8>>> {
        Arc::new(secret.data.into_iter().flatten().map(|(key, value)| (key, value.0)).collect())
    }

    pub fn to_secret(&self) -> Secret {
        let (kind, origin) = self.source.describe();
        let mut metadata = super::labelled(self.source.secret_name(), SECRET_LABEL, kind);
        metadata.annotations = Some([(SECRET_LABEL.to_owned(), origin)].into());
        let data = self.data.iter().map(|(key, value)| (key.clone(), ByteString(value.clone())));
        Secret { metadata, data: Some(data.collect()), ..Secret::default() }
    }
}
