//! Reads and changes the state of the lifecycle. Each change is a compare-and-set on one row, so any replica may make one.

use sea_orm::sea_query::{Expr, ExprTrait, Order, Query};

use super::history::{self, History};
use super::revisions::Effect;
use super::rows::{in_ascii, text, word};
use super::session::{Existing, cells, now};
use super::{Error, LifecycleState, Session, Store};
use crate::model::{ObjectKey, Table};

const BATCH_ENTRIES: usize = 500;
/// With one more entry of the largest size, a statement stays within MySQL's old default packet of 4 MiB.
const BATCH_BYTES: usize = 1 << 18;

#[derive(Clone, Debug)]
pub struct StoredLifecycle {
    pub state: LifecycleState,
    /// The newest revision that is stored.
    pub head: Option<i64>,
    pub has_live: bool,
}

pub struct Transition<'a> {
    /// The transition happens only if this is still the stored state.
    pub from: Option<&'a StoredLifecycle>,
    pub to: &'a LifecycleState,
    /// A table to store as the revision `to.live`, and how it differs from the head.
    pub revision: Option<(&'a Table, &'a [(ObjectKey, Effect)])>,
    /// How many of the newest revisions to keep, at least 1. The live one is kept too.
    pub limit: u32,
    pub history: &'a History,
}

impl Store {
    pub async fn lifecycle(&self) -> Result<Option<StoredLifecycle>, Error> {
        let highest = || {
            Query::select()
                .expr(Expr::col("number").max())
                .from("revisions")
                .to_owned()
        };
        let query = (Query::select().columns([
            "serial",
            "live",
            "newest",
            "held",
            "unpublished",
            "changed_by",
        ]))
        .expr_as(highest(), "head")
        .expr_as(
            highest()
                .and_where(Expr::col("number").equals("live"))
                .to_owned(),
            "found",
        )
        .from("lifecycle")
        .to_owned();
        let Some(row) = self.session().first(&query).await? else {
            return Ok(None);
        };
        let state = LifecycleState {
            serial: row.get("serial")?,
            live: row.get("live")?,
            newest: row.get("newest")?,
            held: row.get("held")?,
            unpublished: row.get("unpublished")?,
            changed_by: row.get("changed_by")?,
        };
        Ok(Some(StoredLifecycle {
            state,
            head: row.get("head")?,
            has_live: row.get::<Option<i64>>("found")?.is_some(),
        }))
    }

    /// `false` if someone else's change came first.
    pub async fn advance(&self, transition: Transition<'_>) -> Result<bool, Error> {
        let Transition {
            from,
            to,
            revision,
            limit,
            history,
        } = transition;
        let row = cells! {
            id: 1, serial: to.serial, live: to.live, newest: to.newest, held: to.held, unpublished: to.unpublished,
            changed_by: to.changed_by.clone(),
        };
        let transaction = self.begin().await?;
        let won = match from {
            Some(from) => {
                let unchanged = Expr::col("serial").eq(from.state.serial);
                let values = row
                    .into_iter()
                    .map(|(column, value)| (column, value.into()));
                let update = Query::update()
                    .table("lifecycle")
                    .values(values)
                    .and_where(unchanged)
                    .to_owned();
                transaction.run(&update).await? == 1
            }
            None => match transaction
                .insert("lifecycle", vec![row], Existing::Fail)
                .await
            {
                Err(Error::Duplicate(_)) => false,
                inserted => inserted.map(|()| true)?,
            },
        };
        if !won {
            return Ok(false);
        }
        if let Some((table, changes)) = revision {
            if from.and_then(|from| from.head).is_none() {
                for remains in ["revisions", "revision_entries"] {
                    transaction
                        .run(&Query::delete().from_table(remains).to_owned())
                        .await?;
                }
                history::forget_history(&transaction).await?;
            }
            append(&transaction, to, table, changes).await?;
        }
        history::record(&transaction, from.map(|from| &from.state), to, history).await?;
        prune(&transaction, to.live, limit).await?;
        transaction.commit().await.map(|()| true)
    }
}

async fn append(
    session: &Session,
    state: &LifecycleState,
    table: &Table,
    changes: &[(ObjectKey, Effect)],
) -> Result<(), Error> {
    let number = state.live;
    let objects = i64::try_from(table.entries().len()).unwrap_or_default();
    let revision = cells! { number: number, objects: objects, author: state.changed_by.clone(), created_at: now() };
    session
        .insert("revisions", vec![revision], Existing::Fail)
        .await?;
    let mut changes = changes.iter().peekable();
    while changes.peek().is_some() {
        let mut ended = Vec::new();
        let mut entries = Vec::new();
        let mut listed = Vec::new();
        let mut bytes = 0;
        while listed.len() < BATCH_ENTRIES
            && bytes < BATCH_BYTES
            && let Some((key, effect)) = changes.next()
        {
            let object = String::from(key.clone());
            listed
                .push(cells! { revision: number, object: &*object, namespace: &*key.namespace, effect: word(effect) });
            if let Some(entry) = table.entries().get(key).map(|entry| in_ascii(&text(entry))) {
                bytes += entry.len();
                entries.push(cells! { object: &*object, first_revision: number, entry: entry });
            }
            if *effect != Effect::Added {
                ended.push(object);
            }
        }
        if !ended.is_empty() {
            let open = Expr::col("object")
                .is_in(ended)
                .and(Expr::col("end_revision").is_null());
            let end = Query::update()
                .table("revision_entries")
                .value("end_revision", number)
                .and_where(open)
                .to_owned();
            session.run(&end).await?;
        }
        session
            .insert("revision_entries", entries, Existing::Fail)
            .await?;
        session
            .insert("revision_changes", listed, Existing::Fail)
            .await?;
    }
    Ok(())
}

async fn prune(session: &Session, live: i64, limit: u32) -> Result<(), Error> {
    let newest_first = Query::select()
        .column("number")
        .from("revisions")
        .order_by("number", Order::Desc)
        .to_owned();
    let first_dropped = session
        .number(newest_first.clone().offset(limit.into()).limit(1))
        .await?;
    let dropped = Expr::col("number")
        .lte(first_dropped)
        .and(Expr::col("number").ne(live));
    if first_dropped > 0 && session.delete("revisions", dropped).await? > 0 {
        history::forget_authors(session, first_dropped, live).await?;
        let has_it = Expr::col("number")
            .gte(Expr::col("first_revision"))
            .and(Expr::col("number").lt(Expr::col("end_revision")));
        let in_use = Expr::exists(
            Query::select()
                .column("number")
                .from("revisions")
                .and_where(has_it)
                .to_owned(),
        );
        session
            .delete(
                "revision_entries",
                Expr::col("end_revision").is_not_null().and(in_use.not()),
            )
            .await?;
    }
    Ok(())
}
