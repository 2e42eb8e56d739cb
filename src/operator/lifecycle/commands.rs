//! Publish, unpublish, rollback and resume. Any replica may carry one out.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Serialize;

use super::draft::{self, Draft, Finding};
use super::sync::Origin;
use super::{Lifecycle, PublishMode};
use crate::model::{ObjectKey, Table};
use crate::offline::report::DroppedGuard;
use crate::operator::store::{self, LifecycleState, Scope, StoredLifecycle};
use crate::operator::view::View;

/// A command that loses a race is checked again, and then most often found stale.
const ATTEMPTS: usize = 4;

#[derive(Clone, Debug)]
pub enum Command {
    Publish {
        /// The checksum of the draft that the caller has seen.
        draft: Option<String>,
    },
    Unpublish,
    Rollback(i64),
    Resume,
}

impl Command {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Publish { .. } => "publish",
            Self::Unpublish => "unpublish",
            Self::Rollback(_) => "rollback",
            Self::Resume => "resume",
        }
    }

    /// Whether giving it again would leave `state` as it is.
    pub fn has_led_to(&self, state: &LifecycleState) -> bool {
        match self {
            Self::Publish { .. } => false,
            Self::Unpublish => state.unpublished,
            Self::Rollback(number) => state.live == *number && state.held && !state.unpublished,
            Self::Resume => !state.held && !state.unpublished,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Order {
    pub command: Command,
    pub expected: Expected,
    /// Carry it out despite any [`Objections`].
    pub force: bool,
}

/// The state that a command's caller has seen.
#[derive(Clone, Copy, Debug)]
pub struct Expected {
    pub revision: i64,
    /// It also changes with an unpublish, a hold or a resume that leaves the same revision live.
    pub serial: Option<i64>,
}

/// What a command does only if it is forced.
#[derive(Debug, Default, Serialize, JsonSchema)]
pub struct Objections {
    /// The guards that are dropped from requests which are still served. At most 200.
    pub dropped_guards: Vec<Finding>,
    /// For a publish or a resume of the whole gateway, the routes that work now and would answer 503. At most 200.
    pub blockers: Vec<Finding>,
}

impl Objections {
    pub fn is_empty(&self) -> bool {
        self.dropped_guards.is_empty() && self.blockers.is_empty()
    }
}

/// What a command has done, or would do.
pub struct Outcome {
    pub state: LifecycleState,
    pub objections: Objections,
}

pub struct DryRun {
    /// With the state as it stays.
    pub outcome: Outcome,
    /// What the proxies would be given.
    pub table: Arc<Table>,
}

/// What a command is to write.
struct Plan {
    next: LifecycleState,
    write: Write,
    dropped: Vec<DroppedGuard>,
    objections: Objections,
}

enum Write {
    Nothing,
    /// The state alone. The table is that of its live revision, if that can be had.
    State(Option<Arc<Table>>),
    /// The state, with this table as a new revision unless it is the newest.
    Revision(Arc<Table>),
}

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error(
        "someone has held, resumed, published or unpublished meanwhile; look at the state, then try again"
    )]
    StaleState,
    #[error("revision {live} is live, not {expected}; look at what has changed, then try again")]
    StaleRevision { expected: i64, live: i64 },
    #[error("the draft has changed since it was previewed; look at it again")]
    StaleDraft,
    #[error("the draft would break routes that work now; fix them, or force the command")]
    NotReady(Objections),
    #[error(
        "this would drop a guard from requests that are still served; keep the guard, or force the command"
    )]
    DropsGuards(Objections),
    #[error("the live revision already has every change")]
    NothingToPublish,
    #[error("the gateway is unpublished; publish or roll back first")]
    Unpublished,
    #[error("there is no revision {0}; it was never made, or is past the revision limit")]
    NoSuchRevision(i64),
    #[error(
        "the store does not have the live revision yet; the leader puts it there within seconds"
    )]
    Inconsistent,
    #[error(
        "{object} has no version from revision {revision}; its history begins at revision {oldest}"
    )]
    VersionNotKept {
        object: ObjectKey,
        revision: i64,
        oldest: i64,
    },
    #[error("{0}")]
    NothingToUndo(String),
    #[error(
        "the earlier specs are refused today, so nothing would change; edit the objects instead"
    )]
    RefusedToday(Vec<Finding>),
    #[error(
        "these specs take over 1 MB, which is all that one namespace's rollbacks can hold; roll back fewer objects, or edit them"
    )]
    TooLarge,
    #[error("this operator has not caught up with the namespace's other rollbacks; try again")]
    Contended,
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error("{0:#}")]
    Other(anyhow::Error),
}

impl From<anyhow::Error> for Refusal {
    fn from(error: anyhow::Error) -> Self {
        error.downcast().map_or_else(Self::Other, Self::Store)
    }
}

impl From<kube::Error> for Refusal {
    fn from(error: kube::Error) -> Self {
        Self::Other(error.into())
    }
}

impl Lifecycle {
    /// `author` is the name of the caller's key.
    pub async fn execute(&self, order: &Order, author: &str) -> Result<Outcome, Refusal> {
        for _ in 0..ATTEMPTS {
            let stored = self.expect_state(order.expected).await?;
            match self.attempt(order, &stored, author).await {
                Ok(Some(outcome)) => return Ok(outcome),
                Err(failure @ Refusal::Store(_)) => return Err(failure),
                Err(refusal) if self.state().serial == stored.state.serial => return Err(refusal),
                _ => {}
            }
        }
        Err(match self.state().live {
            live if live == order.expected.revision => Refusal::StaleState,
            live => Refusal::StaleRevision {
                expected: order.expected.revision,
                live,
            },
        })
    }

    /// It is refused as the command itself is, but for its objections, which it returns.
    pub async fn dry_run(&self, order: &Order) -> Result<DryRun, Refusal> {
        let stored = self.expect_state(order.expected).await?;
        let view = self.view()?;
        let Plan {
            next,
            write,
            objections,
            ..
        } = self.plan(&order.command, &stored.state, &view).await?;
        let table = match write {
            Write::State(Some(table)) | Write::Revision(table) if !next.unpublished => {
                view.as_held(&table)
            }
            _ => view.served().clone(),
        };
        Ok(DryRun {
            outcome: Outcome {
                state: stored.state,
                objections,
            },
            table,
        })
    }

    async fn expect_state(&self, expected: Expected) -> Result<StoredLifecycle, Refusal> {
        let stored = self.expect(expected.revision).await?;
        if expected
            .serial
            .is_some_and(|serial| serial != stored.state.serial)
        {
            return Err(Refusal::StaleState);
        }
        Ok(stored)
    }

    /// What the store says, if its live revision is `expected`.
    pub(super) async fn expect(&self, expected: i64) -> Result<StoredLifecycle, Refusal> {
        let known = self.state().serial;
        let stored = self
            .refresh()
            .await?
            .filter(|stored| stored.has_live && stored.state.serial >= known);
        match stored.ok_or(Refusal::Inconsistent)? {
            stored if stored.state.live == expected => Ok(stored),
            stored => Err(Refusal::StaleRevision {
                expected,
                live: stored.state.live,
            }),
        }
    }

    pub(super) fn view(&self) -> Result<Arc<View>, Refusal> {
        self.views.borrow().clone().ok_or(Refusal::Inconsistent)
    }

    /// `None` if something changed while it was being checked. The write is refused unless the store's state is still
    /// `stored`, so the tables that were compared are the ones that are swapped.
    async fn attempt(
        &self,
        order: &Order,
        stored: &StoredLifecycle,
        author: &str,
    ) -> Result<Option<Outcome>, Refusal> {
        let Order { command, force, .. } = order;
        let view = self.view()?;
        let Plan {
            mut next,
            write,
            dropped,
            objections,
        } = self.plan(command, &stored.state, &view).await?;
        if !force && !dropped.is_empty() {
            return Err(Refusal::DropsGuards(objections));
        }
        if !force && !objections.is_empty() {
            return Err(Refusal::NotReady(objections));
        }
        // While changes go live at once, the cluster's table is one of the two, and the store knows nothing of it.
        let follows_cluster = !self.keeps_back(&stored.state) || !self.keeps_back(&next);
        let was_checked =
            !force && !matches!(command, Command::Unpublish) && !matches!(write, Write::Nothing);
        if was_checked && follows_cluster && self.view()?.compiled.table != view.compiled.table {
            return Ok(None);
        }
        next.changed_by = Some(author.into());
        let origin = Origin {
            view: &view,
            command: Some(command.name()),
        };
        let written = match write {
            Write::Nothing => Some(stored.state.clone()),
            Write::State(table) => {
                self.commit(Some(stored), next, table.as_ref(), None, origin)
                    .await?
            }
            Write::Revision(table) => self.make_live(stored, next, &table, origin).await?,
        };
        let Some(state) = written else {
            return Ok(None);
        };
        let was = stored.state.live;
        let dropped_guards = dropped.len();
        tracing::info!(
            ?command,
            author,
            was,
            live = state.live,
            dropped_guards,
            "the lifecycle was changed"
        );
        let action = format!("Forced {} to revision {}", command.name(), state.live);
        self.announce(&action, &dropped, &view).await;
        Ok(Some(Outcome { state, objections }))
    }

    async fn plan(
        &self,
        command: &Command,
        now: &LifecycleState,
        view: &Arc<View>,
    ) -> Result<Plan, Refusal> {
        let cluster = &view.compiled.table;
        let mut next = LifecycleState {
            unpublished: false,
            ..now.clone()
        };
        let mut blockers = Vec::new();
        let mut dropped = Vec::new();
        let write = match command {
            Command::Publish { draft } => {
                if draft
                    .as_ref()
                    .is_some_and(|seen| *seen != draft::checksum(cluster))
                {
                    return Err(Refusal::StaleDraft);
                }
                if !self.has_draft(view) {
                    return Err(Refusal::NothingToPublish);
                }
                blockers = draft::blockers(view);
                dropped = self.dropped_by(command, cluster, view).await?;
                Write::Revision(cluster.clone())
            }
            Command::Unpublish => {
                next.unpublished = true;
                // The next publish is compared with it, also if the store is lost meanwhile.
                Write::State(self.load(now.live).await.unwrap_or_default())
            }
            Command::Rollback(number) => {
                let table = self
                    .load(*number)
                    .await?
                    .ok_or(Refusal::NoSuchRevision(*number))?;
                next.live = *number;
                next.held = true;
                dropped = self.dropped_by(command, &table, view).await?;
                Write::State(Some(table))
            }
            Command::Resume if now.unpublished => return Err(Refusal::Unpublished),
            Command::Resume if !now.held => Write::Nothing,
            Command::Resume if self.policy.mode == PublishMode::Auto => {
                next.held = false;
                blockers = draft::blockers(view);
                dropped = self.dropped_by(command, cluster, view).await?;
                Write::Revision(cluster.clone())
            }
            Command::Resume => {
                next.held = false;
                Write::State(Some(
                    self.load(now.live).await?.ok_or(Refusal::Inconsistent)?,
                ))
            }
        };
        let objections = Objections {
            dropped_guards: Finding::of_guards(&dropped, &Scope::All),
            blockers,
        };
        Ok(Plan {
            next,
            write,
            dropped,
            objections,
        })
    }

    pub async fn draft(&self, view: &Arc<View>, scope: &Scope) -> Result<Draft, Refusal> {
        let mut dropped = Vec::new();
        if self.has_draft(view) {
            let publish = Command::Publish { draft: None };
            dropped = self
                .dropped_by(&publish, &view.compiled.table, view)
                .await?;
        }
        Ok(Draft::of(
            view,
            &self.base_of_draft(view),
            scope,
            Finding::of_guards(&dropped, scope),
        ))
    }

    /// What the draft is compared with. That is the live revision as it was published: what is served
    /// of it already lacks a host that the draft gives to another namespace.
    pub fn base_of_draft(&self, view: &View) -> Arc<Table> {
        let known = self.known.borrow();
        match &known.table {
            Some(live) if !known.state.unpublished => Arc::new(Table::new(
                view.compiled.table.gateway.clone(),
                live.entries().clone(),
            )),
            _ => view.served().clone(),
        }
    }

    /// Whether a publish would do anything.
    pub fn has_draft(&self, view: &View) -> bool {
        let known = self.known.borrow().clone();
        known.state.unpublished
            || known
                .table
                .is_some_and(|live| live.entries() != view.compiled.table.entries())
    }
}
