//! Publish, unpublish, rollback and resume. Any replica may carry one out.

use super::draft::{self, Finding};
use super::{Lifecycle, PublishMode};
use crate::store::{self, LifecycleState, StoredLifecycle};
use crate::view::View;

/// A command that loses a race is judged again, and then most often found stale.
const ATTEMPTS: usize = 4;

#[derive(Clone, Debug)]
pub enum Command {
    Publish {
        /// The checksum of the draft that the caller has seen.
        draft: Option<String>,
        /// Also if the draft is not ready.
        force: bool,
    },
    Unpublish,
    Rollback(i64),
    Resume,
}

/// The state that a command's caller has seen.
#[derive(Clone, Copy, Debug)]
pub struct Expected {
    pub revision: i64,
    /// It also changes with an unpublish, a hold or a resume that leaves the same revision live.
    pub serial: Option<i64>,
}

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("someone has held, resumed, published or unpublished meanwhile; look at the state, then try again")]
    StaleState,
    #[error("revision {live} is live, not {expected}; look at what has changed, then try again")]
    StaleRevision { expected: i64, live: i64 },
    #[error("the draft has changed since it was previewed; look at it again")]
    StaleDraft,
    #[error("the draft would break routes that work now; mend them, or force the publish")]
    NotReady(Vec<Finding>),
    #[error("the live revision already has every change")]
    NothingToPublish,
    #[error("the gateway is unpublished; publish or roll back first")]
    Unpublished,
    #[error("there is no revision {0}; it was never made, or is past the revision limit")]
    NoSuchRevision(i64),
    #[error("the store does not have the live revision yet; the leader puts it there within seconds")]
    Inconsistent,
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
    pub async fn execute(
        &self,
        command: &Command,
        Expected { revision: expected, serial }: Expected,
        author: &str,
        view: &View,
    ) -> Result<LifecycleState, Refusal> {
        for _ in 0..ATTEMPTS {
            let stored = self.expect(expected).await?;
            if serial.is_some_and(|serial| serial != stored.state.serial) {
                return Err(Refusal::StaleState);
            }
            match self.attempt(command, &stored, author, view).await {
                Ok(Some(state)) => {
                    tracing::info!(?command, author, was = expected, live = state.live, "the lifecycle was changed");
                    return Ok(state);
                }
                Err(failure @ Refusal::Store(_)) => return Err(failure),
                Err(refusal) if self.state().serial == stored.state.serial => return Err(refusal),
                _ => {}
            }
        }
        Err(Refusal::StaleRevision { expected, live: self.state().live })
    }

    /// What the store says, if its live revision is `expected`.
    pub(super) async fn expect(&self, expected: i64) -> Result<StoredLifecycle, Refusal> {
        let known = self.state().serial;
        let stored = self.refresh().await?.filter(|stored| stored.has_live && stored.state.serial >= known);
        match stored.ok_or(Refusal::Inconsistent)? {
            stored if stored.state.live == expected => Ok(stored),
            stored => Err(Refusal::StaleRevision { expected, live: stored.state.live }),
        }
    }

    async fn attempt(
        &self,
        command: &Command,
        stored: &StoredLifecycle,
        author: &str,
        view: &View,
    ) -> Result<Option<LifecycleState>, Refusal> {
        let (now, cluster) = (&stored.state, &view.compiled.table);
        let next =
            |held, unpublished| LifecycleState { held, unpublished, changed_by: Some(author.into()), ..now.clone() };
        let from = Some(stored);
        Ok(match command {
            Command::Publish { draft, force } => {
                if draft.as_ref().is_some_and(|seen| *seen != draft::checksum(cluster)) {
                    return Err(Refusal::StaleDraft);
                }
                if !self.has_draft(view) {
                    return Err(Refusal::NothingToPublish);
                }
                let blockers = draft::blockers(view);
                if !blockers.is_empty() && !force {
                    return Err(Refusal::NotReady(blockers));
                }
                self.make_live(stored, next(now.held, false), cluster).await?
            }
            Command::Unpublish => self.commit(from, next(now.held, true), None, None).await?,
            Command::Rollback(number) => {
                let table = self.load(*number).await?.ok_or(Refusal::NoSuchRevision(*number))?;
                self.commit(from, LifecycleState { live: *number, ..next(true, false) }, Some(&table), None).await?
            }
            Command::Resume if now.unpublished => return Err(Refusal::Unpublished),
            Command::Resume if !now.held => Some(now.clone()),
            Command::Resume if self.policy.mode == PublishMode::Auto => {
                self.make_live(stored, next(false, false), cluster).await?
            }
            Command::Resume => {
                let table = self.load(now.live).await?.ok_or(Refusal::Inconsistent)?;
                self.commit(from, next(false, false), Some(&table), None).await?
            }
        })
    }

    /// Whether a publish would do anything.
    pub fn has_draft(&self, view: &View) -> bool {
        let known = self.known.borrow().clone();
        known.state.unpublished || known.table.is_some_and(|live| live.entries() != view.compiled.table.entries())
    }
}
