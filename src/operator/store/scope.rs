//! Limits on what a query returns.

use sea_orm::sea_query::{Asterisk, Cond, Expr, ExprTrait, Query, SelectStatement};

use super::session::Row;
use super::{Error, Session};
use crate::model::Name;

/// The namespaces that a caller may see.
#[derive(Clone, Debug)]
pub enum Scope {
    All,
    /// Sorted.
    Only(Vec<Name>),
}

impl Scope {
    pub fn has(&self, namespace: &str) -> bool {
        match self {
            Self::All => true,
            Self::Only(namespaces) => namespaces
                .binary_search_by(|known| (**known).cmp(namespace))
                .is_ok(),
        }
    }

    pub fn is_all(&self) -> bool {
        matches!(self, Self::All)
    }

    /// `column` holds a namespace.
    pub(super) fn covers(&self, column: &'static str) -> Cond {
        match self {
            Self::All => Cond::all(),
            Self::Only(namespaces) => {
                Cond::all().add(Expr::col(column).is_in(namespaces.iter().map(|name| &**name)))
            }
        }
    }
}

/// A part of a list.
#[derive(Clone, Copy, Debug)]
pub struct Window {
    pub offset: u32,
    pub limit: u32,
}

impl Session {
    /// The rows in `window`, and how many there are in all.
    pub(super) async fn page(
        &self,
        query: &SelectStatement,
        window: Window,
    ) -> Result<(Vec<Row>, usize), Error> {
        let count = Query::select()
            .expr(Expr::col(Asterisk).count())
            .from_subquery(query.clone(), "listed")
            .to_owned();
        let total = self.number(&count).await?.try_into().unwrap_or_default();
        Ok((
            self.all(
                query
                    .clone()
                    .offset(window.offset.into())
                    .limit(window.limit.into()),
            )
            .await?,
            total,
        ))
    }
}
