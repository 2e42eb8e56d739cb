//! Who is asking, and what they may do. The API and the dashboard both go through this.

use std::sync::Arc;

use axum::http::StatusCode;
use tokio::sync::Semaphore;

use super::failure::Failure;
use super::keys::{Key, Keys, KeysWatch, Role};
use super::masking::masked;
use super::tokens::Tokens;
use super::turns::Turns;
use crate::api::Token;
use crate::cluster::discovery;
use crate::cluster::traffic::SharedHistory;
use crate::model::{Kind, Name, Table};
use crate::operator::lifecycle::Lifecycle;
use crate::operator::store::{Scope, Store};
use crate::operator::view::{View, Views};

/// The data that responses are built from.
#[derive(Clone)]
pub struct Sources {
    pub client: kube::Client,
    pub store: Store,
    pub lifecycle: Arc<Lifecycle>,
    pub views: Views,
    pub keys: KeysWatch,
    /// `None` if teams cannot sign in by their rights in Kubernetes.
    pub tokens: Option<Arc<Tokens>>,
    pub history: SharedHistory,
    pub directory: discovery::Shared,
    pub public_https_port: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    EditTasks,
    /// Rolls back or resumes a namespace, which must be in the caller's scope.
    Undo,
    /// `Publish` and `Admin` reach the whole gateway, so no key that is limited to a tenant has them.
    Publish,
    Admin,
}

#[derive(Clone)]
pub struct Caller {
    pub sources: Arc<Sources>,
    pub key: Arc<Key>,
    pub view: Arc<View>,
    pub scope: Arc<Scope>,
}

impl Sources {
    pub fn keys(&self) -> Result<Keys, Failure> {
        let off = "the API is off; put a key in the Secret that --api-keys-secret names";
        match self.keys.borrow().clone().ok_or_else(starting)? {
            keys if keys.is_empty() && self.tokens.is_none() => {
                Err(Failure::new(StatusCode::NOT_FOUND, "api_disabled", off))
            }
            keys => Ok(keys),
        }
    }

    /// The key that is presented, or the one that a team's token stands for.
    pub async fn find_key(&self, presented: &[u8]) -> Result<Option<Arc<Key>>, Failure> {
        match self.keys()?.find(presented) {
            Some(key) => Ok(Some(key)),
            None => {
                self.key_of_token(str::from_utf8(presented).unwrap_or_default())
                    .await
            }
        }
    }

    pub async fn key_of_token(&self, presented: &str) -> Result<Option<Arc<Key>>, Failure> {
        match (&self.tokens, Token::parse(presented)) {
            (Some(tokens), Some(token)) => tokens.key(&token).await,
            _ => Ok(None),
        }
    }

    pub fn caller(self: &Arc<Self>, key: Arc<Key>) -> Result<Caller, Failure> {
        let view = self.views.borrow().clone().ok_or_else(starting)?;
        let scope = match &key.tenant {
            None => Scope::All,
            Some(namespace) if key.token.is_some() => Scope::Only(vec![namespace.clone()]),
            Some(root) => Scope::Only(subtree(&view, root)),
        };
        Ok(Caller {
            sources: self.clone(),
            key,
            view,
            scope: scope.into(),
        })
    }
}

fn starting() -> Failure {
    Failure::unavailable(
        "not_ready",
        "the operator is still reading the cluster; try again shortly",
    )
}

fn subtree(view: &View, root: &Name) -> Vec<Name> {
    let is_below = |name: &&Name| {
        view.compiled
            .tenants
            .lineage(name)
            .any(|above| above == root)
    };
    let tenants = view
        .snapshot
        .of_kind(Kind::Tenant)
        .map(|tenant| &tenant.key.name);
    let mut names: Vec<_> = tenants.filter(is_below).chain([root]).cloned().collect();
    names.sort();
    names
}

impl Caller {
    pub fn require(&self, access: Access) -> Result<(), Failure> {
        match (access, self.key.role) {
            (Access::EditTasks | Access::Undo, Role::Viewer) if self.key.token.is_some() => {
                Err(Failure::forbidden(
                    "operator_required",
                    "you may not create rollbacks.pointsman.dev in this namespace; ask for that right",
                ))
            }
            (Access::Admin, Role::Viewer | Role::Operator) => {
                Err(Failure::forbidden("admin_required", "Admin role required"))
            }
            (Access::EditTasks | Access::Undo | Access::Publish, Role::Viewer) => Err(
                Failure::forbidden("operator_required", "Operator role required"),
            ),
            (Access::Publish | Access::Admin, _) if !self.scope.is_all() => Err(
                Failure::forbidden("tenant_limited", "API key is limited to a tenant"),
            ),
            _ => Ok(()),
        }
    }

    pub fn may(&self, access: Access) -> bool {
        self.require(access).is_ok()
    }

    /// The caller's scope, or one namespace of it.
    pub fn only(&self, namespace: Option<&str>) -> Result<Arc<Scope>, Failure> {
        match namespace {
            None => Ok(self.scope.clone()),
            Some(name) if self.scope.has(name) => Ok(Scope::Only(vec![name.into()]).into()),
            Some(_) => Err(Failure::not_found("namespace")),
        }
    }

    /// `table`, with nothing to show where other tenants' Upstreams lead.
    pub fn masked(&self, table: &Arc<Table>) -> Arc<Table> {
        if self.scope.is_all() {
            return table.clone();
        }
        Arc::new(masked(table, &self.scope))
    }

    /// Runs work on whole tables off the runtime's threads, and one at a time: readers must not starve routing of
    /// processor or memory.
    pub async fn heavy<T, F>(
        &self,
        work: impl FnOnce(Self) -> F + Send + 'static,
    ) -> Result<T, Failure>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, Failure>>,
    {
        static TURN: Semaphore = Semaphore::const_new(1);
        static OWN_TURNS: Turns = Turns::new();
        let own_turn = OWN_TURNS.take(self.key.tenant.as_ref()).await;
        let turn = TURN.acquire().await;
        let caller = self.clone();
        let runtime = tokio::runtime::Handle::current();
        let working = tokio::task::spawn_blocking(move || {
            let _turns = (own_turn, turn);
            runtime.block_on(work(caller))
        });
        working.await.map_err(Failure::internal)?
    }
}
