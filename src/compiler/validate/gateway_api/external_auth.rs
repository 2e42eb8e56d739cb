//! The filter ExternalAuth, as a binding of the built-in guard `forward-auth`.

use serde_json::{Map, Value, json};

use crate::api::foreign::gateway::{ExternalAuth, HttpAuth, Reference};
use crate::model::{BasePath, Name};

/// The service that is asked, and how.
#[derive(Debug)]
pub struct AuthService {
    pub backend: Reference,
    pub config: Map<String, Value>,
}

pub fn read(written: ExternalAuth, namespace: &Name) -> Result<AuthService, String> {
    let ExternalAuth {
        protocol,
        backend_ref,
        grpc: _,
        http,
        forward_body,
    } = written;
    if protocol != "HTTP" {
        return Err(format!(
            "the protocol {protocol:?} is not supported; use HTTP"
        ));
    }
    if forward_body.max_size > 0 {
        return Err("forwardBody is not supported; remove it".into());
    }
    let HttpAuth {
        path,
        allowed_headers,
        allowed_response_headers,
    } = http;
    let (namespace, name) = backend_ref.name_from(namespace);
    let port = backend_ref
        .port
        .ok_or("its backendRef has no port; give the Service's")?;
    let prefix = BasePath::parse(&path)?;
    let mut config = Map::new();
    let url = format!("http://{name}.{namespace}.svc:{port}{}", prefix.as_str());
    let sent = allowed_headers.into_iter().chain(["Authorization".into()]);
    config.insert("url".into(), url.into());
    config.insert("dialect".into(), json!("envoy"));
    config.insert("requestHeaders".into(), sent.collect());
    config.insert("responseHeaders".into(), allowed_response_headers.into());
    Ok(AuthService {
        backend: backend_ref,
        config,
    })
}
