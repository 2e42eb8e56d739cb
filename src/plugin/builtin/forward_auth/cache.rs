//! Keeps an auth service's responses for a while, as nginx's `proxy_cache` does.

use std::{
    collections::BTreeMap,
    num::NonZeroUsize,
    time::{Duration, Instant},
};

use http::{HeaderMap, HeaderValue, Response, header};
use lru::LruCache;
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Deserialize;

use super::dialect;
use crate::model::{Template, to_json};
use crate::plugin::builtin::{ConfigCheck, PluginContext};
use crate::plugin::{Call, Hashed, hashed};

const MAX_RESPONSES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
const MAX_RESPONSE_BYTES: usize = 8 * 1024;
const MAX_SECONDS: u64 = 86_400;
const ANY_STATUS: &str = "any";

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Cache {
    /// Text with nginx's variables. Requests that make the same text share a response.
    #[schemars(length(min = 1, max = 2048))]
    key: String,
    /// How long a response is kept, by its status or for `any`.
    #[schemars(extend("maxProperties" = 32))]
    seconds: BTreeMap<String, u64>,
}

struct Kept {
    response: Response<Vec<u8>>,
    until: Instant,
}

pub struct Responses(Mutex<LruCache<Hashed, Kept>>);

impl Default for Responses {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(MAX_RESPONSES)))
    }
}

impl Cache {
    pub fn validate(&self, check: &mut ConfigCheck) {
        if let Err(why) = Template::parse(&self.key) {
            check.fault("cache.key", format!("{why}; use another"));
        }
        for (status, seconds) in &self.seconds {
            if status != ANY_STATUS && status.parse::<http::StatusCode>().is_err() {
                check.fault(
                    "cache.seconds",
                    format!("{status:?} is no status; write one such as 200, or any"),
                );
            } else if *seconds > MAX_SECONDS {
                check.fault(
                    format_args!("cache.seconds.{status}"),
                    "is over a day; use 86400 or less",
                );
            }
        }
    }

    /// No other object, host or config shares it.
    pub fn key(&self, context: &PluginContext<'_>, call: &Call) -> Result<Hashed, String> {
        let binding = to_json(&(&context.plugin.declared_by, &context.plugin.binding.config));
        let key = dialect::expand(&self.key, call)?;
        Ok(hashed(&[&binding, call.host.as_bytes(), key.as_bytes()]))
    }

    /// Zero for a response that is for one request alone.
    fn lifetime(&self, response: &Response<Vec<u8>>) -> Duration {
        let headers = response.headers();
        let configured = self
            .seconds
            .get(response.status().as_str())
            .or(self.seconds.get(ANY_STATUS));
        let mut seconds = configured.copied().unwrap_or(0);
        let lines = headers
            .get_all(header::CACHE_CONTROL)
            .iter()
            .filter_map(|line| line.to_str().ok());
        for directive in lines.flat_map(|line| line.split(',')) {
            let directive = directive.trim().to_ascii_lowercase();
            if ["no-cache", "no-store", "private"]
                .iter()
                .any(|word| directive.starts_with(word))
            {
                seconds = 0;
            } else if let Some(("max-age" | "s-maxage", most)) = directive.split_once('=') {
                seconds = seconds.min(most.parse().unwrap_or(0));
            }
        }
        let header_bytes: usize = headers
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len())
            .sum();
        let is_personal = [header::SET_COOKIE, header::VARY, header::EXPIRES]
            .iter()
            .any(|name| headers.contains_key(name));
        if is_personal || header_bytes + response.body().len() > MAX_RESPONSE_BYTES {
            seconds = 0;
        }
        Duration::from_secs(seconds)
    }
}

impl Responses {
    pub fn get(&self, key: &Hashed) -> Option<Response<Vec<u8>>> {
        let mut all = self.0.lock();
        let kept = all.get(key)?;
        (Instant::now() < kept.until).then(|| kept.response.clone())
    }

    pub fn keep(&self, key: Hashed, cache: &Cache, response: &Response<Vec<u8>>) {
        let lifetime = cache.lifetime(response);
        if lifetime.is_zero() {
            return;
        }
        // A header's value would keep the whole buffer that it was read into.
        let copies = response.headers().iter().filter_map(|(name, value)| {
            Some((
                name.clone(),
                HeaderValue::from_bytes(value.as_bytes()).ok()?,
            ))
        });
        let mut copy = Response::new(response.body().clone());
        *copy.status_mut() = response.status();
        *copy.headers_mut() = HeaderMap::from_iter(copies);
        self.0.lock().put(
            key,
            Kept {
                response: copy,
                until: Instant::now() + lifetime,
            },
        );
    }
}
