//! What a route does to a request and its response. Every kind of route is translated into these.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use strum::EnumDiscriminants;

use super::{
    BasePath, Binding, CircuitBreaker, Concurrency, Connection, Cors, Emulation, ErrorPage,
    HeaderChanges, HeaderLine, HealthCheck, LoadBalancer, Name, PathTemplate, Plugins, RateLimit,
    Sharing, is_default,
};

/// A request meets the filters in this order, and its response then meets those from
/// `RewriteResponses` on. A variant's name and value are a stored format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, EnumDiscriminants)]
#[serde(rename_all = "camelCase")]
#[strum_discriminants(name(FilterKind), derive(PartialOrd, Ord, strum::IntoStaticStr))]
#[strum_discriminants(strum(serialize_all = "camelCase"))]
pub enum Filter {
    /// The only query parameters that a request may have.
    QueryAllowlist(Vec<String>),
    /// Its parts apply at several points.
    Emulation(Arc<Emulation>),
    RateLimit(RateLimit),
    Plugins(Plugins),
    /// In bytes.
    MaxRequestBody(u64),
    Mirrors(Vec<MirrorRef>),
    Rewrite(Rewrite),
    /// Plugins do not see these changes, and their own changes win.
    RequestHeaders(Arc<HeaderChanges>),
    /// Lines that are added to those that the request has.
    #[serde(rename = "requestLines")]
    AppendRequestHeaders(Vec<HeaderLine>),
    BufferRequest(bool),
    Concurrency(Concurrency),
    CircuitBreaker(CircuitBreaker),
    Affinity(Arc<Affinity>),
    LoadBalancer(LoadBalancer),
    /// It becomes part of the backend, as does `Connection`.
    HealthCheck(Arc<HealthCheck>),
    /// How long the whole response may take, over all retries.
    #[serde(rename = "deadlineMs")]
    Deadline(#[serde(with = "milliseconds")] Duration),
    Retry(Retry),
    /// How long each try may take, from its dial to the end of its response.
    #[serde(rename = "tryDeadlineMs")]
    TryDeadline(#[serde(with = "milliseconds")] Duration),
    Connection(Connection),
    /// Only on a connection that is passed on unread.
    ProxyProtocol(ProxyProtocol),
    /// Whether `Location` and cookies' paths are mapped back to the client's view.
    RewriteResponses(bool),
    #[serde(rename = "responseLines")]
    AppendResponseHeaders(Vec<HeaderLine>),
    ErrorPages(Arc<[ErrorPage]>),
    /// These apply to the gateway's own responses too, as does CORS.
    ResponseHeaders(Arc<HeaderChanges>),
    Cors(Arc<Cors>),
    Compress(bool),
}

/// The version of the header that tells a backend the client's address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum ProxyProtocol {
    V1,
    V2,
}

/// An alias that gets copies of some requests.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MirrorRef {
    pub alias: Name,
    /// At least 1.
    #[serde(rename = "weight")]
    pub percent: u32,
    /// The share, if no whole percentage says it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub per_million: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rewrite {
    /// Takes the matched prefix off, and puts this in its place.
    ReplacePrefix(BasePath),
    /// Puts this in front of the whole path.
    AddPrefix(BasePath),
    ReplacePath(PathTemplate),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Retry {
    /// After the first try.
    pub attempts: u8,
    pub on_status: Vec<u16>,
    /// Also after a timeout, and when the connection breaks before the response.
    #[serde(default, skip_serializing_if = "is_default")]
    pub on_no_response: bool,
    #[serde(rename = "backoffMs", with = "milliseconds")]
    pub backoff: Duration,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Affinity {
    pub cookie: String,
    pub max_age_ms: Option<u64>,
    /// The same in every gateway pod and unknown to clients, so that a cookie cannot be tried
    /// against addresses.
    pub salt: String,
    /// In place of the route's prefix.
    #[serde(default, skip_serializing_if = "is_default")]
    pub path: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub domain: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub same_site: Option<SameSite>,
    /// In place of whether the request came over HTTPS.
    #[serde(default, skip_serializing_if = "is_default")]
    pub secure: Option<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
pub enum SameSite {
    Lax,
    Strict,
    None,
}

impl FilterKind {
    /// Whether those of several levels are merged. Of any other kind, the nearest wins.
    pub fn adds_up(self) -> bool {
        matches!(
            self,
            Self::RequestHeaders
                | Self::AppendRequestHeaders
                | Self::Connection
                | Self::AppendResponseHeaders
                | Self::ResponseHeaders
        )
    }
}

impl Filter {
    pub fn kind(&self) -> FilterKind {
        self.into()
    }

    /// Whether it decides who may reach the backend. A route whose guard is not in force is closed.
    pub fn is_guard(&self) -> bool {
        match self {
            Self::QueryAllowlist(_) => true,
            Self::Emulation(emulation) => emulation.is_guard(),
            Self::Plugins(plugins) => plugins.items.iter().any(Binding::may_guard),
            _ => false,
        }
    }

    /// Whether it only turns off what an Upstream or an ancestor has turned on.
    pub fn is_off(&self) -> bool {
        match self {
            Self::Retry(retry) => retry.attempts == 0,
            Self::Compress(is_on) | Self::RewriteResponses(is_on) | Self::BufferRequest(is_on) => {
                !is_on
            }
            Self::LoadBalancer(method) => *method == LoadBalancer::RoundRobin,
            Self::ErrorPages(pages) => pages.is_empty(),
            _ => false,
        }
    }

    /// Whether it reaches the routes of descendants.
    pub fn is_shared(&self) -> bool {
        match self {
            Self::Plugins(plugins) => plugins.sharing != Sharing::Private,
            Self::RateLimit(limit) => limit.sharing != Sharing::Private,
            _ => false,
        }
    }

    /// Whether it says no more than its absence does.
    fn is_empty(&self) -> bool {
        match self {
            Self::Plugins(plugins) => is_default(plugins),
            Self::Mirrors(mirrors) => mirrors.is_empty(),
            Self::Rewrite(Rewrite::AddPrefix(prefix)) => prefix.as_str().is_empty(),
            Self::RequestHeaders(changes) | Self::ResponseHeaders(changes) => changes.is_empty(),
            Self::AppendRequestHeaders(lines) | Self::AppendResponseHeaders(lines) => {
                lines.is_empty()
            }
            Self::Connection(connection) => is_default(connection),
            _ => false,
        }
    }

    /// Takes in a filter of the same kind from a nearer level. Unless they add up, that one wins.
    fn merge(&mut self, nearer: Self) {
        match (self, nearer) {
            (Self::RequestHeaders(changes), Self::RequestHeaders(nearer))
            | (Self::ResponseHeaders(changes), Self::ResponseHeaders(nearer)) => {
                Arc::make_mut(changes).extend(Arc::unwrap_or_clone(nearer));
            }
            (Self::AppendRequestHeaders(lines), Self::AppendRequestHeaders(nearer))
            | (Self::AppendResponseHeaders(lines), Self::AppendResponseHeaders(nearer)) => {
                lines.extend(nearer);
            }
            (Self::Connection(connection), Self::Connection(nearer)) => {
                *connection = nearer.or(*connection);
            }
            (farther, nearer) => *farther = nearer,
        }
    }
}

/// At most one filter of each kind, in the order in which they apply. Cheap to clone.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Filters(Arc<[Filter]>);

/// Each filter is merged over the earlier ones of its kind.
impl FromIterator<Filter> for Filters {
    fn from_iter<I: IntoIterator<Item = Filter>>(filters: I) -> Self {
        let mut merged: Vec<Filter> = Vec::new();
        for filter in filters {
            if filter.is_empty() {
                continue;
            }
            match merged.binary_search_by_key(&filter.kind(), Filter::kind) {
                Ok(place) => merged[place].merge(filter),
                Err(place) => merged.insert(place, filter),
            }
        }
        if merged.is_empty() {
            return Self::default();
        }
        Self(merged.into())
    }
}

impl From<Filter> for Filters {
    fn from(filter: Filter) -> Self {
        Self::from_iter([filter])
    }
}

/// The value of the filter that is the given variant of [`Filter`], if there is one.
macro_rules! find_filter {
    ($filters:expr, $variant:ident) => {
        $filters.iter().find_map(|filter| match filter {
            $crate::model::Filter::$variant(value) => Some(value),
            _ => None,
        })
    };
}
pub(crate) use find_filter;

static NO_CHANGES: HeaderChanges = HeaderChanges::new();

impl Filters {
    pub fn iter(&self) -> std::slice::Iter<'_, Filter> {
        self.0.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has(&self, kind: FilterKind) -> bool {
        self.iter().any(|filter| filter.kind() == kind)
    }

    /// These, with the filters of a nearer level merged over them: a Route's over its Upstream's,
    /// and a descendant's over an ancestor's.
    pub fn under(&self, nearer: &Self) -> Self {
        if self.is_empty() {
            return nearer.clone();
        }
        if nearer.is_empty() {
            return self.clone();
        }
        self.iter().chain(nearer.iter()).cloned().collect()
    }

    pub fn with(&self, filter: Filter) -> Self {
        self.under(&filter.into())
    }

    pub fn retained(&self, is_kept: impl Fn(&Filter) -> bool) -> Self {
        if self.iter().all(&is_kept) {
            return self.clone();
        }
        self.iter().filter(|it| is_kept(it)).cloned().collect()
    }

    pub fn only(&self, kinds: &[FilterKind]) -> Self {
        self.retained(|filter| kinds.contains(&filter.kind()))
    }

    pub fn without(&self, kinds: &[FilterKind]) -> Self {
        self.retained(|filter| !kinds.contains(&filter.kind()))
    }

    pub fn has_guard(&self) -> bool {
        self.iter().any(Filter::is_guard)
    }

    pub fn query_allowlist(&self) -> Option<&[String]> {
        find_filter!(self, QueryAllowlist).map(Vec::as_slice)
    }

    pub fn plugins(&self) -> &[Binding] {
        find_filter!(self, Plugins).map_or(&[], |plugins| &plugins.items)
    }

    pub fn plugins_mut(&mut self) -> &mut [Binding] {
        if self.plugins().is_empty() {
            return &mut [];
        }
        let mut filters = Arc::make_mut(&mut self.0).iter_mut();
        let found = filters.find_map(|filter| match filter {
            Filter::Plugins(plugins) => Some(plugins.items.as_mut_slice()),
            _ => None,
        });
        found.unwrap_or_default()
    }

    pub fn plugin_sharing(&self) -> Sharing {
        find_filter!(self, Plugins).map_or(Sharing::Private, |plugins| plugins.sharing)
    }

    /// How far the guards among its plugins reach down the tenant tree. `None` if it has none.
    pub fn guard_sharing(&self) -> Option<Sharing> {
        let has_guard = self.plugins().iter().any(Binding::may_guard);
        has_guard.then(|| self.plugin_sharing())
    }

    /// Whether any of them reaches the routes of descendants.
    pub fn is_shared(&self) -> bool {
        self.iter().any(Filter::is_shared)
    }

    pub fn error_pages(&self) -> &[ErrorPage] {
        find_filter!(self, ErrorPages).map_or(&[], Arc::as_ref)
    }

    pub fn mirrors(&self) -> &[MirrorRef] {
        find_filter!(self, Mirrors).map_or(&[], Vec::as_slice)
    }

    pub fn request_headers(&self) -> &HeaderChanges {
        find_filter!(self, RequestHeaders).map_or(&NO_CHANGES, Arc::as_ref)
    }

    pub fn response_headers(&self) -> &HeaderChanges {
        find_filter!(self, ResponseHeaders).map_or(&NO_CHANGES, Arc::as_ref)
    }

    pub fn cors(&self) -> Option<&Cors> {
        find_filter!(self, Cors).map(Arc::as_ref)
    }
}

/// Stores a duration as a whole number of milliseconds.
mod milliseconds {
    use std::time::Duration;

    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(duration: &Duration, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_u64(duration.as_millis().try_into().unwrap_or(u64::MAX))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
        u64::deserialize(from).map(Duration::from_millis)
    }
}
