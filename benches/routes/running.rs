//! Pointsman: the operator on PostgreSQL, and one gateway.

use std::{
    collections::HashMap,
    ops::Range,
    time::{Duration, Instant},
};

use serde_json::Value;
use tokio::time::sleep;

use crate::client::Ports;
use crate::harness::{
    Cluster, Database, Gateway, Launch, Operator, Request, SYSTEM_NAMESPACE, eventually,
};
use crate::measure::{PATIENCE, Subject, median, milliseconds};
use crate::workload::Shape;
use crate::{System, objects};

pub struct Running {
    pub operator: Operator,
    pub gateway: Gateway,
    pub database: Database,
    agent: Launch,
}

pub fn ports(gateway: &Gateway) -> Ports {
    Ports {
        http: gateway.http_address,
        https: gateway.https_address,
    }
}

impl Running {
    pub async fn start(
        cluster: &Cluster,
        system: System,
        shape: Shape,
        database: &Database,
    ) -> Self {
        let engine = system.engine();
        cluster.namespace_named(SYSTEM_NAMESPACE).await;
        let mut agent = Gateway::command(cluster).env("POINTSMAN_LOG_FORMAT", "json");
        if shape == Shape::HttpRoute {
            agent = agent
                .arg(format!("--gateway=default/{}", objects::CLASS))
                .arg("--listeners=443:https");
        }
        let gateway = Gateway::spawn(engine, agent.clone()).await;
        let operator = Operator::command(cluster, &database.url)
            .env("POINTSMAN_LOG_FORMAT", "json")
            .env("POINTSMAN_ENGINES", engine);
        Self {
            operator: Operator::spawn(operator),
            gateway,
            database: database.clone(),
            agent,
        }
    }

    pub fn subject(&self) -> Subject<'_> {
        let mut subject = self.pod();
        subject.processes.push(&self.operator.process);
        subject
    }

    /// Without the operator.
    pub fn pod(&self) -> Subject<'_> {
        let proxy = Some(&*self.gateway.proxy).filter(|_| self.gateway.has_proxy());
        Subject {
            ports: ports(&self.gateway),
            processes: proxy.into_iter().chain([&*self.gateway.agent]).collect(),
        }
    }

    pub async fn until_current(&self) {
        self.operator.ready().await;
        self.gateway.ready().await;
        eventually(
            "the operator to lead, and the agent to be current",
            async || {
                let metrics = self.operator.metrics().await;
                metrics.get("pointsman_leader", &[]) == 1.0
                    && metrics.get("pointsman_agents", &[("state", "current")]) == 1.0
            },
        )
        .await;
    }

    /// In good order, so that their Leases hold up nothing that comes next.
    pub async fn stop(self) {
        self.operator.process.stop().await;
        self.gateway.agent.stop().await;
    }

    pub fn reloads(&self) -> usize {
        events(&self.gateway.agent.log(), "handed over").len()
    }

    /// Puts a new gateway in the place of this one. Returns the time from its start until it is ready.
    pub async fn replace_gateway(&mut self) -> f64 {
        self.gateway.agent.stop().await;
        self.gateway.proxy.kill();
        self.subject().until_idle().await;
        let start = Instant::now();
        self.gateway = Gateway::spawn(self.gateway.engine, self.agent.clone()).await;
        let probe = Request::new(self.gateway.agent_address, "localhost", "/readyz");
        while !probe
            .try_send()
            .await
            .is_ok_and(|response| response.status == 200)
        {
            assert!(
                start.elapsed() < PATIENCE,
                "a new gateway does not get ready"
            );
            sleep(Duration::from_millis(20)).await;
        }
        milliseconds(start)
    }

    /// From the operator's watch event to the agent's hand-over, for some of the agent's reloads.
    pub fn own_share(&self, reloads: Range<usize>) -> Option<f64> {
        let mut seen = HashMap::new();
        for (time, fields) in events(&self.operator.process.log(), "published") {
            seen.entry(fields["checksum"].to_string())
                .or_insert(time - fields["elapsed_ms"].as_f64()?);
        }
        let handed = events(&self.gateway.agent.log(), "handed over");
        median(
            handed[reloads]
                .iter()
                .filter_map(|(time, fields)| {
                    Some(time - seen.get(&fields["checksum"].to_string())?)
                })
                .collect(),
        )
    }
}

/// The lines of a JSON log that have `message`, each with its time in milliseconds.
fn events(log: &str, message: &str) -> Vec<(f64, Value)> {
    let lines = log
        .lines()
        .filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let events = lines.filter_map(|line| {
        let time = chrono::DateTime::parse_from_rfc3339(line["timestamp"].as_str()?)
            .ok()?
            .timestamp_micros() as f64
            / 1000.0;
        Some((time, line.get("fields").unwrap_or(&line).clone()))
            .filter(|(_, fields)| fields["message"] == message)
    });
    events.collect()
}
