//! Revisions, holds and rollbacks.
//!
//! The store says what is to be live, and every replica turns that into its loop's directive. Each also remembers it,
//! and the leader notes a hold in the cluster, so a hold outlasts the store: see [`sync`] and [`config_maps`].

mod audit;
pub mod auto;
mod commands;
mod config_maps;
mod draft;
mod guards;
mod sync;
mod undo;
mod versions;

pub use audit::{Audit, Cleanup};
pub use commands::{Command, Expected, Objections, Order, Refusal};
pub use draft::{Draft, Finding};
pub use undo::{Selection, Undo, UndoOrder, UndoPlan};

use std::{sync::Arc, time::Duration};

use k8s_openapi::api::core::v1::ConfigMap;
use kube::Api;
use tokio::sync::watch;

use crate::model::Engine;
use crate::model::Table;
use crate::operator::store::{Error, LifecycleState, Store, StoredLifecycle};
use crate::operator::view::{Directive, Views};

/// How long a new leader waits for the store before it goes by what the cluster shows.
const STORE_PATIENCE: Duration = Duration::from_secs(2);

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize, schemars::JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum PublishMode {
    /// Each change goes live at once
    Auto,
    /// Changes gather in a draft until it is published
    Manual,
}

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub mode: PublishMode,
    pub revision_limit: u32,
}

#[derive(Clone, Default)]
struct Known {
    state: LifecycleState,
    /// The live revision, while changes are kept back.
    table: Option<Arc<Table>>,
}

pub struct Lifecycle {
    pub policy: Policy,
    store: Store,
    config_maps: Api<ConfigMap>,
    engines: Vec<Engine>,
    views: Views,
    known: watch::Sender<Known>,
    directives: watch::Sender<Directive>,
    turns: undo::Turns,
}

impl Lifecycle {
    /// Returns once it knows what is to be live.
    pub async fn open(
        policy: Policy,
        store: Store,
        config_maps: Api<ConfigMap>,
        engines: Vec<Engine>,
        views: Views,
    ) -> Arc<Self> {
        let (known, directives) = Default::default();
        let lifecycle = Self {
            policy,
            store,
            config_maps,
            engines,
            views,
            known,
            directives,
            turns: Default::default(),
        };
        while let Err(error) = lifecycle.learn().await {
            tracing::warn!("waiting to learn whether publishing is held: {error:#}");
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        Arc::new(lifecycle)
    }

    pub fn directives(&self) -> watch::Receiver<Directive> {
        self.directives.subscribe()
    }

    /// The last state that this replica has seen.
    pub fn state(&self) -> LifecycleState {
        self.known.borrow().state.clone()
    }

    /// Brings the directive up to date. A new leader calls this before it publishes.
    pub async fn catch_up(&self) {
        if !matches!(
            tokio::time::timeout(STORE_PATIENCE, self.refresh()).await,
            Ok(Ok(Some(_)))
        ) && let Err(error) = self.adopt_note().await
        {
            tracing::warn!(%error, "cannot learn whether publishing is held, so this leader goes by what it last heard");
        }
    }

    /// Whether changes in the cluster are kept back.
    pub fn keeps_back(&self, state: &LifecycleState) -> bool {
        state.held || state.unpublished || self.policy.mode == PublishMode::Manual
    }

    async fn learn(&self) -> anyhow::Result<()> {
        self.refresh().await?;
        self.adopt_note().await?;
        if self.state().serial == 0 && self.policy.mode == PublishMode::Manual {
            // No record anywhere: a new installation, or one whose routes must not vanish with its database.
            self.adopt_published(LifecycleState {
                serial: 1,
                ..LifecycleState::default()
            })
            .await?;
        }
        Ok(())
    }

    /// Takes on what the store says, unless that is older than what is known. Returns what it says.
    pub async fn refresh(&self) -> anyhow::Result<Option<StoredLifecycle>> {
        let stored = self.store.lifecycle().await?;
        let news = stored
            .as_ref()
            .map(|stored| stored.state.clone())
            .filter(|new| new.serial > self.state().serial);
        match news {
            Some(state) if self.keeps_back(&state) => match self.load(state.live).await {
                Ok(Some(table)) => self.adopt(state, Some(table)),
                Ok(None) | Err(Error::Corrupt(_)) => {
                    tracing::warn!(
                        revision = state.live,
                        "the live revision is lost; holding what is published"
                    );
                    self.adopt_published(LifecycleState {
                        serial: state.serial + 1,
                        ..state
                    })
                    .await?;
                }
                Err(error) => return Err(error.into()),
            },
            Some(state) => self.adopt(state, None),
            None => {}
        }
        Ok(stored)
    }

    /// A revision's table.
    pub async fn load(&self, number: i64) -> Result<Option<Arc<Table>>, Error> {
        let like = self
            .views
            .borrow()
            .as_ref()
            .map(|view| view.compiled.table.clone())
            .unwrap_or_default();
        Ok(self
            .store
            .revision_table(number, &like)
            .await?
            .map(Arc::new))
    }

    fn adopt(&self, state: LifecycleState, table: Option<Arc<Table>>) {
        self.known.send_if_modified(|known| {
            if state.serial <= known.state.serial {
                return false;
            }
            let table = if self.keeps_back(&state) { table } else { None };
            let directive = match &table {
                _ if state.unpublished => Directive::Unpublished,
                Some(table) => Directive::Hold(table.clone()),
                None => Directive::Follow,
            };
            // Each new directive costs a compile.
            if !matches!(
                (&*self.directives.borrow(), &directive),
                (Directive::Follow, Directive::Follow)
            ) {
                self.directives.send_replace(directive);
            }
            *known = Known { state, table };
            true
        });
    }
}
