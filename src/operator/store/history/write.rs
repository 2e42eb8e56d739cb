//! Stores versions, and drops those that are past the limits.

use std::collections::{BTreeSet, HashMap};

use chrono::TimeDelta;
use sea_orm::sea_query::{Expr, ExprTrait, Order, Query};

use super::{Authorship, History, NewVersion, VersionEffect};
use crate::operator::store::rows::{in_ascii, word};
use crate::operator::store::session::{Cells, Existing, cells, now};
use crate::operator::store::{Error, LifecycleState, Session, Store};

const VERSIONS_KEPT: usize = 10;
const COMMANDS_KEPT: u64 = 1000;
const DELETED_KEPT_FOR: TimeDelta = TimeDelta::days(30);
/// For each namespace. Its quota bounds the objects that it has, and this those that it has had.
const DELETED_BYTES_KEPT: i64 = 16 << 20;
/// What a row counts as besides its spec.
const ROW_BYTES: usize = 512;
const BATCH_ROWS: usize = 200;
/// With one more spec of the largest size, a statement stays within MySQL's packet of 4 MiB.
const BATCH_BYTES: usize = 1 << 18;
/// No rollback could hold a larger spec. Only other projects' kinds can have one.
const MAX_SPEC_BYTES: usize = 1 << 20;
const MAX_AUTHOR_CHARACTERS: usize = 253;

impl Store {
    /// For objects that are served and have no version yet, as after an upgrade.
    pub async fn begin_versions(
        &self,
        revision: i64,
        versions: &[NewVersion],
    ) -> Result<(), Error> {
        insert_versions(&self.session(), revision, versions).await
    }
}

pub async fn record(
    session: &Session,
    before: Option<&LifecycleState>,
    state: &LifecycleState,
    history: &History,
) -> Result<(), Error> {
    insert_versions(session, state.live, &history.versions).await?;
    drop_old_versions(session, &history.versions).await?;

    let authors = history.authors.iter().map(|(key, authorship)| {
        let mut row = cells! { revision: state.live, object: String::from(key.clone()) };
        row.extend(authorship_cells(authorship));
        row
    });
    session
        .insert(
            "revision_authors",
            authors.collect(),
            Existing::Replace(&["revision", "object"]),
        )
        .await?;

    if let Some(command) = history.command {
        let row = cells! {
            serial: state.serial,
            command: command,
            live: state.live,
            replaced: before.map_or(0, |before| before.live),
            made_revision: before.is_none_or(|before| before.newest < state.live),
            author: state.changed_by.clone(),
            created_at: now(),
        };
        session
            .insert("lifecycle_commands", vec![row], Existing::Keep(&["serial"]))
            .await?;
        let mut newest_first = Query::select();
        newest_first
            .column("serial")
            .from("lifecycle_commands")
            .order_by("serial", Order::Desc);
        let first_dropped = session
            .number(newest_first.offset(COMMANDS_KEPT).limit(1))
            .await?;
        session
            .delete("lifecycle_commands", Expr::col("serial").lte(first_dropped))
            .await?;
    }
    Ok(())
}

/// For a store that has lost its revisions, whose numbers may be given out again.
pub async fn forget_history(session: &Session) -> Result<(), Error> {
    for table in ["object_versions", "revision_authors", "lifecycle_commands"] {
        session.run(Query::delete().from_table(table)).await?;
    }
    Ok(())
}

/// Of the revisions up to `last`, other than the live one.
pub async fn forget_authors(session: &Session, last: i64, live: i64) -> Result<(), Error> {
    let dropped = Expr::col("revision")
        .lte(last)
        .and(Expr::col("revision").ne(live));
    session.delete("revision_authors", dropped).await.map(drop)
}

fn authorship_cells(
    Authorship {
        cause,
        author,
        time,
    }: &Authorship,
) -> Cells {
    // Not every database's encoding has every letter.
    let name = author.as_ref().map(|author| {
        author
            .name
            .escape_default()
            .take(MAX_AUTHOR_CHARACTERS)
            .collect::<String>()
    });
    let tenant = author.as_ref().and_then(|author| author.tenant.as_deref());
    cells! { cause: word(cause), author: name, author_tenant: tenant.map(str::to_owned), edited_at: *time }
}

async fn insert_versions(
    session: &Session,
    revision: i64,
    versions: &[NewVersion],
) -> Result<(), Error> {
    let mut versions = versions.iter().peekable();
    while versions.peek().is_some() {
        let mut rows = Vec::new();
        let mut batch_bytes = 0;
        while rows.len() < BATCH_ROWS
            && batch_bytes < BATCH_BYTES
            && let Some(version) = versions.next()
        {
            let stored = version.spec.as_ref();
            let spec = stored
                .map(|it| in_ascii(&it.spec))
                .filter(|spec| spec.len() <= MAX_SPEC_BYTES);
            let mut hosts = String::from(" ");
            for host in &version.hosts {
                hosts.push_str(host.as_str());
                hosts.push(' ');
            }
            let bytes = ROW_BYTES + hosts.len() + spec.as_ref().map_or(0, String::len);
            batch_bytes += bytes;
            let mut row = cells! {
                object: String::from(version.object.clone()),
                revision: revision,
                namespace: &*version.object.namespace,
                effect: word(&version.effect),
                uid: stored.map_or("", |it| &it.uid),
                generation: stored.map_or(0, |it| it.generation),
                born: stored.map_or(0, |it| it.created),
                spec: spec,
                digest: &*version.digest,
                bytes: i64::try_from(bytes).unwrap_or(i64::MAX),
                has_entry: version.has_entry,
                hosts: hosts,
                created_at: now(),
            };
            row.extend(authorship_cells(&version.authorship));
            rows.push(row);
        }
        session
            .insert(
                "object_versions",
                rows,
                Existing::Keep(&["object", "revision"]),
            )
            .await?;
    }
    Ok(())
}

async fn drop_old_versions(session: &Session, added: &[NewVersion]) -> Result<(), Error> {
    for batch in added.chunks(BATCH_ROWS) {
        let objects = batch
            .iter()
            .map(|version| String::from(version.object.clone()));
        let mut query = Query::select();
        query
            .columns(["object", "revision"])
            .from("object_versions")
            .and_where(Expr::col("object").is_in(objects))
            .order_by("revision", Order::Desc);
        let mut counts: HashMap<String, usize> = HashMap::new();
        for row in session.all(&query).await? {
            let object: String = row.get("object")?;
            let count = counts.entry(object.clone()).or_default();
            *count += 1;
            if *count == VERSIONS_KEPT + 1 {
                let old = Expr::col("revision").lte(row.get::<i64>("revision")?);
                session
                    .delete("object_versions", Expr::col("object").eq(object).and(old))
                    .await?;
            }
        }
    }

    let removed = added
        .iter()
        .filter(|version| version.effect == VersionEffect::Removed);
    for namespace in removed
        .map(|version| &*version.object.namespace)
        .collect::<BTreeSet<_>>()
    {
        drop_deleted_objects(session, namespace).await?;
    }
    Ok(())
}

/// Those that were deleted longest ago go first.
async fn drop_deleted_objects(session: &Session, namespace: &str) -> Result<(), Error> {
    let in_namespace = || Expr::col("namespace").eq(namespace);
    let mut ever_removed = Query::select();
    ever_removed
        .column("object")
        .from("object_versions")
        .and_where(in_namespace())
        .and_where(Expr::col("has_entry").eq(false));
    let mut query = Query::select();
    query
        .columns(["object", "effect", "bytes", "created_at"])
        .from("object_versions")
        .and_where(Expr::col("object").in_subquery(ever_removed))
        .order_by("revision", Order::Desc);

    let mut is_deleted = HashMap::new();
    let mut bytes = 0;
    let mut dropped = Vec::new();
    for row in session.all(&query).await? {
        let object: String = row.get("object")?;
        let is_newest = !is_deleted.contains_key(&object);
        let is_removal = row.get::<String>("effect")? == word(&VersionEffect::Removed);
        if !*is_deleted.entry(object.clone()).or_insert(is_removal) {
            continue;
        }
        bytes += row.get::<i64>("bytes")?;
        let is_old = is_newest
            && row.get::<chrono::DateTime<chrono::Utc>>("created_at")? < now() - DELETED_KEPT_FOR;
        if is_old || bytes > DELETED_BYTES_KEPT {
            dropped.push(object);
        }
    }
    for batch in dropped.chunks(BATCH_ROWS) {
        session
            .delete("object_versions", Expr::col("object").is_in(batch))
            .await?;
    }
    Ok(())
}
