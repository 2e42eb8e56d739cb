//! The requests to the API server that are failing, with its error messages. Every request passes through here.

use std::{
    collections::BTreeMap,
    fmt,
    sync::Arc,
    time::{Duration, Instant},
};

use http::{Method, Uri};
use parking_lot::{Mutex, MutexGuard};
use prometheus_client::encoding::{EncodeMetric, MetricEncoder};
use prometheus_client::metrics::{MetricType, counter::Counter, family::Family};
use prometheus_client::registry::Registry;

/// A request that has failed for this long is not a transient failure.
const LASTING: Duration = Duration::from_secs(2);
/// One that is not tried again for this long is no longer wanted.
const FORGOTTEN: Duration = Duration::from_secs(30);
const MAX_CALLS: usize = 1000;
const MAX_MESSAGE_BYTES: usize = 600;

/// A request, as RBAC sees it. What it lacks is empty.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Call {
    pub verb: &'static str,
    /// Such as `secrets` or `routes/status`.
    pub resource: String,
    pub namespace: String,
    pub name: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub call: Call,
    /// `None` if no response came.
    pub status: Option<u16>,
    pub message: String,
}

impl Call {
    pub(super) fn of(method: &Method, uri: &Uri) -> Option<Self> {
        // A gateway in front of the API server may add a prefix.
        let mut segments = uri
            .path()
            .split('/')
            .skip_while(|segment| !["api", "apis"].contains(segment));
        let version_segments = if segments.next()? == "api" { 1 } else { 2 };
        let segments: Vec<_> = segments.skip(version_segments).collect();
        let (namespace, rest) = match &segments[..] {
            ["namespaces", namespace, rest @ ..] if !rest.is_empty() => (*namespace, rest),
            rest => ("", rest),
        };
        let (resource, name) = match rest {
            [plural] => ((*plural).to_owned(), ""),
            [plural, name] => ((*plural).to_owned(), *name),
            [plural, name, part] => (format!("{plural}/{part}"), *name),
            _ => return None,
        };
        let verb = match *method {
            Method::GET
                if uri
                    .query()
                    .is_some_and(|query| query.split('&').any(|it| it == "watch=true")) =>
            {
                "watch"
            }
            Method::GET if name.is_empty() => "list",
            Method::GET => "get",
            Method::POST => "create",
            Method::PUT => "update",
            Method::PATCH => "patch",
            Method::DELETE => "delete",
            _ => return None,
        };
        Some(Self {
            verb,
            resource,
            namespace: namespace.into(),
            name: name.into(),
        })
    }

    /// Absent objects, lost races and expired versions are part of ordinary work.
    pub(super) fn has_failed(&self, status: u16) -> bool {
        status >= 400 && ![409, 410].contains(&status) && (status != 404 || self.name.is_empty())
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "cannot {} {}: {}",
            self.call.verb, self.call.resource, self.message
        )
    }
}

struct Streak {
    failure: Failure,
    first: Instant,
    last: Instant,
}

type Labels = [(&'static str, String); 2];

#[derive(Clone, Default)]
pub struct Failures {
    streaks: Arc<Mutex<BTreeMap<Call, Streak>>>,
    errors: Family<Labels, Counter>,
}

impl Failures {
    pub fn register(&self, registry: &mut Registry) {
        registry.register(
            "pointsman_api_errors",
            "Requests to the API server that failed",
            self.errors.clone(),
        );
        registry.register(
            "pointsman_api_failing",
            "Requests to the API server that keep failing",
            self.clone(),
        );
    }

    /// The requests whose last try failed.
    pub fn current(&self) -> Vec<Failure> {
        self.of_at_least(Duration::ZERO)
    }

    /// The requests that keep failing.
    pub fn lasting(&self) -> Vec<Failure> {
        self.of_at_least(LASTING)
    }

    /// For /readyz, which anyone may ask, so without names or messages.
    pub fn summary(&self) -> Vec<String> {
        self.counts()
            .into_keys()
            .map(|(verb, resource)| format!("{verb} {resource}"))
            .collect()
    }

    pub(super) fn succeeded(&self, call: &Call) {
        self.streaks().remove(call);
    }

    pub(super) fn failed(&self, call: Call, status: Option<u16>, mut message: String) {
        self.errors
            .get_or_create(&labels(call.verb, call.resource.clone()))
            .inc();
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
        let now = Instant::now();
        let mut streaks = self.streaks();
        streaks.retain(|_, streak| now - streak.last < FORGOTTEN);
        // Thousands of objects' writes must not crowd out a watch.
        if streaks.len() < MAX_CALLS || call.name.is_empty() || streaks.contains_key(&call) {
            let same = streaks
                .get(&call)
                .filter(|streak| streak.failure.status == status);
            let first = same.map_or(now, |streak| streak.first);
            streaks.insert(
                call.clone(),
                Streak {
                    failure: Failure {
                        call,
                        status,
                        message,
                    },
                    first,
                    last: now,
                },
            );
        }
    }

    fn of_at_least(&self, length: Duration) -> Vec<Failure> {
        let streaks = self.streaks();
        let open = streaks
            .values()
            .filter(|it| it.last.elapsed() < FORGOTTEN && it.last - it.first >= length);
        open.map(|streak| streak.failure.clone()).collect()
    }

    fn counts(&self) -> BTreeMap<(&'static str, String), i64> {
        let mut counts = BTreeMap::new();
        for Failure { call, .. } in self.lasting() {
            *counts.entry((call.verb, call.resource)).or_default() += 1;
        }
        counts
    }

    fn streaks(&self) -> MutexGuard<'_, BTreeMap<Call, Streak>> {
        self.streaks.lock()
    }
}

fn labels(verb: &str, resource: String) -> Labels {
    [("verb", verb.into()), ("resource", resource)]
}

impl fmt::Debug for Failures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.summary().fmt(f)
    }
}

impl EncodeMetric for Failures {
    fn encode(&self, mut encoder: MetricEncoder<'_>) -> fmt::Result {
        let mut counts = self.counts().into_iter();
        counts.try_for_each(|((verb, resource), count)| {
            encoder
                .encode_family(&labels(verb, resource))?
                .encode_gauge(&count)
        })
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Gauge
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_is_named_as_rbac_names_it() {
        for (method, target, expected) in [
            (
                "GET",
                "/api/v1/secrets?&watch=true&timeoutSeconds=40",
                ["watch", "secrets", "", ""],
            ),
            (
                "GET",
                "/k8s/c-1/api/v1/namespaces/api/secrets?limit=5",
                ["list", "secrets", "api", ""],
            ),
            (
                "PATCH",
                "/apis/pointsman.dev/v1/namespaces/a/routes/b/status",
                ["patch", "routes/status", "a", "b"],
            ),
            (
                "PATCH",
                "/apis/pointsman.dev/v1/tenants/a/status",
                ["patch", "tenants/status", "", "a"],
            ),
        ] {
            let call = Call::of(&method.parse().unwrap(), &target.parse().unwrap()).unwrap();
            assert_eq!(
                [call.verb, &call.resource, &call.namespace, &call.name],
                expected
            );
        }
    }
}
