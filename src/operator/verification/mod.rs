//! The Domain controller: it shows each Domain's DNS record, and looks for it on a schedule. It writes only the
//! verification fields of the status, from which the reconcile loop makes the conditions.

mod contest;
pub(super) mod dns;
mod job;
mod record;
mod schedule;

use std::{collections::HashMap, net::SocketAddr, sync::Arc, time::Duration};

use chrono::{DateTime, TimeDelta, Utc};
use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client};
use tokio::time::{Instant, sleep_until};

use super::status::regarding;
use crate::api::{self, VERIFY_ANNOTATION, Verification, VerificationMethod};
use crate::compiler::validate::{Checked, CheckedDomain};
use crate::model::{Kind, Name, ObjectKey};
use crate::operator::view::{Detail, Observed, View, Views};
use contest::{Contest, Proofs};
use job::{Job, now};
use record::InstallationKey;
use schedule::{Schedule, Step};

/// Bounds the sockets in use. One pool may have at most 50 checks, and as many rechecks.
const MAX_JOBS: usize = 256;
const MAX_WRITES_IN_A_POOL: usize = 4;
/// After a job, the time for its write to come back in a view. If none does, the job failed or had nothing to do.
const PAUSE: TimeDelta = TimeDelta::seconds(3);
/// How soon a restored installation key is noticed.
const KEY_REFRESH: Duration = Duration::from_secs(60);
const KEY_RETRY: Duration = Duration::from_secs(5);

pub struct Verifier {
    client: Client,
    secrets: Api<Secret>,
    dns_server: Option<SocketAddr>,
    key: Option<InstallationKey>,
    domains: HashMap<ObjectKey, Tracked>,
    /// The lane of each Domain that has a job.
    running: HashMap<ObjectKey, Lane>,
    jobs: FuturesUnordered<BoxFuture<'static, (ObjectKey, Arc<Observed>)>>,
}

/// Status writes do not queue behind a pool's slow lookups.
type Lane = (Name, Step);

struct Tracked {
    observed: Arc<Observed>,
    status: Verification,
    schedule: Schedule,
    next: Option<(DateTime<Utc>, Step)>,
}

struct InForce<'a> {
    observed: &'a Arc<Observed>,
    detail: &'a Detail,
    domain: &'a CheckedDomain,
    status: Verification,
    is_proven: bool,
}

impl Verifier {
    /// `namespace` is the operator's own. Without `dns_server`, the system's are asked.
    pub fn new(client: Client, namespace: &str, dns_server: Option<SocketAddr>) -> Self {
        let secrets = Api::namespaced(client.clone(), namespace);
        let (domains, running, jobs) = Default::default();
        Self {
            client,
            secrets,
            dns_server,
            key: None,
            domains,
            running,
            jobs,
        }
    }

    /// Runs until the channel of views closes.
    pub async fn run(mut self, mut views: Views) {
        while views
            .wait_for(|view| view.as_ref().is_some_and(|view| view.leading))
            .await
            .is_ok()
        {
            self.lead(&mut views).await;
            self.jobs.clear();
            self.running.clear();
            self.domains.clear();
            if views.has_changed().is_err() {
                return;
            }
        }
    }

    async fn lead(&mut self, views: &mut Views) {
        let mut key_due = Instant::now();
        loop {
            if key_due <= Instant::now() {
                key_due = Instant::now()
                    + if self.refresh_key().await {
                        KEY_REFRESH
                    } else {
                        KEY_RETRY
                    };
            }
            let Some(view) = views
                .borrow_and_update()
                .clone()
                .filter(|view| view.leading)
            else {
                return;
            };
            self.follow(&view);
            drop(view);
            loop {
                let wait = self
                    .start_jobs()
                    .and_then(|next| (next - Utc::now()).max(TimeDelta::zero()).to_std().ok());
                tokio::select! {
                    biased;
                    changed = views.changed() => if changed.is_ok() { break } else { return },
                    Some((key, observed)) = self.jobs.next() => self.finish(&key, &observed),
                    () = sleep_until(key_due) => break,
                    () = tokio::time::sleep(wait.unwrap_or(KEY_REFRESH)) => {}
                }
            }
        }
    }

    async fn refresh_key(&mut self) -> bool {
        match InstallationKey::load(&self.secrets, self.key.as_ref()).await {
            Ok(key) => {
                if self.key.as_ref() != Some(&key) {
                    self.domains.clear();
                }
                self.key = Some(key);
                true
            }
            Err(error) => {
                tracing::error!(
                    error = format!("{error:#}"),
                    "cannot load the installation key"
                );
                false
            }
        }
    }

    /// Works out the next step of each Domain in force whose object, limits or contest have changed.
    fn follow(&mut self, view: &View) {
        let Some(installation_key) = &self.key else {
            return;
        };
        let mut known = std::mem::take(&mut self.domains);
        let mut proofs = Proofs::default();
        let mut in_force = Vec::new();
        let domains = view.observed.range(ObjectKey::new(Kind::Domain, "", "")..);
        for (key, observed) in domains.take_while(|(key, _)| key.kind == Kind::Domain) {
            let Some(accepted) = view.compiled.memory.get(key) else {
                continue;
            };
            let (Ok(Checked::Domain(domain)), Some(detail)) =
                (&accepted.object.checked, &observed.detail)
            else {
                continue;
            };
            let status = match known.get(key) {
                Some(tracked) if Arc::ptr_eq(&tracked.observed, observed) => tracked.status.clone(),
                _ => job::parse(&detail.status.clone().into()),
            };
            proofs.add(&key.namespace, &domain.domain, &status);
            in_force.push(InForce {
                observed,
                detail,
                domain,
                status,
                is_proven: !accepted.hosts.is_empty(),
            });
        }
        for InForce {
            observed,
            detail,
            domain,
            status,
            is_proven,
        } in in_force
        {
            let key = &observed.object.key;
            let limits = view.compiled.tenants.limits(&key.namespace);
            let record = |method| installation_key.record(&key.namespace, &domain.domain, method);
            let contest = proofs
                .newest_against(&key.namespace, &domain.domain)
                .map(|proof| Contest {
                    proved_at: proof.at,
                    theirs: proof.record.clone(),
                    ours: [VerificationMethod::Txt, VerificationMethod::Cname].map(record),
                });
            let unchanged = known.remove(key).filter(|tracked| {
                Arc::ptr_eq(&tracked.observed, observed)
                    && tracked.schedule.limits == limits
                    && tracked.schedule.contest == contest
            });
            let tracked = unchanged.unwrap_or_else(|| {
                let request = detail
                    .metadata
                    .annotations
                    .as_ref()
                    .and_then(|all| all.get(VERIFY_ANNOTATION).cloned());
                let record = domain
                    .unverifiable()
                    .map_or_else(|| Ok(record(domain.method)), Err);
                let schedule = Schedule {
                    record,
                    request,
                    limits,
                    is_proven,
                    contest,
                };
                let next = schedule.next(&status, now());
                Tracked {
                    observed: observed.clone(),
                    status,
                    schedule,
                    next,
                }
            });
            self.domains.insert(key.clone(), tracked);
        }
    }

    /// Starts what is due and has room, the longest overdue first. Gives the time at which more falls due.
    fn start_jobs(&mut self) -> Option<DateTime<Utc>> {
        let now = Utc::now();
        let idle = self
            .domains
            .iter()
            .filter(|(key, _)| !self.running.contains_key(key));
        let steps = idle.filter_map(|(key, tracked)| Some((tracked.next?, key, tracked)));
        let (mut due, later): (Vec<_>, Vec<_>) = steps.partition(|((at, _), ..)| *at <= now);
        due.sort_by_key(|((at, _), key, _)| (*at, *key));

        let mut used: HashMap<Lane, usize> = HashMap::new();
        self.running
            .values()
            .for_each(|lane| *used.entry(lane.clone()).or_default() += 1);
        for (
            (_, step),
            key,
            Tracked {
                observed, schedule, ..
            },
        ) in due
        {
            let lane = (schedule.limits.verifications_pool.clone(), step);
            let room = match step {
                Step::LookUp | Step::LookUpAgain => schedule.limits.max_concurrent_verifications,
                Step::Settle => MAX_WRITES_IN_A_POOL,
            };
            let used = used.entry(lane.clone()).or_default();
            if *used >= room || self.running.len() >= MAX_JOBS {
                continue;
            }
            *used += 1;
            self.running.insert(key.clone(), lane);
            let job = Job {
                domains: api::domains(self.client.clone(), &key.namespace),
                name: key.name.clone(),
                uid: observed.object.uid.clone(),
                reference: regarding(observed),
                schedule: schedule.clone(),
                dns_server: self.dns_server,
            };
            let key = key.clone();
            let observed = observed.clone();
            self.jobs.push(
                async move {
                    if let Err(error) = job.run(step).await {
                        tracing::warn!(object = %key, %error, "cannot update the verification of a Domain");
                    }
                    (key, observed)
                }
                .boxed(),
            );
        }
        later.into_iter().map(|((at, _), ..)| at).min()
    }

    fn finish(&mut self, key: &ObjectKey, acted_on: &Arc<Observed>) {
        self.running.remove(key);
        let stale = self
            .domains
            .get_mut(key)
            .filter(|tracked| Arc::ptr_eq(&tracked.observed, acted_on));
        if let Some((at, _)) = stale.and_then(|tracked| tracked.next.as_mut()) {
            *at = Utc::now() + PAUSE;
        }
    }
}
