//! The ACME issuer. The operator orders the certificates and keeps them in Secrets. Agents load those, and answer
//! HTTP-01 challenges from the account's thumbprint in the table.

mod account;
mod authority;
mod binding;
mod directory;
mod failure;
mod hosts;
mod issued;
mod order;
mod queue;
mod renewal;
mod self_check;
mod term;
mod transport;

pub use authority::{Authority, AuthorityOptions};
pub use binding::ExternalAccount;

use std::{net::SocketAddr, pin::pin, sync::Arc, time::Duration};

use chrono::Utc;
use futures::StreamExt;
use k8s_openapi::api::core::v1::Secret;
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, api::DeleteParams};
use tokio::sync::watch;
use tokio::time::{MissedTickBehavior, interval, sleep};

use crate::cluster::bounded;
use crate::cluster::bundle::{SECRET_LABEL, Source};
use crate::model::Host;
use crate::operator::status::tell;
use crate::operator::view::{View, Views};
use account::AccountKey;
use failure::Failure;
use issued::Lifetime;
use term::Term;

/// How often due orders are looked for. Looking at each view would cost a busy gateway much more.
const TICK: Duration = Duration::from_secs(1);
/// How often the account's Secret is read again, and unused certificates are deleted.
const UPKEEP: Duration = Duration::from_secs(15);

const MAX_DELETES_IN_AN_UPKEEP: usize = 100;

pub struct Issuer {
    authority: Arc<Authority>,
    secrets: Api<Secret>,
    client: Client,
    dns_server: Option<SocketAddr>,
    key: Option<AccountKey>,
    thumbprint: watch::Sender<Option<String>>,
}

impl Issuer {
    /// Waits for the API server, never for the CA. Await it before the first pass of the reconcile loop, so that a
    /// restart does not publish a table without the thumbprint.
    pub async fn open(
        authority: Authority,
        client: Client,
        namespace: &str,
        dns_server: Option<SocketAddr>,
    ) -> Self {
        let mut issuer = Self {
            authority: Arc::new(authority),
            secrets: Api::namespaced(client.clone(), namespace),
            client,
            dns_server,
            key: None,
            thumbprint: watch::Sender::new(None),
        };
        // A damaged Secret stops orders, but must not stop routing.
        while issuer
            .refresh_key()
            .await
            .is_err_and(|error| error.is::<kube::Error>())
        {
            sleep(TICK).await;
        }
        issuer
    }

    pub fn thumbprint(&self) -> watch::Receiver<Option<String>> {
        self.thumbprint.subscribe()
    }

    /// Runs until the channel of views closes.
    pub async fn run(mut self, mut views: Views) {
        while views
            .wait_for(|view| view.as_ref().is_some_and(|view| view.leading))
            .await
            .is_ok()
        {
            self.lead(&mut views).await;
            if views.has_changed().is_err() {
                return;
            }
        }
    }

    async fn lead(&mut self, views: &mut Views) {
        let issued = watcher::Config::default().labels(&format!("{SECRET_LABEL}=issued"));
        let mut changes = pin!(watcher(self.secrets.clone(), issued).default_backoff());
        let mut term = Term::default();
        let [mut tick, mut upkeep] = [TICK, UPKEEP].map(interval);
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        upkeep.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let Some(view) = views
                .borrow_and_update()
                .clone()
                .filter(|view| view.leading)
            else {
                return;
            };
            term.follow(&view);
            tokio::select! {
                changed = views.changed() => if changed.is_err() { return },
                Some(change) = changes.next() => match change {
                    Ok(event) => term.issued.apply(event, &self.authority.directory),
                    Err(error) => tracing::warn!(%error, "cannot watch the issued certificates"),
                },
                Some(Ok((host, outcome))) = term.orders.join_next() => {
                    self.finish(&mut term, &view, host, &outcome);
                    self.start_orders(&mut term, &view);
                }
                Some(_) = term.chores.join_next() => {}
                Some(Ok((host, id, answer))) = term.questions.join_next() => {
                    term.renewals.finish(&host, &id, answer, Utc::now());
                }
                Some(Ok((host, answers))) = term.checks.join_next() => {
                    if term.self_checks.finish(&host, answers, Utc::now()) {
                        tracing::info!(%host, "the challenge path answers, so the next order does not wait");
                        term.queue.expedite(&host, Utc::now());
                    }
                }
                _ = tick.tick() => {
                    term.ask_for_windows(&self.authority);
                    self.start_orders(&mut term, &view);
                    if let Some(key) = self.key_in_force(&view) {
                        let port = self.authority.http_port;
                        term.check_waiting_hosts(port, &key.thumbprint, view.settings.destinations, self.dns_server);
                    }
                }
                _ = upkeep.tick() => {
                    if self.refresh_key().await.is_ok() {
                        self.delete_unused(&mut term, &view);
                    }
                }
            }
        }
    }

    async fn refresh_key(&mut self) -> anyhow::Result<()> {
        let key = AccountKey::load(&self.secrets, self.key.as_ref())
            .await
            .inspect_err(|error| {
                tracing::error!(
                    error = format!("{error:#}"),
                    "cannot load the key of the ACME account"
                );
            })?;
        let thumbprint = Some(key.thumbprint.clone());
        self.thumbprint
            .send_if_modified(|known| std::mem::replace(known, thumbprint.clone()) != thumbprint);
        self.key = Some(key);
        Ok(())
    }

    /// The account's key, if the published table answers challenges for it.
    fn key_in_force(&self, view: &View) -> Option<&AccountKey> {
        let gateway = &view.published.as_ref()?.table.gateway;
        self.key.as_ref().filter(|key| {
            !gateway.unpublished && gateway.acme_thumbprint.as_ref() == Some(&key.thumbprint)
        })
    }

    fn start_orders(&self, term: &mut Term, view: &View) {
        let (Some(key), Some(issued)) = (self.key_in_force(view), &term.issued.lifetimes) else {
            return;
        };
        let now = Utc::now();
        for host in term.queue.start(term.pending.answerable(now), issued, now) {
            let authority = self.authority.clone();
            let key = key.clone();
            let secrets = self.secrets.clone();
            let replaces = issued
                .get(&host)
                .and_then(|lifetime| lifetime.renewal_id.clone());
            term.orders.spawn(async move {
                let outcome =
                    order::obtain(authority, key, secrets, &host, replaces.as_deref()).await;
                (host, outcome)
            });
        }
    }

    fn finish(
        &self,
        term: &mut Term,
        view: &View,
        host: Host,
        outcome: &Result<Lifetime, Failure>,
    ) {
        let retry_at = term.queue.finish(&host, outcome.as_ref().err(), Utc::now());
        let event = order::event(&host, outcome, retry_at);
        term.chores
            .spawn(tell(self.client.clone(), order::owners(view, &host), event));
        match outcome {
            Ok(lifetime) => {
                tracing::info!(%host, expires = %lifetime.expires, "obtained a certificate");
                // The watch may be behind, and the host must not be ordered for again meanwhile.
                term.issued
                    .lifetimes
                    .get_or_insert_default()
                    .insert(host, lifetime.clone());
            }
            Err(failure) => tracing::warn!(%host, why = failure.why, "cannot obtain a certificate"),
        }
    }

    fn delete_unused(&self, term: &mut Term, view: &View) {
        let (Some(_), Some(issued)) = (self.key_in_force(view), &term.issued.lifetimes) else {
            return;
        };
        let unused = term
            .queue
            .unused(|host| term.pending.wants(host), issued, Utc::now());
        let secrets = self.secrets.clone();
        term.chores.spawn(async move {
            for host in unused.into_iter().take(MAX_DELETES_IN_AN_UPKEEP) {
                let name = Source::Issued(host.clone()).secret_name();
                match bounded(secrets.delete(&name, &DeleteParams::default())).await {
                    Ok(_) => {
                        tracing::info!(%host, "deleted the certificate of a host that has gone")
                    }
                    Err(error) => {
                        tracing::warn!(%host, %error, "cannot delete an unused certificate")
                    }
                }
            }
        });
    }
}
