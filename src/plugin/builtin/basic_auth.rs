//! HTTP Basic authentication against an htpasswd file.

use std::{num::NonZeroUsize, sync::Arc};

use base64::prelude::{BASE64_STANDARD, Engine};
use lru::LruCache;
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{Builtin, Call, ConfigCheck, PluginContext, Stop};
use super::{config_check::secret_ref, legacy_hash, simple::IpAllowlist};
use crate::model::{FilterChain, Refusal, SecretRef};
use crate::plugin::{Denial, Hashed, credentials, hashed, workers::Workers};

/// About a second. Each step doubles it, and a running hash cannot be stopped.
const MAX_COST: u32 = 14;
const MAX_REMEMBERED: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct BasicAuth {
    #[schemars(schema_with = "secret_ref")]
    secret_ref: SecretRef,
    #[schemars(length(max = 128))]
    realm: Option<String>,
    /// Leave `charset` out of the challenge, as nginx and Traefik do.
    #[serde(default)]
    omit_charset: bool,
    /// Tells the backend who called.
    user_header: Option<String>,
    /// Let the password go on to the backend.
    #[serde(default)]
    keep_authorization: bool,
    /// Also take MD5, SHA-1 and SHA-2 hashes, which are quick to crack if the Secret leaks.
    #[serde(default)]
    allow_legacy_hashes: bool,
    /// The key of the Secret that holds one user's name. `secretRef` then names the password itself,
    /// as in a Secret of the type `kubernetes.io/basic-auth`.
    #[schemars(length(min = 1, max = 253))]
    user_key: Option<String>,
    /// Clients that pass without a password.
    skip_for: Option<IpAllowlist>,
}

impl Builtin for BasicAuth {
    fn validate(&self, check: &mut ConfigCheck) {
        check.secret(&self.secret_ref);
        if let Some(user) = self.user_ref() {
            check.secret(&user);
        }
        if let Some(clients) = &self.skip_for {
            clients.validate_as("skipFor.", check);
        }
        check.text("realm", self.realm.as_deref().unwrap_or_default());
        self.user_header
            .iter()
            .for_each(|name| check.changed_header("userHeader", name));
    }

    async fn run(self, context: &PluginContext<'_>, call: &mut Call) -> Result<(), Stop> {
        let user = if self
            .skip_for
            .as_ref()
            .is_some_and(|clients| clients.allows(call.client))
        {
            Vec::new()
        } else if let Some(user) = self.user_ref() {
            self.only_user(&user, context, call)?
        } else {
            self.listed_user(context, call).await?
        };
        if !user.is_empty() {
            call.name_consumer(&context.plugin.declared_by, &String::from_utf8_lossy(&user));
        }
        if !self.keep_authorization {
            call.change("Authorization", b"").map_err(Stop::broken)?;
        }
        self.user_header.map_or(Ok(()), |name| {
            call.change(&name, &user).map_err(Stop::broken)
        })
    }
}

impl BasicAuth {
    fn user_ref(&self) -> Option<SecretRef> {
        Some(SecretRef {
            name: self.secret_ref.name.clone(),
            key: self.user_key.as_deref()?.into(),
        })
    }

    /// The caller's name, if it is the one whose name and password the Secret has as they are.
    fn only_user(
        &self,
        user_ref: &SecretRef,
        context: &PluginContext<'_>,
        call: &Call,
    ) -> Result<Vec<u8>, Stop> {
        let right = hashed(&[context.secret(user_ref)?, context.secret(&self.secret_ref)?]);
        let (user, password) = login(call).ok_or_else(|| self.challenge())?;
        // Digests are compared, so the time taken tells nothing of the password.
        if hashed(&[&user, &password]) == right {
            Ok(user)
        } else {
            Err(self.challenge())
        }
    }

    /// The caller's name, if the htpasswd file has it with that password.
    async fn listed_user(&self, context: &PluginContext<'_>, call: &Call) -> Result<Vec<u8>, Stop> {
        let file = String::from_utf8_lossy(context.secret(&self.secret_ref)?);
        let users = || {
            file.lines()
                .filter(|line| !line.starts_with('#'))
                .filter_map(|line| line.trim().split_once(':'))
        };
        let is_usable = |hash: &str| {
            is_bcrypt(hash) || (self.allow_legacy_hashes && legacy_hash::is_known(hash))
        };
        let decoy = users().map(|(_, hash)| hash).find(|hash| is_usable(hash)).ok_or_else(|| {
            let cause =
                format!("its Secret has no bcrypt hash with a cost up to {MAX_COST}; make it with htpasswd -nB");
            Stop::Failed(Refusal::CredentialUnavailable, cause)
        })?;
        let (user, password) = login(call).ok_or_else(|| self.challenge())?;
        let hash = users()
            .find(|(name, hash)| name.as_bytes() == user && is_usable(hash))
            .map(|(_, hash)| hash);
        let passwords = context.caches.get::<Passwords>();
        // An unknown user costs a hash too, so that the time taken does not tell which users exist.
        let verified = passwords
            .verify(context.chain, &user, password, hash.unwrap_or(decoy))
            .await?;
        if !(verified && hash.is_some()) {
            return Err(self.challenge());
        }
        Ok(user)
    }

    fn challenge(&self) -> Stop {
        let realm = self
            .realm
            .as_deref()
            .unwrap_or("Restricted")
            .replace('\\', "\\\\")
            .replace('"', "\\\"");
        let charset = if self.omit_charset {
            ""
        } else {
            ", charset=\"UTF-8\""
        };
        Denial::challenge(&format!("Basic realm=\"{realm}\"{charset}")).into()
    }
}

fn is_bcrypt(hash: &str) -> bool {
    hash.parse::<bcrypt::HashParts>()
        .is_ok_and(|parts| parts.get_cost() <= MAX_COST)
}

fn login(call: &Call) -> Option<(Vec<u8>, Vec<u8>)> {
    let pair = BASE64_STANDARD
        .decode(credentials(&call.headers, "Basic")?)
        .ok()?;
    let mut parts = pair.splitn(2, |byte| *byte == b':');
    Some((parts.next()?.to_vec(), parts.next()?.to_vec()))
}

/// Remembers right passwords, so that users who have logged in neither pay for a hash nor wait behind guesses.
pub struct Passwords {
    right: Arc<Mutex<LruCache<Hashed, ()>>>,
    workers: Workers,
}

impl Default for Passwords {
    fn default() -> Self {
        Self {
            right: Arc::new(Mutex::new(LruCache::sparse(MAX_REMEMBERED))),
            workers: Workers::default(),
        }
    }
}

impl Passwords {
    async fn verify(
        &self,
        chain: &FilterChain,
        user: &[u8],
        password: Vec<u8>,
        hash: &str,
    ) -> Result<bool, crate::plugin::workers::WorkError> {
        let key = hashed(&[user, &password, hash.as_bytes()]);
        if self.right.lock().get(&key).is_some() {
            return Ok(true);
        }
        let right = self.right.clone();
        let hash = hash.to_owned();
        let verify = move || {
            // A page's many requests come together, and the first has verified the password for the rest.
            let is_known = right.lock().contains(&key);
            let is_right = is_known
                || if is_bcrypt(&hash) {
                    bcrypt::verify(password, &hash).unwrap_or(false)
                } else {
                    legacy_hash::verify(&password, &hash)
                };
            if is_right {
                right.lock().put(key, ());
            }
            is_right
        };
        self.workers.run(chain, verify).await
    }
}
