//! The tasks that the operator opens and closes.

use std::collections::HashMap;

use chrono::TimeDelta;
use sea_orm::sea_query::{Expr, ExprTrait, Query};
use uuid::Uuid;

use crate::model::ObjectKey;
use crate::operator::store::ids::derived;
use crate::operator::store::session::{Existing, cells, now};
use crate::operator::store::{Error, Store, tenant_id};

const BATCH: usize = 200;
const KEEP_CLOSED: TimeDelta = TimeDelta::days(30);

/// An object that needs a person.
#[derive(Hash)]
pub struct Need<'a> {
    pub object: &'a ObjectKey,
    pub reason: &'a str,
    pub message: &'a str,
}

impl Need<'_> {
    /// One task serves an object for as long as its name lasts, so assignees stay when it is opened again.
    fn id(&self) -> Uuid {
        derived(&["task", &String::from(self.object.clone())])
    }

    fn description(&self) -> String {
        format!("{}: {}", self.reason, self.message)
            .replace('\0', "\u{fffd}")
            .chars()
            .take(5000)
            .collect()
    }

    /// For a database whose encoding lacks some of its letters.
    fn description_in_ascii(&self) -> String {
        self.description()
            .replace(|letter: char| !letter.is_ascii(), "?")
    }
}

impl Store {
    pub async fn count_needs(&self) -> Result<usize, Error> {
        let count = Query::select()
            .expr(Expr::col("id").count())
            .from("tasks")
            .and_where(is_needed())
            .and_where(Expr::col("status").ne("done"))
            .to_owned();
        Ok(self
            .session()
            .number(&count)
            .await?
            .try_into()
            .unwrap_or_default())
    }

    /// Opens a task for each of `needs` that has none, and closes the others.
    pub async fn follow_needs(&self, needs: &[Need<'_>]) -> Result<(), Error> {
        let query = Query::select()
            .columns(["id", "description", "status"])
            .from("tasks")
            .and_where(is_needed())
            .to_owned();
        let rows = self.session().all(&query).await?.into_iter();
        // Each with its description. One that is marked as done has none, and is opened again.
        let mut open: HashMap<Uuid, Option<String>> = HashMap::new();
        for row in rows {
            let is_open = row.get::<String>("status")? != "done";
            open.insert(row.id("id")?, is_open.then_some(row.get("description")?));
        }
        let mut new = Vec::new();
        let mut reworded = Vec::new();
        for need in needs {
            match open.remove(&need.id()).flatten() {
                None => new.push(need),
                Some(description) if description != need.description() => reworded.push(need),
                Some(_) => {}
            }
        }
        for batch in new.chunks(BATCH) {
            self.open_tasks(batch, &["description", "updated_at", "status", "needed"])
                .await?;
        }
        for batch in reworded.chunks(BATCH) {
            self.open_tasks(batch, &["description", "updated_at"])
                .await?;
        }
        for fixed in open.into_keys().collect::<Vec<_>>().chunks(BATCH) {
            self.close_tasks(fixed).await?;
        }
        Ok(())
    }

    /// Of a task that exists, only `renewed` changes: the rest belongs to users.
    async fn open_tasks(
        &self,
        needs: &[&Need<'_>],
        renewed: &'static [&'static str],
    ) -> Result<(), Error> {
        match self.write_tasks(needs, renewed, Need::description).await {
            Err(Error::Rejected(_)) => {
                self.write_tasks(needs, renewed, Need::description_in_ascii)
                    .await
            }
            written => written,
        }
    }

    async fn write_tasks<'n>(
        &self,
        needs: &[&Need<'n>],
        renewed: &'static [&'static str],
        describe: fn(&Need<'n>) -> String,
    ) -> Result<(), Error> {
        let now = now();
        let projects = needs.iter().map(|need| &*need.object.namespace);
        let projects = projects.map(
            |name| cells! { id: tenant_id(name), name: name, created_at: now, updated_at: now },
        );
        let tasks = needs.iter().map(|need| {
            cells! {
                id: need.id(), project_id: tenant_id(&need.object.namespace),
                title: format!("Mend {}", need.object).chars().take(300).collect::<String>(),
                description: describe(need), status: "todo", priority: "high",
                object: String::from(need.object.clone()), needed: true, created_at: now, updated_at: now,
            }
        });
        let projects = projects.collect();
        let tasks = tasks.collect();
        let transaction = self.begin().await?;
        transaction
            .insert("projects", projects, Existing::Keep(&["id"]))
            .await?;
        transaction
            .insert("tasks", tasks, Existing::Update(renewed))
            .await?;
        transaction.commit().await
    }

    async fn close_tasks(&self, ids: &[Uuid]) -> Result<(), Error> {
        let close = (Query::update()
            .table("tasks")
            .value("status", "done")
            .value("needed", false))
        .value("updated_at", now())
        .and_where(Expr::col("id").is_in(ids.iter().copied()))
        .to_owned();
        let long_closed = (Expr::col("object").is_not_null().and(is_needed().not()))
            .and(Expr::col("status").eq("done"))
            .and(Expr::col("updated_at").lt(now() - KEEP_CLOSED));
        let transaction = self.begin().await?;
        transaction.run(&close).await?;
        transaction.delete("tasks", long_closed).await?;
        transaction.commit().await
    }
}

fn is_needed() -> Expr {
    Expr::col("needed").eq(true)
}
