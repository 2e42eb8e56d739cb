//! What a leader knows and has under way. It is dropped with the leadership, which ends its orders.

use std::{net::SocketAddr, sync::Arc};

use chrono::Utc;
use tokio::task::JoinSet;

use super::authority::Authority;
use super::failure::Failure;
use super::hosts::PendingHosts;
use super::issued::{IssuedCertificates, Lifetime};
use super::queue::Queue;
use super::renewal::{Advice, Renewals};
use super::self_check::{self, SelfChecks};
use crate::model::{DestinationRules, Host};
use crate::operator::view::View;

#[derive(Default)]
pub struct Term {
    pub pending: PendingHosts,
    pub issued: IssuedCertificates,
    pub queue: Queue,
    pub orders: JoinSet<(Host, Result<Lifetime, Failure>)>,
    pub renewals: Renewals,
    pub questions: JoinSet<(Host, Arc<str>, Result<Advice, Failure>)>,
    pub self_checks: SelfChecks,
    pub checks: JoinSet<(Host, bool)>,
    /// Background tasks that write Events and delete certificates.
    pub chores: JoinSet<()>,
}

impl Term {
    pub fn follow(&mut self, view: &View) {
        let Some(published) = &view.published else {
            return;
        };
        if !self.pending.is_newest(&published.checksum) {
            let table = &published.table;
            let virtual_hosts = table.issued_virtual_hosts();
            let virtual_hosts = virtual_hosts.iter().filter(|(_, virtual_host)| {
                !table.gateway.unpublished && table.takes_challenges(virtual_host)
            });
            let hosts = virtual_hosts.filter_map(|(host, virtual_host)| {
                // The order counts against whoever names the host, and not against a wildcard over it.
                let asking = virtual_host
                    .rules
                    .iter()
                    .min_by_key(|rule| !rule.route.hosts.contains(host))?;
                let root = table.lineage(&asking.owner.namespace).pop()?;
                Some((host.clone(), root.clone()))
            });
            self.pending.publish(&published.checksum, hosts, Utc::now());
        }
        self.pending.acknowledge(
            view.agents
                .iter()
                .filter_map(|agent| agent.serving.as_deref()),
        );
    }

    pub fn ask_for_windows(&mut self, authority: &Arc<Authority>) {
        let Some(issued) = &mut self.issued.lifetimes else {
            return;
        };
        for (host, id) in self
            .renewals
            .start(|host| self.pending.wants(host), issued, Utc::now())
        {
            let authority = authority.clone();
            self.questions.spawn(async move {
                let answer = authority.advice(&id).await.map_err(Failure::from);
                if let Err(failure) = &answer {
                    tracing::info!(%host, why = failure.why, "the CA gives no renewal window");
                }
                (host, id, answer)
            });
        }
    }

    pub fn check_waiting_hosts(
        &mut self,
        port: u16,
        thumbprint: &str,
        rules: DestinationRules,
        dns_server: Option<SocketAddr>,
    ) {
        let Some(issued) = &self.issued.lifetimes else {
            return;
        };
        let now = Utc::now();
        let is_due = |host: &Host| {
            self.pending.wants(host) && issued.get(host).is_none_or(|it| it.is_due(now))
        };
        self.self_checks.retain(is_due);
        let waiting = (self.pending.answerable(now)).filter(|(host, organization)| {
            is_due(host) && self.queue.waits_after_refusals(host, organization, now)
        });
        for host in self.self_checks.start(waiting, now) {
            let thumbprint = thumbprint.to_owned();
            self.checks.spawn(async move {
                let answers =
                    self_check::answers(&host, port, &thumbprint, rules, dns_server).await;
                (host, answers)
            });
        }
    }
}
