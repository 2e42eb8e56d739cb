//! Notes what each compile has released, and keeps it in the snapshot for the grace.

use std::{collections::HashMap, sync::Arc, time::Duration};

use chrono::{DateTime, SubsecRound, TimeDelta, Utc};
use tokio::time::Instant;

use crate::compiler::validate::Checked;
use crate::compiler::{
    Accepted, Compiled, Memory, Occupants, Retained, Settings, Snapshot, compile,
};
use crate::model::{Entry, Host, Kind, Name, ObjectKey, SecretName, Table};

/// The grace for objects deleted while no operator ran. A restore brings objects back in any order, and slowly.
const GRACE_AFTER_START: Duration = Duration::from_secs(600);

/// What was served before a compile.
pub struct Before<'a> {
    pub memory: &'a Memory,
    /// `None` for the first compile, whose memory is the store's.
    pub table: Option<&'a Table>,
}

/// What `after` no longer serves of `before`. `heirs` has the namespace that an object hands over to, by its UID.
pub fn released(
    before: &Before<'_>,
    after: &Memory,
    heirs: &HashMap<Name, Name>,
    grace: Duration,
) -> Vec<Retained> {
    let grace = if before.table.is_some() {
        grace
    } else {
        grace.max(GRACE_AFTER_START)
    };
    let until = Utc::now().trunc_subsecs(3) + TimeDelta::from_std(grace).unwrap_or_default();
    let stored_table = std::cell::LazyCell::new(|| table_of(before.memory));
    let mut released = Vec::new();
    for (key, last) in before
        .memory
        .iter()
        .filter(|(key, _)| key.kind != Kind::EnvironmentBackend && !key.kind.is_gateway_api())
    {
        let now = after
            .get(key)
            .filter(|now| now.object.uid == last.object.uid);
        let hosts = match now {
            Some(now) if Arc::ptr_eq(&now.object, &last.object) && now.hosts == last.hosts => {
                continue;
            }
            Some(now) if key.kind == Kind::Domain || swaps_hosts(key, last, now, before.memory) => {
                continue;
            }
            Some(now) if matcher(now) == matcher(last) => {
                lacking(&last.hosts, &now.hosts).cloned().collect()
            }
            _ => last.hosts.clone(),
        };
        let heir = if matcher(last).is_some() || key.kind == Kind::Ingress {
            heirs.get(&last.object.uid)
        } else {
            None
        };
        let closed = match (now, heir) {
            // Deleting a policy is how its guard is lifted. One that is missing at the start may be in a restore.
            _ if key.kind == Kind::TrafficPolicy && before.table.is_some() => None,
            (None, None) => before.table.unwrap_or_else(|| &stored_table).closed(key),
            _ => None,
        };
        if !hosts.is_empty() || closed.is_some() || key.kind == Kind::Domain {
            let holder = ObjectKey {
                namespace: heir.unwrap_or(&key.namespace).clone(),
                ..key.clone()
            };
            let last = Accepted {
                object: last.object.clone(),
                hosts,
                cost: None,
            };
            released.push(Retained {
                last,
                holder,
                closed,
                is_awaited: before.table.is_none(),
                until,
            });
        }
    }
    released.sort_by(|a, b| a.holder.cmp(&b.holder));
    released
}

fn lacking<'a>(hosts: &'a [Host], from: &'a [Host]) -> impl Iterator<Item = &'a Host> {
    hosts.iter().filter(|host| !from.contains(host))
}

fn matcher(accepted: &Accepted) -> Option<&crate::model::Matcher> {
    match &accepted.object.checked {
        Ok(Checked::Route(checked)) => Some(&checked.route.matcher),
        _ => None,
    }
}

/// If two namespaces that swap hosts each kept its own, each edit would wait for the other for ever.
fn swaps_hosts(key: &ObjectKey, last: &Accepted, now: &Accepted, before: &Memory) -> bool {
    let others = || {
        before
            .iter()
            .filter(|(other, _)| other.kind != Kind::Domain && other.namespace != key.namespace)
    };
    lacking(&now.hosts, &last.hosts)
        .any(|gained| others().any(|(_, theirs)| theirs.hosts.contains(gained)))
}

/// Near enough to what was served to tell which routes were guarded.
fn table_of(memory: &Memory) -> Arc<Table> {
    let objects = memory
        .iter()
        .map(|(key, last)| (key.clone(), last.object.clone()))
        .collect();
    let settings = Settings {
        trusted_domains: vec!["*".into()],
        ..Settings::default()
    };
    compile(
        &Snapshot {
            objects,
            offline: true,
            ..Snapshot::default()
        },
        memory,
        &settings,
    )
    .table
}

/// Whether `compiled` would be the same had it known of `released`. A retained claim holds only
/// against other namespaces, and the compiler takes in every one that competes for it.
pub fn is_uncontested(released: &[Retained], compiled: &Compiled) -> bool {
    released.iter().all(|it| {
        it.closed.is_none()
            && it.holder.kind != Kind::Domain
            && it.holder == it.last.object.key
            && compiled.work.compiled.iter().eq([&it.holder.namespace])
    })
}

/// Says whether any of `released` is new.
pub fn retain(snapshot: &mut Arc<Snapshot>, mut released: Vec<Retained>) -> bool {
    let known: std::collections::HashSet<_> = snapshot.retained.iter().map(identity).collect();
    released.retain(|new| !known.contains(&identity(new)));
    if released.is_empty() {
        return false;
    }
    let retained = &mut Arc::make_mut(snapshot).retained;
    for handed in released
        .iter()
        .filter(|new| new.holder != new.last.object.key)
    {
        let own = retained
            .iter_mut()
            .filter(|old| old.holder.namespace == handed.last.object.key.namespace);
        own.filter(|old| old.holder.kind != Kind::Domain)
            .for_each(|old| {
                old.last
                    .hosts
                    .retain(|host| !handed.last.hosts.contains(host))
            });
    }
    retained.extend(released);
    true
}

fn identity(retained: &Retained) -> (&Name, i64, &[Host]) {
    (
        &retained.last.object.uid,
        retained.last.object.generation,
        &retained.last.hosts,
    )
}

/// Ends the retention of what has been claimed again.
pub fn trim(snapshot: &mut Arc<Snapshot>, compiled: &Compiled) {
    if !snapshot.retained.is_empty() {
        let occupants = Occupants::of(&compiled.table, &snapshot.retained);
        Arc::make_mut(snapshot)
            .retained
            .retain_mut(|retained| occupants.trim(retained));
    }
}

/// Says whether any retention had expired.
pub fn expire(snapshot: &mut Arc<Snapshot>) -> bool {
    let now = Utc::now();
    let is_due = first_end(snapshot).is_some_and(|end| end <= now);
    if is_due {
        Arc::make_mut(snapshot)
            .retained
            .retain(|retained| retained.until > now);
    }
    is_due
}

pub fn next_expiry(snapshot: &Snapshot) -> Option<Instant> {
    Some(
        Instant::now()
            + (first_end(snapshot)? - Utc::now())
                .to_std()
                .unwrap_or_default(),
    )
}

fn first_end(snapshot: &Snapshot) -> Option<DateTime<Utc>> {
    snapshot
        .retained
        .iter()
        .map(|retained| retained.until)
        .min()
}

/// The certificates with which deleted routes still answer.
pub fn secrets(snapshot: &Snapshot) -> impl Iterator<Item = SecretName> {
    snapshot.retained.iter().flat_map(|retained| {
        let routes = retained.closed.iter().flat_map(Entry::routes);
        routes.filter_map(|route| {
            Some((
                retained.holder.namespace.clone(),
                route.certificate.clone()?,
            ))
        })
    })
}
