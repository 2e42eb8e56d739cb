//! Reads revisions.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use sea_orm::sea_query::{Expr, ExprTrait, Order, Query, SelectStatement};
use serde::{Deserialize, Serialize};

use super::session::Row;
use super::{Error, Scope, Store, Window};
use crate::model::{Entry, ObjectKey, Table};

const PAGE: u64 = 500;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Effect {
    Added,
    Changed,
    Removed,
}

impl Effect {
    /// What turns `old` into `new`.
    pub fn between(old: &Table, new: &Table) -> Vec<(ObjectKey, Self)> {
        let effect = |key| match (
            old.entries().contains_key(key),
            new.entries().contains_key(key),
        ) {
            (true, true) => Self::Changed,
            (true, false) => Self::Removed,
            (false, _) => Self::Added,
        };
        old.differences(new)
            .into_iter()
            .map(|key| (key.clone(), effect(key)))
            .collect()
    }
}

#[derive(Debug)]
pub struct Revision {
    pub number: i64,
    pub created_at: DateTime<Utc>,
    pub author: Option<String>,
}

impl Revision {
    pub(super) fn read(row: &Row) -> Result<Self, Error> {
        Ok(Self {
            number: row.get("number")?,
            created_at: row.get("created_at")?,
            author: row.get("author")?,
        })
    }
}

impl Store {
    /// Newest first, up to `newest`. A limited scope has only the revisions that changed something in it.
    pub async fn revisions(
        &self,
        scope: &Scope,
        newest: i64,
        window: Window,
    ) -> Result<(Vec<Revision>, usize), Error> {
        let changed = changes(scope)
            .column("revision")
            .and_where(Expr::col("revision").equals("number"))
            .to_owned();
        let query = (Query::select()
            .columns(["number", "created_at", "author"])
            .from("revisions"))
        .and_where(Expr::col("number").lte(newest))
        .and_where_option((!scope.is_all()).then(|| Expr::exists(changed)))
        .order_by("number", Order::Desc)
        .to_owned();
        let (rows, total) = self.session().page(&query, window).await?;
        let revisions = rows.iter().map(Revision::read);
        Ok((revisions.collect::<Result<_, Error>>()?, total))
    }

    /// Those of `numbers` that are within the revision limit.
    pub async fn kept_revisions(&self, numbers: Vec<i64>) -> Result<Vec<i64>, Error> {
        let mut query = Query::select();
        query
            .column("number")
            .from("revisions")
            .and_where(Expr::col("number").is_in(numbers));
        self.session()
            .all(&query)
            .await?
            .iter()
            .map(|row| row.get("number"))
            .collect()
    }

    /// The objects by which a revision differs from the one before it.
    pub async fn revision_changes(
        &self,
        scope: &Scope,
        number: i64,
        window: Window,
    ) -> Result<(Vec<(ObjectKey, Effect)>, usize), Error> {
        let query = (changes(scope).columns(["object", "effect"]))
            .and_where(Expr::col("revision").eq(number))
            .order_by("object", Order::Asc)
            .to_owned();
        let (rows, total) = self.session().page(&query, window).await?;
        let changes = rows.iter().map(|row| {
            let effect = serde_json::from_value(row.get::<String>("effect")?.into())
                .map_err(Error::corrupt)?;
            Ok((
                row.get::<String>("object")?
                    .try_into()
                    .map_err(Error::Corrupt)?,
                effect,
            ))
        });
        Ok((changes.collect::<Result<_, Error>>()?, total))
    }

    /// A revision's table, with the gateway settings of `like`. What the two have in common is in memory once.
    pub async fn revision_table(&self, number: i64, like: &Table) -> Result<Option<Table>, Error> {
        let end = || Expr::col("end_revision");
        let in_revision = Expr::col("first_revision")
            .lte(number)
            .and(end().is_null().or(end().gt(number)));
        let mut entries = BTreeMap::new();
        self.entries(in_revision, |key, text| {
            let entry: Entry = serde_json::from_str(&text).map_err(Error::corrupt)?;
            let shared = like
                .entries()
                .get_key_value(&key)
                .filter(|(_, known)| **known == entry);
            entries
                .extend([shared.map_or((key, entry), |(key, entry)| (key.clone(), entry.clone()))]);
            Ok(())
        })
        .await?;
        // Read last, as the revision may be pruned at any time.
        let size = Query::select()
            .column("objects")
            .from("revisions")
            .and_where(Expr::col("number").eq(number))
            .take();
        match self
            .session()
            .first(&size)
            .await?
            .map(|row| row.get::<i64>("objects"))
            .transpose()?
        {
            None => Ok(None),
            Some(size) if usize::try_from(size) == Ok(entries.len()) => {
                Ok(Some(Table::new(like.gateway.clone(), entries)))
            }
            Some(size) => Err(Error::corrupt(format!(
                "revision {number} has {} of its {size} entries",
                entries.len()
            ))),
        }
    }

    /// What turns the newest stored revision into `table`.
    pub async fn changes_since_head(
        &self,
        table: &Table,
    ) -> Result<Vec<(ObjectKey, Effect)>, Error> {
        let mut changes: BTreeMap<_, _> = table
            .entries()
            .keys()
            .map(|key| (key.clone(), Effect::Added))
            .collect();
        self.entries(Expr::col("end_revision").is_null(), |key, text| {
            match table.entries().get(&key) {
                Some(entry)
                    if serde_json::from_str(&text).is_ok_and(|old: Entry| old == *entry) =>
                {
                    changes.remove(&key)
                }
                Some(_) => changes.insert(key, Effect::Changed),
                None => changes.insert(key, Effect::Removed),
            };
            Ok(())
        })
        .await?;
        Ok(changes.into_iter().collect())
    }

    async fn entries(
        &self,
        which: Expr,
        mut each: impl FnMut(ObjectKey, String) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut after = String::new();
        loop {
            let page = (Query::select()
                .columns(["object", "entry"])
                .from("revision_entries"))
            .and_where(which.clone().and(Expr::col("object").gt(&*after)))
            .order_by("object", Order::Asc)
            .limit(PAGE)
            .to_owned();
            let rows = self.session().all(&page).await?;
            for row in &rows {
                after = row.get("object")?;
                each(
                    after.clone().try_into().map_err(Error::Corrupt)?,
                    row.get("entry")?,
                )?;
            }
            if (rows.len() as u64) < PAGE {
                return Ok(());
            }
        }
    }
}

fn changes(scope: &Scope) -> SelectStatement {
    Query::select()
        .from("revision_changes")
        .cond_where(scope.covers("namespace"))
        .to_owned()
}
