//! The changes that are marked on plots of requests.

use std::{cmp::Reverse, collections::BTreeSet};

use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use serde::Serialize;

use super::objects::Named;
use crate::model::{Host, ObjectKey};
use crate::operator::server::{caller::Caller, failure::Failure};
use crate::operator::store::{Version, VersionEffect, Versions, Window};

const MAX_MARKS: u32 = 8;
/// A host may have thousands of routes. The versions of all are found by the host, and this limits the rest.
const MAX_OBJECTS: usize = 2000;

#[derive(Serialize, JsonSchema)]
pub struct RevisionMark {
    pub number: i64,
    #[schemars(with = "String")]
    pub time: DateTime<Utc>,
    /// The revision that was live until then. Null if it is not kept.
    pub previous: Option<i64>,
    /// The publish, unpublish, rollback or resume of the whole gateway that it stands for.
    pub command: Option<String>,
    /// For a host's or an object's requests, the object that it changed.
    pub object: Option<Named>,
}

impl RevisionMark {
    fn new(number: i64, time: DateTime<Utc>, object: Option<&ObjectKey>) -> Self {
        Self {
            number,
            time,
            previous: None,
            command: None,
            object: object.map(Named::from),
        }
    }
}

/// Whose requests are plotted.
pub enum Subject {
    All,
    Object(ObjectKey),
    Host(Host),
}

impl Subject {
    /// The visible objects that serve its requests now.
    pub fn served_by(&self, caller: &Caller) -> Vec<ObjectKey> {
        let host = match self {
            Self::All => return Vec::new(),
            Self::Object(key) => return vec![key.clone()],
            Self::Host(host) => host,
        };
        let table = caller.view.served();
        let routes = table.routes().filter(|(_, route)| {
            let mut listeners = route
                .placement
                .iter()
                .flat_map(|placement| &placement.listeners);
            route.hosts.contains(host)
                || (route.hosts.is_empty() && listeners.any(|listener| listener.hostname == *host))
        });
        let closures = table.closures().filter(|(_, closure)| {
            closure
                .hosts()
                .is_some_and(|closed| closed.hosts.contains(host))
        });
        let keys = routes
            .map(|(key, _)| key)
            .chain(closures.map(|(key, _)| key));
        keys.filter(|key| caller.scope.has(&key.namespace))
            .cloned()
            .collect()
    }
}

/// Of the visible objects that have or had the host, newest first.
pub async fn versions_on(caller: &Caller, host: &Host) -> Result<Vec<Version>, Failure> {
    Ok(caller
        .sources
        .store
        .versions(Versions::OnHost(&caller.scope, host))
        .await?)
}

/// The newest since `from`, newest first.
pub async fn marks(
    caller: &Caller,
    subject: &Subject,
    from: DateTime<Utc>,
) -> Result<Vec<RevisionMark>, Failure> {
    let store = &caller.sources.store;
    let mut marks = changes(caller, subject).await?;
    marks.sort_by_key(|mark| Reverse(mark.number));
    marks.dedup_by_key(|mark| mark.number);
    marks.truncate(MAX_MARKS as usize);
    let commands = store.commands().await?;
    for mark in &mut marks {
        let maker = commands
            .iter()
            .find(|given| given.made_revision && given.live == mark.number);
        mark.previous = Some(maker.map_or(mark.number - 1, |given| given.replaced));
    }

    for given in commands.into_iter().take(MAX_MARKS as usize) {
        let made = marks
            .iter_mut()
            .find(|mark| given.made_revision && mark.number == given.live);
        match made {
            Some(mark) => mark.command = Some(given.command),
            None => marks.push(RevisionMark {
                previous: Some(given.replaced),
                command: Some(given.command),
                ..RevisionMark::new(given.live, given.created_at, None)
            }),
        }
    }
    marks.retain(|mark| mark.time >= from);
    marks.sort_by_key(|mark| Reverse(mark.time));
    let kept = store
        .kept_revisions(marks.iter().filter_map(|mark| mark.previous).collect())
        .await?;
    for mark in &mut marks {
        mark.previous = mark.previous.filter(|previous| kept.contains(previous));
    }
    Ok(marks)
}

/// An edit of an object comes before other changes of the same revision.
async fn changes(caller: &Caller, subject: &Subject) -> Result<Vec<RevisionMark>, Failure> {
    let store = &caller.sources.store;
    let mut versions = match subject {
        Subject::All => {
            let (newest, _) = store
                .revisions(
                    &caller.scope,
                    i64::MAX,
                    Window {
                        offset: 0,
                        limit: MAX_MARKS,
                    },
                )
                .await?;
            return Ok(newest
                .iter()
                .map(|it| RevisionMark::new(it.number, it.created_at, None))
                .collect());
        }
        Subject::Object(_) => Vec::new(),
        Subject::Host(host) => versions_on(caller, host).await?,
    };

    let mut keys = BTreeSet::new();
    for key in subject.served_by(caller).into_iter().take(MAX_OBJECTS) {
        keys.extend(caller.view.served().dependencies(&key));
        keys.insert(key);
    }
    let keys = Vec::from_iter(
        keys.into_iter()
            .filter(|key| caller.scope.has(&key.namespace))
            .take(MAX_OBJECTS),
    );
    versions.extend(store.versions(Versions::OfObjects(&keys)).await?);
    let edits = versions
        .iter()
        .filter(|version| version.effect != VersionEffect::Found);
    let mut marks = Vec::from_iter(
        edits.map(|it| RevisionMark::new(it.revision, it.created_at, Some(&it.object))),
    );
    for (revision, key) in store.revisions_of(&keys, MAX_MARKS.into()).await? {
        marks.push(RevisionMark::new(
            revision.number,
            revision.created_at,
            Some(&key),
        ));
    }
    Ok(marks)
}
