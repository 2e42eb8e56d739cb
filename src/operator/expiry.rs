//! Reports the certificates in use that are near their end or past it, in metrics, Events and tasks. No status and no
//! route depends on it.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use chrono::{DateTime, SecondsFormat, TimeDelta, Utc};
use futures::StreamExt;
use k8s_openapi::api::core::v1::Secret;
use kube::runtime::events::{Event, EventType};
use kube::{Api, Client, runtime::watcher};
use tokio::{sync::watch, task::JoinSet, time::MissedTickBehavior};

use super::status::{audience, tell};
use crate::cluster::bundle::{GatewaySecret, SECRET_LABEL, Source};
use crate::cluster::{self, Delta};
use crate::model::x509::{Leaf, Validity};
use crate::model::{Kind, ObjectKey, Table};
use crate::operator::view::{View, Views};

const TICK: Duration = Duration::from_secs(2);
/// How long before expiry a certificate is reported, or a quarter of its lifetime if that is less. This issuer and
/// cert-manager renew with a third left.
const NOTICE: TimeDelta = TimeDelta::days(21);
/// The API server keeps an Event for an hour.
const REPEAT: TimeDelta = TimeDelta::minutes(55);

#[derive(Debug, Default)]
pub struct Report {
    /// When the first certificate expires, or has.
    pub first: Option<DateTime<Utc>>,
    /// The first to expire comes first.
    pub notices: Vec<Notice>,
}

#[derive(Debug)]
pub struct Notice {
    source: Source,
    expires: DateTime<Utc>,
    /// The mappings and Routes that use the certificate.
    pub objects: BTreeSet<ObjectKey>,
    pub reason: &'static str,
    pub message: String,
}

/// `None` until the Secrets have been listed.
pub type Reports = watch::Receiver<Option<Arc<Report>>>;

/// Reads the Secrets that agents load, so it also covers what an issuer that is now off has left.
pub async fn run(
    client: Client,
    namespace: String,
    views: Views,
    reports: watch::Sender<Option<Arc<Report>>>,
) {
    let all = watcher::Config::default()
        .labels(SECRET_LABEL)
        .page_size(50);
    let mut changes = pin!(cluster::watch(
        Api::<Secret>::namespaced(client.clone(), &namespace),
        all,
        read
    ));
    let mut tick = tokio::time::interval(TICK);
    tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut known = None::<HashMap<_, _>>;
    let mut told = Told::default();
    let mut telling = JoinSet::new();
    loop {
        tokio::select! {
            Some(change) = changes.next() => match (change, &mut known) {
                (Delta::All(all), known) => *known = Some(all.into_iter().collect()),
                (Delta::Put((source, validity)), Some(known)) => drop(known.insert(source, validity)),
                (Delta::Gone((source, _)), Some(known)) => drop(known.remove(&source)),
                _ => {}
            },
            Some(_) = telling.join_next() => {}
            _ = tick.tick() => {
                let (Some(view), Some(known)) = (views.borrow().clone(), &known) else { continue };
                // A standby publishes nothing, and goes by what it has compiled.
                let table = match &view.published {
                    Some(published) if view.leading => &published.table,
                    _ => &view.compiled.table,
                };
                let report = report(table, known, Utc::now());
                if view.leading && telling.is_empty() {
                    told.tell_news(&client, &view, &report, &mut telling);
                }
                reports.send_replace(Some(Arc::new(report)));
            }
        }
    }
}

fn read(secret: Secret) -> Option<(Source, Option<Validity>)> {
    let GatewaySecret { source, data } = GatewaySecret::of(secret)?;
    Some((
        source,
        data.get("tls.crt")
            .and_then(|chain| Leaf::parse(chain))
            .map(|leaf| leaf.validity),
    ))
}

fn report(table: &Table, known: &HashMap<Source, Option<Validity>>, now: DateTime<Utc>) -> Report {
    let mut report = Report::default();
    if known.values().all(Option::is_none) {
        return report;
    }
    let brought = table
        .certificate_uses()
        .map(|(key, name)| (Source::Copy(name), key));
    let virtual_hosts = table.issued_virtual_hosts();
    let issued = virtual_hosts.iter().flat_map(|(host, virtual_host)| {
        // On a Gateway, a host also has the rules of other tenants' wildcards.
        let own = virtual_host
            .rules
            .iter()
            .filter(move |rule| rule.route.hosts.contains(host));
        own.map(move |rule| (Source::Issued(host.clone()), &rule.owner))
    });
    let mut notices = BTreeMap::new();
    for (source, key) in brought
        .chain(issued)
        .filter(|(_, key)| key.kind != Kind::EnvironmentBackend)
    {
        let Some(&Some(validity)) = known.get(&source) else {
            continue;
        };
        report.first = report.first.into_iter().chain([validity.not_after]).min();
        if is_near_its_end(validity, now) {
            let new = || Notice::new(source.clone(), validity.not_after, now);
            notices
                .entry((validity.not_after, source.clone()))
                .or_insert_with(new)
                .objects
                .insert(key.clone());
        }
    }
    Report {
        notices: notices.into_values().collect(),
        ..report
    }
}

fn is_near_its_end(
    Validity {
        not_before,
        not_after,
    }: Validity,
    now: DateTime<Utc>,
) -> bool {
    not_after <= now || not_after - now <= NOTICE.min((not_after - not_before) / 4)
}

impl Notice {
    fn new(source: Source, expires: DateTime<Utc>, now: DateTime<Utc>) -> Self {
        let time = expires.to_rfc3339_opts(SecondsFormat::Secs, true);
        let (reason, verb) = if expires <= now {
            ("CertificateExpired", "expired")
        } else {
            ("CertificateExpiring", "expires")
        };
        let message = match &source {
            Source::Copy((_, name)) => {
                format!("The certificate in the Secret {name:?} {verb} at {time}; renew it.")
            }
            Source::Issued(host) => format!(
                "The certificate issued for {host} {verb} at {time}, and has not been renewed; read the CertificateFailed Events, or set tls.secretName."
            ),
        };
        Self {
            source,
            expires,
            objects: BTreeSet::new(),
            reason,
            message,
        }
    }
}

/// When each notice was last written as an Event.
#[derive(Default)]
struct Told(HashMap<(Source, DateTime<Utc>, &'static str), DateTime<Utc>>);

impl Told {
    fn tell_news(
        &mut self,
        client: &Client,
        view: &View,
        report: &Report,
        telling: &mut JoinSet<()>,
    ) {
        let now = Utc::now();
        self.0.retain(|_, told| now - *told < REPEAT);
        let mut news = Vec::new();
        for Notice {
            source,
            expires,
            objects,
            reason,
            message,
        } in &report.notices
        {
            self.0
                .entry((source.clone(), *expires, reason))
                .or_insert_with(|| {
                    let reason = (*reason).into();
                    let note = Some(message.clone());
                    let action = "CheckCertificate".into();
                    let event = Event {
                        type_: EventType::Warning,
                        reason,
                        note,
                        action,
                        secondary: None,
                    };
                    news.push((audience(view, objects.iter()), event));
                    now
                });
        }
        let client = client.clone();
        telling.spawn(async move {
            for (objects, event) in news {
                tell(client.clone(), objects, event).await;
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn notice_is_three_weeks_or_a_quarter_of_a_short_life() {
        let hour = |number| DateTime::UNIX_EPOCH + TimeDelta::hours(number);
        for (days, notice_in_hours) in [(365, 21 * 24), (90, 21 * 24), (6, 36), (0, 0)] {
            let validity = Validity {
                not_before: hour(0),
                not_after: hour(days * 24),
            };
            let begins = days * 24 - notice_in_hours;
            assert_eq!(
                [begins - 1, begins].map(|now| is_near_its_end(validity, hour(now))),
                [false, true],
                "{days}"
            );
        }
    }
}
