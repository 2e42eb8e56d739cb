//! Remembers the matches that an edit took from an object with `autoRollback`, so that the 404s
//! which it causes count against it.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use http::HeaderMap;

use super::Finished;
use crate::model::{Details, Host, Name, ObjectKey, RequestHead, RequestTarget, Route, Table};

/// With more, the oldest go.
const MAX_MATCHES_IN_A_NAMESPACE: usize = 1000;
/// The operator begins to watch an edit a little after the agent has it.
const MARGIN: Duration = Duration::from_secs(10);

struct FormerMatch {
    object: ObjectKey,
    host: Host,
    route: Arc<Route>,
    until: Instant,
}

#[derive(Default)]
pub struct FormerRoutes {
    table: Arc<Table>,
    by_namespace: HashMap<Name, VecDeque<Arc<FormerMatch>>>,
    by_host: HashMap<Host, Vec<Arc<FormerMatch>>>,
    next_expiry: Option<Instant>,
}

impl FormerRoutes {
    pub fn follow(&mut self, table: &Arc<Table>) {
        let now = Instant::now();
        let mut has_changed = self.next_expiry.is_some_and(|due| due <= now);
        if !Arc::ptr_eq(table, &self.table) {
            let before = std::mem::replace(&mut self.table, table.clone());
            for lost in lost_matches(&before, table, now) {
                let known = self
                    .by_namespace
                    .entry(lost.object.namespace.clone())
                    .or_default();
                if known.len() == MAX_MATCHES_IN_A_NAMESPACE {
                    known.pop_front();
                }
                known.push_back(lost.into());
                has_changed = true;
            }
        }
        if has_changed {
            self.index(now);
        }
    }

    fn index(&mut self, now: Instant) {
        self.by_namespace.retain(|_, known| {
            known.retain(|former| former.until > now);
            !known.is_empty()
        });
        let all = || self.by_namespace.values().flatten();
        self.next_expiry = all().map(|former| former.until).min();
        self.by_host.clear();
        for former in all() {
            self.by_host
                .entry(former.host.clone())
                .or_default()
                .push(former.clone());
        }
    }

    /// The object that would have served a request that no route takes. Its headers and query are
    /// not known, so a match on those finds nothing.
    pub fn object_for(&self, request: &Finished) -> Option<&ObjectKey> {
        if self.by_host.is_empty() {
            return None;
        }
        let target = RequestTarget::parse(&request.path).ok()?;
        let headers = HeaderMap::new();
        let head = RequestHead {
            method: &request.method,
            target: &target,
            details: Details::Sent(&headers),
        };
        let name = request.host.trim_end_matches('.').to_ascii_lowercase();
        // A wildcard never had the requests of a host that has routes of its own.
        let is_unshadowed = |wildcard: &String| {
            request
                .series
                .host
                .as_ref()
                .is_none_or(|host| host.as_str() == wildcard)
        };
        let wildcards = Host::wildcard_over(&name)
            .into_iter()
            .chain([Host::any().to_string()])
            .filter(is_unshadowed);
        let hosts = [name.clone()].into_iter().chain(wildcards);
        let mut candidates = hosts
            .filter_map(|host| self.by_host.get(host.as_str()))
            .flat_map(|all| all.iter().rev());
        Some(
            &candidates
                .find(|former| former.route.matcher.matches(head))?
                .object,
        )
    }
}

fn lost_matches(before: &Table, after: &Table, now: Instant) -> Vec<FormerMatch> {
    let mut lost = Vec::new();
    if !before.has_auto_rollback() {
        return lost;
    }
    for key in before.differences(after) {
        let Some(settings) = before.auto_rollback(key) else {
            continue;
        };
        let [was, is] = [before, after].map(|table| {
            table
                .entries()
                .get(key)
                .map_or(&[][..], |entry| entry.routes())
        });
        for route in was.iter().filter(|route| route.gateway() == before.scope()) {
            let same: Vec<_> = is
                .iter()
                .filter(|it| it.matcher == route.matcher && it.gateway() == route.gateway())
                .collect();
            let hosts = route
                .hosts
                .iter()
                .filter(|host| !same.iter().any(|it| it.hosts.contains(host)));
            lost.extend(hosts.map(|host| FormerMatch {
                object: key.clone(),
                host: host.clone(),
                route: route.clone(),
                until: now + settings.window() + MARGIN,
            }));
        }
    }
    lost
}
