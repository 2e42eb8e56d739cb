//! Each object's versions with their authors, and the commands that were given to the whole gateway.

use std::time::Duration;

use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::objects;
use super::operation::{ApiResult, Call, Data, Nothing};
use crate::model::ObjectKey;
use crate::offline::report::changed_values;
use crate::operator::server::{caller::Caller, failure::Failure};
use crate::operator::store::{self, Authorship, Cause, Version, VersionEffect, Versions};
use crate::operator::view::Author;

/// Pages that show traffic need no store for that, and are most wanted when something is down.
const STORE_PATIENCE: Duration = Duration::from_secs(2);

/// Gives up soon on a database that hangs.
pub async fn promptly<T>(reading: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let late = || store::Error::Unavailable("it is slow to respond".into());
    tokio::time::timeout(STORE_PATIENCE, reading)
        .await
        .map_err(|_| late())?
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct InNamespace {
    /// Only what concerns this namespace.
    pub namespace: Option<String>,
}

/// Who made a change, and when. It may have gone live much later.
#[derive(Default, Serialize, JsonSchema)]
pub struct Authored {
    pub cause: Cause,
    /// The field manager of an edit, or whoever rolled back or resumed. Null if it is not known, as for a deletion, or the caller may not know.
    pub author: Option<String>,
    #[schemars(with = "Option<String>")]
    pub edited_at: Option<DateTime<Utc>>,
}

impl Authored {
    pub fn of(authorship: &Authorship, caller: &Caller) -> Self {
        Self {
            cause: authorship.cause,
            author: authorship
                .author
                .as_ref()
                .and_then(|author| author_name(caller, author)),
            edited_at: authorship.time,
        }
    }
}

pub fn author_name(caller: &Caller, author: &Author) -> Option<String> {
    let is_visible = author
        .tenant
        .as_ref()
        .map_or(caller.scope.is_all(), |tenant| caller.scope.has(tenant));
    is_visible.then(|| author.name.to_string())
}

/// The object that the path names, if it exists, is served or has a history.
pub async fn known_object(caller: &Caller, path: &[String]) -> Result<ObjectKey, Failure> {
    let key = objects::key_in(caller, path)?;
    let is_present = caller.view.observed.contains_key(&key)
        || caller.view.served().entries().contains_key(&key);
    if is_present || !promptly(versions_of(caller, &key)).await?.is_empty() {
        Ok(key)
    } else {
        Err(Failure::not_found("object"))
    }
}

async fn versions_of(caller: &Caller, key: &ObjectKey) -> Result<Vec<Version>, Failure> {
    Ok(caller
        .sources
        .store
        .versions(Versions::OfObjects(std::slice::from_ref(key)))
        .await?)
}

async fn spec_of(caller: &Caller, version: &Version) -> Result<Option<Value>, Failure> {
    let stored = caller.sources.store.spec_of(version).await?;
    Ok(stored.and_then(|stored| serde_json::from_str(&stored.spec).ok()))
}

/// The spec that the live revision goes by. `None` if the object is not served, or that spec is not kept.
pub async fn served_spec(caller: &Caller, key: &ObjectKey) -> Result<Option<Value>, Failure> {
    if !caller.view.awaits_draft(key) {
        return Ok(caller
            .view
            .in_force(key)
            .and_then(|object| serde_json::from_str(&object.spec).ok()));
    }
    let versions = versions_of(caller, key).await?;
    match served_among(&versions, caller) {
        Some(version) => spec_of(caller, version).await,
        None => Ok(None),
    }
}

fn served_among<'a>(newest_first: &'a [Version], caller: &Caller) -> Option<&'a Version> {
    let state = caller.sources.lifecycle.state();
    let live = newest_first
        .iter()
        .find(|version| version.revision <= state.live);
    live.filter(|_| !state.unpublished)
}

#[derive(Serialize, JsonSchema)]
pub struct ObjectVersion {
    /// The revision with which it went live.
    pub revision: i64,
    #[schemars(with = "String")]
    pub created_at: DateTime<Utc>,
    pub change: VersionEffect,
    /// The live revision has this version.
    pub live: bool,
    #[serde(flatten)]
    pub authored: Authored,
    /// How its spec differs from the version before, such as "internalPort: 80 → 8080". Values that may be secret are left out.
    pub values: Vec<String>,
}

pub async fn versions(
    Call {
        caller,
        path,
        window,
        ..
    }: Call<Nothing>,
) -> ApiResult<Vec<ObjectVersion>> {
    let key = known_object(&caller, &path).await?;
    let stored = versions_of(&caller, &key).await?;
    let served = served_among(&stored, &caller).map(|version| version.revision);
    let mut versions = Vec::new();
    let mut earlier = None;
    for version in stored.iter().rev() {
        let spec = spec_of(&caller, version).await?;
        let values = earlier
            .as_ref()
            .zip(spec.as_ref())
            .map(|(was, is)| changed_values(was, is));
        versions.push(ObjectVersion {
            revision: version.revision,
            created_at: version.created_at,
            change: version.effect,
            live: served == Some(version.revision),
            authored: Authored::of(&version.authorship, &caller),
            values: values.unwrap_or_default(),
        });
        earlier = spec.or(earlier);
    }
    Ok(Data::cut(versions.into_iter().rev(), window, |version| {
        version
    }))
}

#[derive(Serialize, JsonSchema)]
pub struct GivenCommand {
    /// publish, unpublish, rollback or resume.
    pub command: String,
    /// The revision that it left live.
    pub live: i64,
    /// The one that was live until then.
    pub replaced: i64,
    /// The key that gave it. Null for a key that is limited to a tenant.
    pub author: Option<String>,
    #[schemars(with = "String")]
    pub created_at: DateTime<Utc>,
}

pub async fn commands(Call { caller, window, .. }: Call<Nothing>) -> ApiResult<Vec<GivenCommand>> {
    let stored = caller.sources.store.commands().await?;
    Ok(Data::cut(stored.into_iter(), window, |given| {
        GivenCommand {
            command: given.command,
            live: given.live,
            replaced: given.replaced,
            author: given.author.filter(|_| caller.scope.is_all()),
            created_at: given.created_at,
        }
    }))
}
