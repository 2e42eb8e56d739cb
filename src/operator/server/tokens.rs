//! Teams' tokens. An AccessToken says whose a token is, and Kubernetes' RBAC what it may do.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use chrono::Utc;
use futures::StreamExt;
use k8s_openapi::api::authorization::v1::{
    ResourceAttributes, SubjectAccessReview, SubjectAccessReviewSpec,
};
use kube::{Api, Client, runtime::watcher::Config};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::failure::Failure;
use super::keys::{Key, Role};
use crate::api::{AccessToken, AccessTokenSpec, GROUP, Token};
use crate::cluster::{self, Delta};
use crate::model::Name;
use crate::operator::view::Views;

/// How long RBAC's answer is believed.
const REVIEW_LIFETIME: Duration = Duration::from_secs(10);
/// How long the watch may take to bring an object that has just been created.
const WATCH_PATIENCE: Duration = Duration::from_secs(5);
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);
/// So that one namespace cannot keep the operator deleting.
const SWEPT_PER_NAMESPACE: usize = 50;

/// Only a token whose object the watch has seen costs a request to the API server, so guesses
/// cost none.
pub struct Tokens {
    client: Client,
    teams: watch::Sender<HashMap<Name, Team>>,
}

#[derive(Default)]
struct Team {
    /// By the names of their objects.
    tokens: HashMap<String, Arc<Issued>>,
    /// A namespace has one review under way at most.
    turn: Arc<tokio::sync::Mutex<()>>,
}

/// What is kept of an AccessToken. Its spec can be large, so that is fetched when it is needed.
struct Issued {
    namespace: Name,
    name: String,
    /// In seconds since the epoch.
    expires: i64,
    /// A finalizer must not keep a token alive.
    is_deleted: bool,
    review: Mutex<Option<Review>>,
}

#[derive(Clone)]
struct Review {
    at: Instant,
    /// `None` if the user has no right, or the object is gone.
    key: Option<Arc<Key>>,
}

impl Issued {
    fn of(object: &AccessToken) -> Option<Self> {
        let created = object.metadata.creation_timestamp.as_ref()?.0.as_second();
        Some(Self {
            namespace: object.metadata.namespace.as_deref()?.into(),
            name: object.metadata.name.clone()?,
            expires: created + object.spec.expiration_seconds,
            is_deleted: object.metadata.deletion_timestamp.is_some(),
            review: Mutex::default(),
        })
    }

    fn is_valid(&self) -> bool {
        !self.is_deleted && Utc::now().timestamp() < self.expires
    }

    fn fresh_review(&self) -> Option<Review> {
        let review = self.review.lock().clone()?;
        (review.at.elapsed() < REVIEW_LIFETIME).then_some(review)
    }
}

impl Tokens {
    pub fn new(client: Client) -> Arc<Self> {
        Arc::new(Self {
            client,
            teams: watch::Sender::default(),
        })
    }

    /// `None` if the token is unknown or has ended, or its user has lost the right to it.
    pub(super) async fn key(&self, token: &Token) -> Result<Option<Arc<Key>>, Failure> {
        let name = token.object_name();
        let find = |teams: &HashMap<Name, Team>| {
            let team = teams.get(token.namespace())?;
            Some((team.tokens.get(&name)?.clone(), team.turn.clone()))
        };
        let mut teams = self.teams.subscribe();
        let arrival = async { find(&*teams.wait_for(|all| find(all).is_some()).await.ok()?) };
        let Ok(Some((issued, turn))) = tokio::time::timeout(WATCH_PATIENCE, arrival).await else {
            return Ok(None);
        };
        if !issued.is_valid() {
            return Ok(None);
        }
        if let Some(review) = issued.fresh_review() {
            return Ok(review.key);
        }
        let _turn = turn.lock().await;
        if let Some(review) = issued.fresh_review() {
            return Ok(review.key);
        }
        let at = Instant::now();
        let key = self.review(token).await.map_err(|error| {
            tracing::warn!(%error, "cannot review a team's token");
            Failure::unavailable(
                "review_failed",
                "the operator cannot ask Kubernetes what you may do; try again shortly",
            )
        })?;
        *issued.review.lock() = Some(Review {
            at,
            key: key.clone(),
        });
        Ok(key)
    }

    async fn review(&self, token: &Token) -> kube::Result<Option<Arc<Key>>> {
        let namespace = token.namespace();
        let objects = Api::<AccessToken>::namespaced(self.client.clone(), namespace);
        let object = objects.get_opt(&token.object_name()).await?;
        let Some(object) = object.filter(|it| Issued::of(it).is_some_and(|it| it.is_valid()))
        else {
            return Ok(None);
        };
        let (may_read, may_undo) = tokio::try_join!(
            self.may_create("accesstokens", namespace, &object.spec),
            self.may_create("rollbacks", namespace, &object.spec),
        )?;
        let role = if may_undo {
            Role::Operator
        } else {
            Role::Viewer
        };
        Ok(may_read.then(|| Arc::new(Key::of_token(token, object.spec.user, role))))
    }

    async fn may_create(
        &self,
        resource: &str,
        namespace: &str,
        holder: &AccessTokenSpec,
    ) -> kube::Result<bool> {
        let question = SubjectAccessReview {
            spec: SubjectAccessReviewSpec {
                user: Some(holder.user.clone()),
                groups: Some(holder.groups.clone()),
                resource_attributes: Some(ResourceAttributes {
                    verb: Some("create".into()),
                    group: Some(GROUP.into()),
                    resource: Some(resource.into()),
                    namespace: Some(namespace.into()),
                    ..Default::default()
                }),
                ..Default::default()
            },
            ..Default::default()
        };
        let reviews = Api::all(self.client.clone());
        let answer = cluster::bounded(reviews.create(&Default::default(), &question)).await?;
        Ok(answer.status.is_some_and(|status| status.allowed))
    }

    /// Follows the cluster's AccessTokens. The leader also deletes those that have ended.
    pub async fn run(self: Arc<Self>, views: Views) {
        tokio::join!(self.follow(), self.sweep(views));
    }

    async fn follow(&self) {
        let objects = Api::<AccessToken>::all(self.client.clone());
        let deltas = cluster::watch(objects, Config::default(), |object| Issued::of(&object));
        let mut deltas = std::pin::pin!(deltas);
        while let Some(delta) = deltas.next().await {
            self.teams.send_modify(|teams| match delta {
                Delta::Put(issued) => add(teams, issued),
                Delta::Gone(issued) => remove(teams, &issued),
                Delta::All(all) => {
                    teams.clear();
                    all.into_iter().for_each(|issued| add(teams, issued));
                }
                // Each review fetches the object again, so a stale list lets nobody in.
                Delta::Interrupted | Delta::Refused => {}
            });
        }
    }

    async fn sweep(&self, views: Views) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            for issued in self.ended() {
                if !views.borrow().as_ref().is_some_and(|view| view.leading) {
                    break;
                }
                let objects =
                    Api::<AccessToken>::namespaced(self.client.clone(), &issued.namespace);
                // The client counts and reports a failure, and the next sweep tries again.
                let _ = objects.delete(&issued.name, &Default::default()).await;
            }
        }
    }

    fn ended(&self) -> Vec<Arc<Issued>> {
        let mut ended = Vec::new();
        for team in self.teams.borrow().values() {
            let tokens = team.tokens.values();
            let own = tokens.filter(|issued| !issued.is_valid() && !issued.is_deleted);
            ended.extend(own.take(SWEPT_PER_NAMESPACE).cloned());
        }
        ended
    }
}

fn add(teams: &mut HashMap<Name, Team>, issued: Issued) {
    let team = teams.entry(issued.namespace.clone()).or_default();
    team.tokens.insert(issued.name.clone(), Arc::new(issued));
}

fn remove(teams: &mut HashMap<Name, Team>, issued: &Issued) {
    let Some(team) = teams.get_mut(&issued.namespace) else {
        return;
    };
    team.tokens.remove(&issued.name);
    if team.tokens.is_empty() {
        teams.remove(&issued.namespace);
    }
}
