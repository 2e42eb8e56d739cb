//! Requests, errors and latency of the last hour, summed over all gateway pods.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::task::block_in_place;

use super::objects::{self, Named};
use super::operation::{ApiResult, Call, Data, Nothing};
use crate::cluster::traffic::{Counts, MINUTES, Series};
use crate::model::{Host, Name};
use crate::operator::server::{caller::Caller, failure::Failure};
use crate::operator::store::{Scope, Window};

const MARKED_REVISIONS: Window = Window {
    offset: 0,
    limit: 8,
};
/// The figures need no store, and are most wanted when something is down.
const STORE_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Serialize, JsonSchema)]
pub struct Figures {
    pub requests: u64,
    /// With a status from 400 to 499.
    pub client_errors: u64,
    /// With a status from 500 up.
    pub server_errors: u64,
    /// Estimated from buckets, up to 10. Null if there was no request.
    pub p50_seconds: Option<f64>,
    pub p95_seconds: Option<f64>,
    pub p99_seconds: Option<f64>,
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
        }
    }
}

/// Requests that no route took are nobody's, so a key that is limited to a tenant sees none.
fn is_visible(caller: &Caller, series: &Series) -> bool {
    series.object.as_ref().map_or(caller.scope.is_all(), |key| {
        caller.scope.has(&key.namespace)
    })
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
    block_in_place(|| {
        let history = caller.sources.history.read();
        let from = start_of_last(minutes, now);
        let mut sums: BTreeMap<_, Counts<u64>> = BTreeMap::new();
        for (series, _, counts) in history.points(from, |series| is_visible(&caller, series)) {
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
    /// The newest 8 of this hour that changed the namespaces concerned, newest first. Empty while the store is away.
    pub revisions: Vec<RevisionMark>,
    pub gateway_pods: usize,
    /// Those that count requests, and that the operator reaches.
    pub counted_gateway_pods: usize,
}

#[derive(Serialize, JsonSchema)]
pub struct Minute {
    /// Its start.
    #[schemars(with = "String")]
    pub time: DateTime<Utc>,
    #[serde(flatten)]
    pub figures: Figures,
}

#[derive(Serialize, JsonSchema)]
pub struct RevisionMark {
    pub number: i64,
    #[schemars(with = "String")]
    pub time: DateTime<Utc>,
    /// The revision to roll back to, to undo this one. Null if none is kept.
    pub previous: Option<i64>,
}

pub async fn of_all(Call { caller, .. }: Call<Nothing>) -> ApiResult<TrafficHistory> {
    history(&caller, &caller.scope, |_| true).await
}

pub async fn of_host(call: Call<Nothing>) -> ApiResult<TrafficHistory> {
    let host = Host::parse(&call.subject::<String>("a host")?).map_err(Failure::bad_request)?;
    let caller = &call.caller;
    let routes = caller
        .view
        .served()
        .routes()
        .filter(|(_, route)| route.hosts.contains(&host));
    let closures = caller.view.served().closures();
    let closures = closures.filter(|(_, closure)| {
        closure
            .hosts()
            .is_some_and(|closed| closed.hosts.contains(&host))
    });
    let keys = routes
        .map(|(key, _)| key)
        .chain(closures.map(|(key, _)| key));
    let namespaces: BTreeSet<_> = keys
        .map(|key| &key.namespace)
        .filter(|it| caller.scope.has(it))
        .collect();
    if namespaces.is_empty() {
        return Err(Failure::not_found("host"));
    }
    history(caller, &with_ancestors(caller, namespaces), |series| {
        series.host.as_ref() == Some(&host)
    })
    .await
}

pub async fn of_object(Call { caller, path, .. }: Call<Nothing>) -> ApiResult<TrafficHistory> {
    let key = &objects::find(&caller, &path)?.object.key;
    history(
        &caller,
        &with_ancestors(&caller, [&key.namespace]),
        |series| series.object.as_ref() == Some(key),
    )
    .await
}

/// Whose changes can bear on the routes of `namespaces`, as far as the caller may see.
fn with_ancestors<'a>(caller: &'a Caller, namespaces: impl IntoIterator<Item = &'a Name>) -> Scope {
    let all: BTreeSet<_> = namespaces
        .into_iter()
        .flat_map(|name| caller.view.served().lineage(name))
        .collect();
    Scope::Only(
        all.into_iter()
            .filter(|name| caller.scope.has(name))
            .cloned()
            .collect(),
    )
}

async fn history(
    caller: &Caller,
    concerned: &Scope,
    is_wanted: impl Fn(&Series) -> bool,
) -> ApiResult<TrafficHistory> {
    let from = start_of_last(MINUTES, Utc::now());
    let marks = tokio::time::timeout(STORE_PATIENCE, marks(caller, concerned, from)).await;
    block_in_place(|| {
        let history = caller.sources.history.read();
        let mut total = Counts::<u64>::default();
        let mut minutes = [Counts::<u64>::default(); MINUTES as usize];
        for (_, at, counts) in history.points(from, |series| {
            is_visible(caller, series) && is_wanted(series)
        }) {
            if let Some(minute) = usize::try_from((at - from) / 60)
                .ok()
                .and_then(|place| minutes.get_mut(place))
            {
                *minute += counts;
                total += counts;
            }
        }
        let time = |seconds| DateTime::from_timestamp(seconds, 0).unwrap_or_default();
        let minutes = (from..).step_by(60).zip(&minutes).map(|(at, it)| Minute {
            time: time(at),
            figures: it.into(),
        });
        Ok(Data::from(TrafficHistory {
            total: (&total).into(),
            minutes: minutes.collect(),
            since: time(history.since().max(from)),
            revisions: marks.ok().and_then(Result::ok).unwrap_or_default(),
            gateway_pods: history.gateways.live,
            counted_gateway_pods: history.gateways.counted,
        }))
    })
}

async fn marks(
    caller: &Caller,
    concerned: &Scope,
    from: i64,
) -> Result<Vec<RevisionMark>, Failure> {
    let (newest, _) = caller
        .sources
        .store
        .revisions(concerned, i64::MAX, MARKED_REVISIONS)
        .await?;
    let mut marks = Vec::new();
    for revision in newest
        .into_iter()
        .filter(|revision| revision.created_at.timestamp() >= from)
    {
        let previous = super::revisions::newest_up_to(caller, revision.number - 1).await?;
        marks.push(RevisionMark {
            number: revision.number,
            time: revision.created_at,
            previous,
        });
    }
    Ok(marks)
}
