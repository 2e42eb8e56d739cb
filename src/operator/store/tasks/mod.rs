//! Projects, tasks, labels and assignments. What lies outside a scope does not exist for it.

mod items;
mod opened;

pub use items::{Assignment, Item, Label, Project, Task};
pub use opened::Need;

use sea_orm::Value;
use sea_orm::sea_query::{Cond, Expr, ExprTrait, Order, Query, SelectStatement};
use uuid::Uuid;

use super::session::{Cells, Existing, cells, now};
use super::write::unreferenced;
use super::{Error, Scope, Session, Store, Window};
use items::Stored;

/// Columns to set.
#[derive(Default)]
pub struct Fields(Cells);

impl Fields {
    /// `None` leaves the column as it is, or at its default.
    pub fn with(mut self, column: &'static str, value: Option<impl Into<Value>>) -> Self {
        self.0.extend(value.map(|value| (column, value.into())));
        self
    }
}

#[derive(Default)]
pub struct Filter<'a> {
    /// The project, or for an assignment the task.
    pub parent: Option<Uuid>,
    /// Matches any of these statuses. Empty matches all.
    pub statuses: &'a [&'a str],
}

impl Store {
    pub async fn list<T: Item>(
        &self,
        scope: &Scope,
        filter: Filter<'_>,
        window: Window,
    ) -> Result<(Vec<T>, usize), Error> {
        let parent = T::PARENTS
            .first()
            .zip(filter.parent)
            .map(|((column, _), id)| Expr::col(*column).eq(id));
        let status = Expr::col("status").is_in(filter.statuses.iter().copied());
        let query = (select::<T>(scope).and_where_option(parent))
            .and_where_option((!filter.statuses.is_empty()).then_some(status))
            .order_by_columns(T::ORDER.iter().map(|column| (*column, Order::Asc)))
            .to_owned();
        let (rows, total) = self.session().page(&query, window).await?;
        Ok((
            rows.iter()
                .map(|row| T::read(Stored(row)))
                .collect::<Result<_, _>>()?,
            total,
        ))
    }

    pub async fn get<T: Item>(&self, scope: &Scope, id: Uuid) -> Result<Option<T>, Error> {
        get(&self.session(), scope, id).await
    }

    /// `None` if the new item would lie outside the scope.
    pub async fn create<T: Item>(
        &self,
        scope: &Scope,
        id: Uuid,
        fields: Fields,
    ) -> Result<Option<T>, Error> {
        let mut row = fields.0;
        let now = now();
        row.extend(cells! { id: id, created_at: now, updated_at: now });
        row.retain(|(column, _)| T::COLUMNS.contains(column));
        let transaction = self.begin().await?;
        transaction
            .insert(T::TABLE, vec![row], Existing::Fail)
            .await?;
        let Some(created) = get(&transaction, scope, id).await? else {
            return Ok(None);
        };
        transaction.commit().await.map(|()| Some(created))
    }

    pub async fn update<T: Item>(
        &self,
        scope: &Scope,
        id: Uuid,
        fields: Fields,
    ) -> Result<Option<T>, Error> {
        let values = fields
            .0
            .into_iter()
            .chain(cells! { updated_at: now() })
            .map(|(column, value)| (column, value.into()));
        let update = Query::update()
            .table(T::TABLE)
            .values(values)
            .cond_where(one::<T>(scope, id))
            .to_owned();
        let transaction = self.begin().await?;
        transaction.run(&update).await?;
        let updated = get(&transaction, scope, id).await?;
        transaction.commit().await.map(|()| updated)
    }

    /// Takes along all that it holds. A project is left alone while its namespace has objects, whose rows refer to it.
    pub async fn delete<T: Item>(&self, scope: &Scope, id: Uuid) -> Result<bool, Error> {
        let is_free = T::PARENTS
            .is_empty()
            .then(|| unreferenced(T::TABLE, "objects", "tenant_id"));
        Ok(self
            .session()
            .delete(T::TABLE, one::<T>(scope, id).add_option(is_free))
            .await?
            > 0)
    }
}

async fn get<T: Item>(session: &Session, scope: &Scope, id: Uuid) -> Result<Option<T>, Error> {
    let query = select::<T>(scope)
        .and_where(Expr::col("id").eq(id))
        .to_owned();
    session
        .first(&query)
        .await?
        .map(|row| T::read(Stored(&row)))
        .transpose()
}

fn select<T: Item>(scope: &Scope) -> SelectStatement {
    Query::select()
        .columns(T::COLUMNS.iter().copied())
        .from(T::TABLE)
        .cond_where(within(scope, T::PARENTS))
        .to_owned()
}

fn one<T: Item>(scope: &Scope, id: Uuid) -> Cond {
    within(scope, T::PARENTS).add(Expr::col("id").eq(id))
}

fn within(scope: &Scope, parents: &[(&'static str, &'static str)]) -> Cond {
    match parents.split_first() {
        Some((&(column, table), above)) if !scope.is_all() => {
            let visible = Query::select()
                .column("id")
                .from(table)
                .cond_where(within(scope, above))
                .to_owned();
            Cond::all().add(Expr::col(column).in_subquery(visible))
        }
        _ => scope.covers("name"),
    }
}
