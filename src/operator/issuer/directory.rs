//! An ACME server's directory.

use serde::Deserialize;

/// The URLs of the requests that the ACME crate does not make for us.
#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Directory {
    pub new_nonce: String,
    pub new_account: String,
    pub renewal_info: Option<String>,
}
