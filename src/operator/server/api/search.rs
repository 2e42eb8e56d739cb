//! What a search looks for: some text, `NAMESPACE/NAME`, a host in any spelling, or a URL.

use percent_encoding::percent_decode_str;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use crate::compiler::Object;
use crate::model::{Host, ObjectKey, PathPrefix};

/// The fields of specs that name hosts, at any depth.
const HOST_FIELDS: [&str; 5] = ["domain", "host", "hosts", "hostname", "hostnames"];

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Search {
    /// Text to look for, NAMESPACE/NAME, or a URL.
    pub q: Option<String>,
}

pub struct Wanted {
    /// In lower case. Empty matches all.
    text: String,
    /// If the text can be read as one.
    url: Option<Location>,
}

struct Location {
    host: Host,
    /// Decoded, and empty for the whole host.
    path: String,
}

impl Wanted {
    pub fn new(query: Option<&str>) -> Self {
        let query = query.unwrap_or_default().trim();
        let rest = query.split_once("://").map_or(query, |(_, rest)| rest);
        let rest = rest.split(['?', '#']).next().unwrap_or_default();
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let name = authority.split(':').next().unwrap_or_default();
        let host = Host::parse(name)
            .ok()
            .filter(|_| name.contains('.') || query.contains("://"));
        Self {
            text: query.to_lowercase(),
            url: host.map(|host| Location {
                host,
                path: percent_decode_str(path.trim_end_matches('/'))
                    .decode_utf8_lossy()
                    .into(),
            }),
        }
    }

    pub fn is_in(&self, text: &str) -> bool {
        text.contains(&self.text)
            || (text.contains(char::is_uppercase) && text.to_lowercase().contains(&self.text))
    }

    pub fn names(&self, key: &ObjectKey) -> bool {
        // Only text with a separator is tried on the whole name, or "route" would find every Route.
        let is_qualified = self.text.contains(['/', ' ']);
        self.is_in(&key.namespace)
            || self.is_in(&key.name)
            || (is_qualified && self.is_in(&key.to_string()))
    }

    /// Whether it is a part of the host's name, or a URL on the host.
    pub fn is_on(&self, host: &str) -> bool {
        self.is_in_name(host) || self.location_on(host).is_some()
    }

    /// As [`Self::is_on`], where a URL must also be under the prefix.
    pub fn is_under(&self, host: &str, prefix: &PathPrefix) -> bool {
        let is_covered = |url: &Location| {
            let rest = url.path.strip_prefix(prefix.as_str());
            url.path.is_empty() || rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        self.is_in_name(host) || self.location_on(host).is_some_and(is_covered)
    }

    /// By its name, a host that its spec names, or the name of a policy's target.
    pub fn finds(&self, object: &Object) -> bool {
        if self.names(&object.key) {
            return true;
        }
        let spec: Value = serde_json::from_str(&object.spec).unwrap_or_default();
        let mut targets = spec["targetRefs"].as_array().into_iter().flatten();
        self.is_among_hosts(&spec, false)
            || targets.any(|target| target["name"].as_str().is_some_and(|name| self.is_in(name)))
    }

    fn is_among_hosts(&self, value: &Value, is_host: bool) -> bool {
        match value {
            Value::String(host) => is_host && self.is_on(host),
            Value::Array(items) => items.iter().any(|item| self.is_among_hosts(item, is_host)),
            Value::Object(fields) => fields.iter().any(|(name, value)| {
                self.is_among_hosts(value, HOST_FIELDS.contains(&name.as_str()))
            }),
            _ => false,
        }
    }

    fn is_in_name(&self, host: &str) -> bool {
        self.is_in(host) || (host.contains("xn--") && self.is_in(&idna::domain_to_unicode(host).0))
    }

    fn location_on(&self, host: &str) -> Option<&Location> {
        let url = self.url.as_ref()?;
        Host::parse(host)
            .ok()?
            .covers_at_any_depth(&url.host)
            .then_some(url)
    }
}
