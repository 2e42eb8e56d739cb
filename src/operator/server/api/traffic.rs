//! Requests, errors and latency of the last hour, summed over all gateway pods.

use std::{cmp::Reverse, collections::BTreeMap};

use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::task::block_in_place;

use super::history::{known_object, promptly};
use super::marks::{self, RevisionMark, Subject};
use super::objects::Named;
use super::operation::{ApiResult, Call, Data, Nothing};
use crate::cluster::traffic::{Counts, MINUTES, Series};
use crate::model::Host;
use crate::operator::server::{caller::Caller, failure::Failure};
use crate::operator::store::Scope;

/// In place of the address of a backend that the caller may not know.
const INHERITED_BACKEND: &str = "(inherited)";

#[derive(Serialize, JsonSchema)]
pub struct Figures {
    pub requests: u64,
    /// With a status from 400 to 499, or gRPC's equivalent.
    pub client_errors: u64,
    /// With a status from 500 up, or gRPC's equivalent.
    pub server_errors: u64,
    /// Estimated from buckets, up to 10. Null if there was no request.
    pub p50_seconds: Option<f64>,
    pub p95_seconds: Option<f64>,
    pub p99_seconds: Option<f64>,
    /// The share of requests that took longer than the last bucket, from 0 to 1. A percentile among them is only known to be over 10.
    pub share_over_10_seconds: f64,
}

impl From<&Counts<u64>> for Figures {
    fn from(counts: &Counts<u64>) -> Self {
        let Counts {
            requests,
            client_errors,
            server_errors,
            ..
        } = *counts;
        let [p50_seconds, p95_seconds, p99_seconds] =
            [0.5, 0.95, 0.99].map(|share| counts.quantile(share));
        Self {
            requests,
            client_errors,
            server_errors,
            p50_seconds,
            p95_seconds,
            p99_seconds,
            share_over_10_seconds: counts.share_over_last_bound(),
        }
    }
}

/// Requests that no route took are those of the host's owner, or else nobody's.
fn is_visible(scope: &Scope, series: &Series) -> bool {
    series
        .namespace()
        .map_or(scope.is_all(), |namespace| scope.has(namespace))
}

/// The start of the first of the last `minutes`, of which the newest is under way.
fn start_of_last(minutes: i64, now: DateTime<Utc>) -> i64 {
    (now.timestamp() / 60 + 1 - minutes) * 60
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Ranking {
    /// How many minutes to sum, from 1 to 60, with the one under way. The default is 5.
    pub minutes: Option<i64>,
    #[serde(default)]
    pub order: Order,
    /// Only this namespace's objects.
    pub namespace: Option<String>,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(inline)]
pub enum Order {
    #[default]
    Requests,
    /// By server errors. Objects with none are left out.
    Errors,
}

#[derive(Serialize, JsonSchema)]
pub struct ObjectTraffic {
    /// Null for the requests that no route took.
    pub object: Option<Named>,
    pub requests_per_second: f64,
    #[serde(flatten)]
    pub figures: Figures,
}

pub async fn top(
    Call {
        caller,
        input,
        window,
        ..
    }: Call<Ranking>,
) -> ApiResult<Vec<ObjectTraffic>> {
    let minutes = input.minutes.unwrap_or(5);
    let now = Utc::now();
    if !(1..=MINUTES).contains(&minutes) {
        return Err(Failure::bad_request(format!(
            "minutes is {minutes}; use 1 to {MINUTES}"
        )));
    }
    let scope = caller.only(input.namespace.as_deref())?;
    block_in_place(|| {
        let history = caller.sources.history.read();
        let from = start_of_last(minutes, now);
        let mut sums: BTreeMap<_, Counts<u64>> = BTreeMap::new();
        for (series, _, counts) in history.points(from, |series| is_visible(&scope, series)) {
            *sums.entry(&series.object).or_default() += counts;
        }
        let mut ranked = Vec::from_iter(sums);
        ranked.sort_by_key(|(_, counts)| Reverse(counts.requests));
        if input.order == Order::Errors {
            ranked.retain(|(_, counts)| counts.server_errors > 0);
            ranked.sort_by_key(|(_, counts)| Reverse(counts.server_errors));
        }
        let seconds = (now.timestamp() - from.max(history.since())).max(1) as f64;
        Ok(Data::cut(ranked.into_iter(), window, |(object, counts)| {
            ObjectTraffic {
                object: object.as_ref().map(Into::into),
                requests_per_second: counts.requests as f64 / seconds,
                figures: (&counts).into(),
            }
        }))
    })
}

#[derive(Serialize, JsonSchema)]
pub struct TrafficHistory {
    pub total: Figures,
    /// The last 60, oldest first. The last is under way.
    pub minutes: Vec<Minute>,
    /// Nothing is known of the time before this: the operator keeps the figures in memory.
    #[schemars(with = "String")]
    pub since: DateTime<Utc>,
    /// For an object, the hour's requests by the backend that got them, the most failing first.
    pub backends: Vec<BackendTraffic>,
    /// The newest revisions of this hour that changed what is plotted, and the commands given to the whole gateway. Newest first.
    pub revisions: Vec<RevisionMark>,
    /// Why the revisions are missing, if they are.
    pub revisions_error: Option<String>,
    pub gateway_pods: usize,
    /// Those that count requests, and that the operator reaches.
    pub counted_gateway_pods: usize,
    /// The times in this hour at which a gateway pod did not report. Its requests are missing, or counted late.
    pub gaps: Vec<Gap>,
}

#[derive(Serialize, JsonSchema)]
pub struct BackendTraffic {
    /// A Service as NAME.NAMESPACE:PORT, or a host and port. Null for the responses that the gateway gave itself.
    pub backend: Option<String>,
    #[serde(flatten)]
    pub figures: Figures,
}

#[derive(Serialize, JsonSchema)]
pub struct Gap {
    #[schemars(with = "String")]
    pub from: DateTime<Utc>,
    #[schemars(with = "String")]
    pub until: DateTime<Utc>,
}

#[derive(Serialize, JsonSchema)]
pub struct Minute {
    /// Its start.
    #[schemars(with = "String")]
    pub time: DateTime<Utc>,
    #[serde(flatten)]
    pub figures: Figures,
}

pub async fn of_all(Call { caller, .. }: Call<Nothing>) -> ApiResult<TrafficHistory> {
    history(&caller, Subject::All).await
}

/// A host that has lost its routes is known by their versions.
pub async fn of_host(call: Call<Nothing>) -> ApiResult<TrafficHistory> {
    let text = call.subject::<String>("a host")?;
    let host = if text == Host::any().as_str() {
        Host::any()
    } else {
        Host::parse(&text).map_err(Failure::bad_request)?
    };
    let caller = &call.caller;
    let subject = Subject::Host(host.clone());
    if subject.served_by(caller).is_empty()
        && promptly(marks::versions_on(caller, &host))
            .await?
            .is_empty()
    {
        return Err(Failure::not_found("host"));
    }
    history(caller, subject).await
}

pub async fn of_object(Call { caller, path, .. }: Call<Nothing>) -> ApiResult<TrafficHistory> {
    let key = known_object(&caller, &path).await?;
    history(&caller, Subject::Object(key)).await
}

fn time_of(seconds: i64) -> DateTime<Utc> {
    DateTime::from_timestamp(seconds, 0).unwrap_or_default()
}

async fn history(caller: &Caller, subject: Subject) -> ApiResult<TrafficHistory> {
    let from = start_of_last(MINUTES, Utc::now());
    let marks = promptly(marks::marks(caller, &subject, time_of(from))).await;
    let is_wanted = |series: &Series| {
        is_visible(&caller.scope, series)
            && match &subject {
                Subject::All => true,
                Subject::Object(key) => series.object.as_ref() == Some(key),
                Subject::Host(host) => series.host.as_ref() == Some(host),
            }
    };
    block_in_place(|| {
        let history = caller.sources.history.read();
        let mut total = Counts::<u64>::default();
        let mut minutes = [Counts::<u64>::default(); MINUTES as usize];
        let mut backends: BTreeMap<_, Counts<u64>> = BTreeMap::new();
        for (series, at, counts) in history.points(from, is_wanted) {
            let place = usize::try_from((at - from) / 60).ok();
            let Some(minute) = place.and_then(|place| minutes.get_mut(place)) else {
                continue;
            };
            *minute += counts;
            total += counts;
            if matches!(subject, Subject::Object(_)) {
                *backends.entry(backend_name(caller, series)).or_default() += counts;
            }
        }

        let minutes = (from..).step_by(60).zip(&minutes).map(|(at, it)| Minute {
            time: time_of(at),
            figures: it.into(),
        });
        let mut backends =
            Vec::from_iter(backends.into_iter().map(|(backend, it)| BackendTraffic {
                backend,
                figures: (&it).into(),
            }));
        backends.sort_by_key(|it| Reverse((it.figures.server_errors, it.figures.requests)));
        let gaps = history.gaps().filter(|gap| gap.end >= from);
        Ok(Data::from(TrafficHistory {
            total: (&total).into(),
            minutes: minutes.collect(),
            since: time_of(history.since().max(from)),
            backends,
            revisions_error: marks.as_ref().err().map(|failure| failure.message.clone()),
            revisions: marks.unwrap_or_default(),
            gateway_pods: history.gateways.live,
            counted_gateway_pods: history.gateways.counted,
            gaps: gaps
                .map(|gap| Gap {
                    from: time_of(gap.start),
                    until: time_of(gap.end),
                })
                .collect(),
        }))
    })
}

fn backend_name(caller: &Caller, series: &Series) -> Option<String> {
    let backend = series.backend.as_ref()?;
    let is_hidden = backend.is_inherited && !caller.scope.is_all();
    Some(if is_hidden {
        INHERITED_BACKEND.into()
    } else {
        backend.to_string()
    })
}
