//! Reads versions, their authors and the lifecycle's commands.

use std::collections::{BTreeSet, HashMap};

use chrono::{DateTime, Utc};
use sea_orm::sea_query::{Cond, Expr, ExprTrait, Order, Query, SelectStatement};
use serde::de::DeserializeOwned;

use super::{Authorship, GivenCommand, Version};
use crate::model::{Host, Name, ObjectKey};
use crate::operator::store::session::Row;
use crate::operator::store::{Error, Revision, Scope, Store};
use crate::operator::view::{Author, StoredSpec};

const BATCH: usize = 500;
const AUTHORSHIP: [&str; 4] = ["cause", "author", "author_tenant", "edited_at"];

/// Whose versions to read.
#[derive(Clone, Copy)]
pub enum Versions<'a> {
    OfScope(&'a Scope),
    /// At most some thousands.
    OfObjects(&'a [ObjectKey]),
    /// Of the objects in the scope that have or had the host.
    OnHost(&'a Scope, &'a Host),
}

impl Versions<'_> {
    fn condition(self) -> Cond {
        match self {
            Self::OfScope(scope) => scope.covers("namespace"),
            Self::OfObjects(keys) => {
                Cond::all().add(Expr::col("object").is_in(keys.iter().cloned().map(String::from)))
            }
            Self::OnHost(scope, host) => {
                // A host has neither of LIKE's wildcards.
                let has_host = scope
                    .covers("namespace")
                    .add(Expr::col("hosts").like(format!("% {host} %")));
                let objects = Query::select()
                    .column("object")
                    .from("object_versions")
                    .cond_where(has_host)
                    .to_owned();
                Cond::all().add(Expr::col("object").in_subquery(objects))
            }
        }
    }

    fn newest_first(self) -> SelectStatement {
        Query::select()
            .columns(["object", "revision", "effect", "digest", "created_at"])
            .columns(AUTHORSHIP)
            .from("object_versions")
            .cond_where(self.condition())
            .order_by("revision", Order::Desc)
            .order_by("object", Order::Asc)
            .to_owned()
    }
}

impl Store {
    /// Newest first.
    pub async fn versions(&self, which: Versions<'_>) -> Result<Vec<Version>, Error> {
        self.session()
            .all(&which.newest_first())
            .await?
            .iter()
            .map(version)
            .collect()
    }

    pub async fn newest_versions(
        &self,
        keys: &[ObjectKey],
    ) -> Result<HashMap<ObjectKey, Version>, Error> {
        let mut newest = HashMap::new();
        for batch in keys.chunks(BATCH) {
            for version in self.versions(Versions::OfObjects(batch)).await? {
                newest.entry(version.object.clone()).or_insert(version);
            }
        }
        Ok(newest)
    }

    /// `None` for a removal, and for a spec that was too large to keep.
    pub async fn spec_of(&self, version: &Version) -> Result<Option<StoredSpec>, Error> {
        let mut query = Query::select();
        query
            .columns(["uid", "generation", "born", "spec"])
            .from("object_versions")
            .and_where(Expr::col("object").eq(String::from(version.object.clone())))
            .and_where(Expr::col("revision").eq(version.revision));
        let Some(row) = self.session().first(&query).await? else {
            return Ok(None);
        };
        let Some(spec) = row.get::<Option<String>>("spec")? else {
            return Ok(None);
        };
        Ok(Some(StoredSpec {
            uid: row.get::<String>("uid")?.into(),
            generation: row.get("generation")?,
            created: row.get("born")?,
            spec: spec.into(),
        }))
    }

    pub async fn objects_with_versions(&self) -> Result<BTreeSet<ObjectKey>, Error> {
        self.versioned_objects(Cond::all()).await
    }

    /// Those that have had a version with no entry of its own.
    pub async fn objects_without_entries(
        &self,
        namespaces: &[Name],
    ) -> Result<BTreeSet<ObjectKey>, Error> {
        let mut found = BTreeSet::new();
        for batch in namespaces.chunks(BATCH) {
            let which = Scope::Only(batch.to_vec())
                .covers("namespace")
                .add(Expr::col("has_entry").eq(false))
                .add(Expr::col("digest").ne(""));
            found.extend(self.versioned_objects(which).await?);
        }
        Ok(found)
    }

    async fn versioned_objects(&self, which: Cond) -> Result<BTreeSet<ObjectKey>, Error> {
        let query = Query::select()
            .distinct()
            .column("object")
            .from("object_versions")
            .cond_where(which)
            .to_owned();
        self.session()
            .all(&query)
            .await?
            .iter()
            .map(object)
            .collect()
    }

    /// Who made a revision's changes to these objects, as far as that is known.
    pub async fn authors(
        &self,
        revision: i64,
        keys: &[ObjectKey],
    ) -> Result<HashMap<ObjectKey, Authorship>, Error> {
        let mut query = Query::select();
        query
            .column("object")
            .columns(AUTHORSHIP)
            .from("revision_authors")
            .cond_where(
                Versions::OfObjects(keys)
                    .condition()
                    .add(Expr::col("revision").eq(revision)),
            );
        let rows = self.session().all(&query).await?;
        rows.iter()
            .map(|row| Ok((object(row)?, authorship(row)?)))
            .collect()
    }

    /// Newest first.
    pub async fn commands(&self) -> Result<Vec<GivenCommand>, Error> {
        let mut query = Query::select();
        query
            .columns([
                "command",
                "live",
                "replaced",
                "made_revision",
                "author",
                "created_at",
            ])
            .from("lifecycle_commands")
            .order_by("serial", Order::Desc);
        let read = |row: &Row| {
            Ok(GivenCommand {
                command: row.get("command")?,
                live: row.get("live")?,
                replaced: row.get("replaced")?,
                made_revision: row.get("made_revision")?,
                author: row.get("author")?,
                created_at: row.get("created_at")?,
            })
        };
        self.session().all(&query).await?.iter().map(read).collect()
    }

    /// The revision that was live when `revision` was made. After a hold, that is not the one before it.
    pub async fn live_before(&self, revision: i64) -> Result<i64, Error> {
        let mut query = Query::select();
        query
            .column("replaced")
            .from("lifecycle_commands")
            .and_where(Expr::col("live").eq(revision))
            .and_where(Expr::col("made_revision").eq(true));
        self.session()
            .first(&query)
            .await?
            .map_or(Ok(revision - 1), |row| row.get("replaced"))
    }

    /// The newest revisions that changed these objects' entries, each with the object. An entry
    /// also changes with no edit, as when its Service's port does.
    pub async fn revisions_of(
        &self,
        keys: &[ObjectKey],
        limit: u64,
    ) -> Result<Vec<(Revision, ObjectKey)>, Error> {
        let mut query = Query::select();
        query
            .columns(["number", "created_at", "author", "object"])
            .from("revisions")
            .inner_join("revision_changes", Expr::col("revision").equals("number"))
            .cond_where(Versions::OfObjects(keys).condition())
            .order_by("number", Order::Desc)
            .limit(limit);
        let rows = self.session().all(&query).await?;
        rows.iter()
            .map(|row| Ok((Revision::read(row)?, object(row)?)))
            .collect()
    }
}

fn object(row: &Row) -> Result<ObjectKey, Error> {
    row.get::<String>("object")?
        .try_into()
        .map_err(Error::Corrupt)
}

fn named_variant<T: DeserializeOwned>(row: &Row, column: &str) -> Result<T, Error> {
    serde_json::from_value(row.get::<String>(column)?.into()).map_err(Error::corrupt)
}

fn authorship(row: &Row) -> Result<Authorship, Error> {
    let tenant = row.get::<Option<String>>("author_tenant")?.map(Into::into);
    let author = row.get::<Option<String>>("author")?.map(|name| Author {
        name: name.into(),
        tenant,
    });
    Ok(Authorship {
        cause: named_variant(row, "cause")?,
        author,
        time: row.get::<Option<DateTime<Utc>>>("edited_at")?,
    })
}

fn version(row: &Row) -> Result<Version, Error> {
    Ok(Version {
        object: object(row)?,
        revision: row.get("revision")?,
        effect: named_variant(row, "effect")?,
        authorship: authorship(row)?,
        digest: row.get("digest")?,
        created_at: row.get("created_at")?,
    })
}
