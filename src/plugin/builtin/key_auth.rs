//! Lets in callers with one of the API keys that a Secret lists.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, OnceLock, Weak},
};

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Deserialize;

use super::api_keys::{ApiKeys, sha256};
use super::{Builtin, Call, ConfigCheck, PluginContext, Stop};
use crate::model::{Name, Refusal, SecretName};
use crate::plugin::{Denial, Hashed, credentials};

const DEFAULT_HEADER: &str = "X-API-Key";
const CONSUMER_HEADER: &str = "X-Consumer";

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct KeyAuth {
    secret_ref: WholeSecret,
    /// In `Authorization`, the key follows `Bearer`.
    header: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct WholeSecret {
    #[schemars(length(min = 1, max = 253))]
    name: String,
}

impl Builtin for KeyAuth {
    const SECRET_REF: &str = "{name: SECRET}";

    fn validate(&self, check: &mut ConfigCheck) {
        check.whole_secret(&self.secret_ref.name.as_str().into());
        check.taken_header("header", self.header());
        if self.header().eq_ignore_ascii_case(CONSUMER_HEADER) {
            check.fault(
                "header",
                "tells the backend the consumer's name; use another, such as X-API-Key",
            );
        }
    }

    async fn run(self, context: &PluginContext<'_>, call: &mut Call) -> Result<(), Stop> {
        let secret = (
            context.namespace().clone(),
            Name::from(self.secret_ref.name.as_str()),
        );
        let entries = context.secrets.get(&secret).ok_or_else(|| {
            Stop::Failed(
                Refusal::SecretNotFound,
                format!("the agent has no Secret {:?}", secret.1),
            )
        })?;
        let key = self.key_of(call).ok_or_else(|| self.challenge())?;
        let index = context.caches.get::<Indexes>().of(secret, entries);
        let keys = index.get_or_init(|| ApiKeys::of(entries));
        let consumer = keys.consumer(&key).ok_or_else(|| self.challenge())?;

        call.name_consumer(&context.plugin.declared_by, consumer);
        call.proofs
            .api_keys
            .insert(self.header().to_ascii_lowercase(), key);
        call.change(self.header(), b"").map_err(Stop::broken)?;
        call.change(CONSUMER_HEADER, consumer.as_bytes())
            .map_err(Stop::broken)
    }
}

impl KeyAuth {
    fn header(&self) -> &str {
        self.header.as_deref().unwrap_or(DEFAULT_HEADER)
    }

    fn is_bearer(&self) -> bool {
        self.header().eq_ignore_ascii_case("authorization")
    }

    /// The hash of the request's key, also if an earlier guard has taken that out.
    fn key_of(&self, call: &Call) -> Option<Hashed> {
        if let Some(taken) = call
            .proofs
            .api_keys
            .get(&self.header().to_ascii_lowercase())
        {
            return Some(*taken);
        }
        let mut lines = call.headers.get_all(self.header()).iter();
        let key = match (lines.next()?, lines.next()) {
            (_, Some(_)) => return None,
            _ if self.is_bearer() => credentials(&call.headers, "Bearer")?.as_bytes(),
            (line, None) => line.as_bytes(),
        };
        (!key.is_empty()).then(|| sha256(key))
    }

    fn challenge(&self) -> Denial {
        if self.is_bearer() {
            Denial::challenge("Bearer")
        } else {
            Denial::challenge(&format!("ApiKey header=\"{}\"", self.header()))
        }
    }
}

type Entries = BTreeMap<String, Vec<u8>>;

/// Each Secret's keys are hashed once for each version of it.
#[derive(Default)]
struct Indexes(Mutex<HashMap<SecretName, Index>>);

struct Index {
    version: Weak<Entries>,
    keys: Arc<OnceLock<ApiKeys>>,
}

impl Indexes {
    fn of(&self, secret: SecretName, entries: &Arc<Entries>) -> Arc<OnceLock<ApiKeys>> {
        let mut all = self.0.lock();
        if let Some(index) = all.get(&secret)
            && index.version.as_ptr() == Arc::as_ptr(entries)
        {
            return index.keys.clone();
        }
        all.retain(|_, index| index.version.strong_count() > 0);
        let keys = Arc::new(OnceLock::new());
        let index = Index {
            version: Arc::downgrade(entries),
            keys: keys.clone(),
        };
        all.insert(secret, index);
        keys
    }
}
