//! The JSON of routes and filters in bundles and revisions.
//!
//! The filters of the first formats have fields of their own. Every other filter is stored under
//! `handling` by its own name, so a new one needs no change here.

use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_with::{As, EnumMap};

use super::{
    BasePath, Binding, ClientCa, Connection, Cors, Destination, Filter, FilterKind, Filters,
    HeaderChanges, Host, Matcher, MirrorRef, Name, PathTemplate, Placement, Plugins, PolicyLinks,
    Protocols, RateLimit, Rewrite, Route, Sharing, find_filter, is_default,
};

/// The filters that [`StoredRoute`] has fields for.
const BESIDE_POLICY: [FilterKind; 3] = [
    FilterKind::QueryAllowlist,
    FilterKind::Mirrors,
    FilterKind::Rewrite,
];

/// A shard is named by its bytes, so these keep their order. Any others follow them.
const HANDLING_ORDER: [FilterKind; 8] = [
    FilterKind::Retry,
    FilterKind::MaxRequestBody,
    FilterKind::Compress,
    FilterKind::Affinity,
    FilterKind::RewriteResponses,
    FilterKind::AppendRequestHeaders,
    FilterKind::AppendResponseHeaders,
    FilterKind::Deadline,
];

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct StoredPolicy {
    #[serde(skip_serializing_if = "is_default")]
    request_headers: Option<Arc<HeaderChanges>>,
    #[serde(skip_serializing_if = "is_default")]
    response_headers: Option<Arc<HeaderChanges>>,
    #[serde(skip_serializing_if = "is_default")]
    cors: Option<Arc<Cors>>,
    #[serde(flatten)]
    connection: Connection,
    #[serde(skip_serializing_if = "is_default", with = "As::<EnumMap>")]
    handling: Vec<Filter>,
    #[serde(skip_serializing_if = "is_default")]
    rate_limit: Option<RateLimit>,
    #[serde(skip_serializing_if = "is_default")]
    plugins: Vec<Binding>,
    #[serde(skip_serializing_if = "is_default")]
    plugin_sharing: Sharing,
}

impl Serialize for Filters {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut stored = StoredPolicy::default();
        for filter in self.iter().cloned() {
            match filter {
                Filter::RequestHeaders(changes) => stored.request_headers = Some(changes),
                Filter::ResponseHeaders(changes) => stored.response_headers = Some(changes),
                Filter::Cors(cors) => stored.cors = Some(cors),
                Filter::Connection(connection) => stored.connection = connection,
                Filter::RateLimit(limit) => stored.rate_limit = Some(limit),
                Filter::Plugins(Plugins { items, sharing }) => {
                    stored.plugins = items;
                    stored.plugin_sharing = sharing;
                }
                other => stored.handling.push(other),
            }
        }
        stored.handling.sort_by_key(|filter| {
            let place = HANDLING_ORDER
                .iter()
                .position(|kind| *kind == filter.kind());
            place.unwrap_or(HANDLING_ORDER.len())
        });
        stored.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Filters {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let StoredPolicy {
            request_headers,
            response_headers,
            cors,
            connection,
            handling,
            rate_limit,
            plugins,
            plugin_sharing,
        } = StoredPolicy::deserialize(deserializer)?;
        let named = [
            request_headers.map(Filter::RequestHeaders),
            response_headers.map(Filter::ResponseHeaders),
            cors.map(Filter::Cors),
            Some(Filter::Connection(connection)),
            rate_limit.map(Filter::RateLimit),
            Some(Filter::Plugins(Plugins {
                items: plugins,
                sharing: plugin_sharing,
            })),
        ];
        Ok(named.into_iter().flatten().chain(handling).collect())
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct StoredRoute {
    #[serde(default, skip_serializing_if = "is_default")]
    hosts: Vec<Host>,
    #[serde(rename = "match")]
    matcher: Matcher,
    #[serde(default, skip_serializing_if = "is_default")]
    query_allowlist: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "is_default")]
    grpc: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    protocols: Protocols,
    #[serde(default, skip_serializing_if = "is_default")]
    certificate: Option<Name>,
    #[serde(default, skip_serializing_if = "is_default")]
    environment: Option<Name>,
    #[serde(default, skip_serializing_if = "is_default")]
    strip: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    add: BasePath,
    #[serde(default, skip_serializing_if = "is_default")]
    replace_path: Option<PathTemplate>,
    destination: Destination,
    #[serde(default, skip_serializing_if = "is_default")]
    mirrors: Vec<MirrorRef>,
    #[serde(default, skip_serializing_if = "is_default")]
    canonical_host: Option<Host>,
    #[serde(default, skip_serializing_if = "is_default")]
    client_ca: Option<Arc<ClientCa>>,
    #[serde(default, skip_serializing_if = "is_default")]
    policy: Filters,
    #[serde(default, skip_serializing_if = "is_default")]
    orders_no_certificate: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    placement: Option<Arc<Placement>>,
    #[serde(default, skip_serializing_if = "is_default")]
    policy_links: Option<Arc<PolicyLinks>>,
}

impl Serialize for Route {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        StoredRoute::from(self.clone()).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Route {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        StoredRoute::deserialize(deserializer).map(Self::from)
    }
}

impl From<Route> for StoredRoute {
    fn from(route: Route) -> Self {
        let Route {
            hosts,
            matcher,
            filters,
            destination,
            grpc,
            protocols,
            certificate,
            orders_no_certificate,
            client_ca,
            canonical_host,
            environment,
            placement,
            policy_links,
        } = route;
        let mut stored = Self {
            hosts,
            matcher,
            query_allowlist: find_filter!(filters, QueryAllowlist).cloned(),
            grpc,
            protocols,
            certificate,
            environment,
            strip: false,
            add: BasePath::default(),
            replace_path: None,
            destination,
            mirrors: filters.mirrors().to_vec(),
            canonical_host,
            client_ca,
            policy: filters.without(&BESIDE_POLICY),
            orders_no_certificate,
            placement,
            policy_links,
        };
        match find_filter!(filters, Rewrite).cloned() {
            Some(Rewrite::ReplacePrefix(prefix)) => {
                stored.strip = true;
                stored.add = prefix;
            }
            Some(Rewrite::AddPrefix(prefix)) => stored.add = prefix,
            Some(Rewrite::ReplacePath(template)) => stored.replace_path = Some(template),
            None => {}
        }
        stored
    }
}

impl From<StoredRoute> for Route {
    fn from(stored: StoredRoute) -> Self {
        let rewrite = match stored.replace_path {
            Some(template) => Rewrite::ReplacePath(template),
            None if stored.strip => Rewrite::ReplacePrefix(stored.add),
            None => Rewrite::AddPrefix(stored.add),
        };
        let beside = [
            stored.query_allowlist.map(Filter::QueryAllowlist),
            Some(Filter::Mirrors(stored.mirrors)),
            Some(Filter::Rewrite(rewrite)),
        ];
        Self {
            hosts: stored.hosts,
            matcher: stored.matcher,
            filters: stored.policy.under(&beside.into_iter().flatten().collect()),
            destination: stored.destination,
            grpc: stored.grpc,
            protocols: stored.protocols,
            certificate: stored.certificate,
            orders_no_certificate: stored.orders_no_certificate,
            client_ca: stored.client_ca,
            canonical_host: stored.canonical_host,
            environment: stored.environment,
            placement: stored.placement,
            policy_links: stored.policy_links,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn every_released_field_is_read_into_a_filter_and_written_as_it_was() {
        let written = json!({
            "hosts": ["a.test"],
            "match": {"path": {"prefix": "/api"}},
            "queryAllowlist": ["page"],
            "strip": true,
            "add": "/v2",
            "destination": {"split": [{"alias": "web", "weight": 3}]},
            "mirrors": [{"alias": "copy", "weight": 1, "per_million": 500}],
            "policy": {
                "requestHeaders": {"X-A": "1"},
                "responseHeaders": {"X-B": null},
                "cors": {
                    "origins": ["*"], "methods": [], "headers": [], "expose": [],
                    "credentials": false, "maxAge": 5,
                },
                "timeoutMs": 3000,
                "handling": {
                    "retry": {"attempts": 2, "onStatus": [503], "backoffMs": 25},
                    "maxRequestBody": 1024,
                    "compress": false,
                    "affinity": {"cookie": "route", "maxAgeMs": null, "salt": "s"},
                    "rewriteResponses": true,
                    "requestLines": [["X-C", "1"]],
                    "responseLines": [["X-D", "1"]],
                    "deadlineMs": 9000,
                },
                "rateLimit": {
                    "sharing": "private", "rate": 1, "windowSeconds": 1, "burst": 1, "scope": "ip",
                },
                "plugins": [
                    {"reference": "jwt", "source": "builtin", "phase": "guard", "config": {}},
                ],
                "pluginSharing": "enforce",
            },
        });
        let route: Route = serde_json::from_value(written.clone()).unwrap();
        assert_eq!(route.filters.iter().count(), 17);
        assert!(route.filters.iter().is_sorted_by_key(Filter::kind));
        assert_eq!(json!(route), written);
    }
}
