//! Keys that the operator makes once and keeps in Secrets of its namespace.

use k8s_openapi::{ByteString, api::core::v1::Secret};
use kube::{Api, api::PostParams};

use crate::cluster::bounded;
use crate::cluster::bundle::labelled;

const KEY_LABEL: &str = "pointsman.dev/key";
const FIELD: &str = "key";

/// The value of `key` in the Secret `name`, which is made from `fresh` if there is none. Of two replicas that try
/// at once, both get the winner's value. A Secret that exists is never changed; one without the field reads as empty.
pub(super) async fn read_or_create(
    secrets: &Api<Secret>,
    name: &str,
    fresh: &[u8],
) -> kube::Result<Vec<u8>> {
    let secret = match bounded(secrets.get_opt(name)).await? {
        Some(secret) => secret,
        None => {
            let secret = Secret {
                metadata: labelled(name.into(), KEY_LABEL, "true"),
                data: Some([(FIELD.to_owned(), ByteString(fresh.to_vec()))].into()),
                ..Secret::default()
            };
            match bounded(secrets.create(&PostParams::default(), &secret)).await {
                Err(kube::Error::Api(status)) if status.is_already_exists() => {
                    bounded(secrets.get(name)).await?
                }
                created => created?,
            }
        }
    };
    Ok(secret
        .data
        .and_then(|mut data| data.remove(FIELD))
        .map(|value| value.0)
        .unwrap_or_default())
}
