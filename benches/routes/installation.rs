//! A new operator and gateway under the chart's memory limits, with a watchdog in the kubelet's place.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use tokio::time::{sleep, timeout};

use crate::api::Api;
use crate::harness::{Gateway, Launch, Operator, Postgres, Process, Request, eventually};
use crate::measure::{status_mib, until_idle};

const AGENT_LIMIT_MIB: u64 = 1024;
pub const PARTS: [Part; 3] = [Part::Operator, Part::Agent, Part::Proxy];

#[derive(Clone, Copy)]
pub enum Part {
    Operator,
    Agent,
    Proxy,
}

impl Part {
    fn limit_mib(self) -> f64 {
        match self {
            Self::Operator => 1024.0,
            Self::Agent => AGENT_LIMIT_MIB as f64,
            Self::Proxy => 2048.0,
        }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub peak_mib: f64,
    /// Without the program's code, of which a varying part is resident. It is sampled.
    pub peak_data_mib: f64,
    pub restarts: u32,
}

pub struct Installation {
    pub operator: Operator,
    pub gateway: Gateway,
    usage: [Cell<Usage>; 3],
}

impl Installation {
    /// The gateway starts once the operator has published, so it never loads an earlier table.
    pub async fn start(api: &Api, engine: &'static str, agent: Launch) -> Self {
        let database = Postgres::database().await;
        let operator =
            Operator::command(&api.cluster, &database.url).env("POINTSMAN_ENGINES", engine);
        let operator = Operator::start(operator).await;
        eventually("the operator to lead", async || operator.is_leader().await).await;
        until_idle(&[&operator.process]).await;
        let limit = AGENT_LIMIT_MIB * 1024 * 1024;
        let agent = agent.env("POINTSMAN_MEMORY_LIMIT", limit.to_string());
        Self {
            operator,
            gateway: Gateway::spawn(engine, agent).await,
            usage: Default::default(),
        }
    }

    pub fn process(&self, part: Part) -> &Process {
        match part {
            Part::Operator => &self.operator.process,
            Part::Agent => &self.gateway.agent,
            Part::Proxy => &self.gateway.proxy,
        }
    }

    pub fn usage(&self, part: Part) -> Usage {
        self.usage[part as usize].get()
    }

    pub async fn until_idle(&self) {
        until_idle(&PARTS.map(|part| self.process(part))).await;
    }

    /// Says whether the gateway got ready in time.
    pub async fn gets_ready(&self, patience: Duration) -> bool {
        let probe = Request::new(self.gateway.agent_address, "localhost", "/readyz");
        let ready = async {
            while !probe.try_send().await.is_ok_and(|it| it.status == 200) {
                sleep(Duration::from_millis(50)).await;
            }
        };
        timeout(patience, ready).await.is_ok()
    }

    /// Meanwhile, a process that passes its limit is killed, and one that has ended is started again.
    pub async fn watched<T>(&self, work: impl Future<Output = T>) -> T {
        let watchdog = async {
            let mut restarted = [Instant::now(); 3];
            loop {
                for part in PARTS {
                    self.look_at(part, &mut restarted[part as usize]);
                }
                sleep(Duration::from_millis(25)).await;
            }
        };
        tokio::select! {
            result = work => result,
            never = watchdog => never,
        }
    }

    fn look_at(&self, part: Part, restarted: &mut Instant) {
        let process = self.process(part);
        let mut usage = self.usage(part);
        if process.exit_status().is_none() {
            let peak_mib = status_mib(process, "VmHWM").unwrap_or_default();
            usage.peak_mib = usage.peak_mib.max(peak_mib);
            let data_mib = status_mib(process, "RssAnon").unwrap_or_default();
            usage.peak_data_mib = usage.peak_data_mib.max(data_mib);
            if peak_mib > part.limit_mib() {
                process.kill();
            }
        }
        if process.exit_status().is_some() && restarted.elapsed() > Duration::from_secs(1) {
            usage.restarts += 1;
            *restarted = Instant::now();
            process.start();
        }
        self.usage[part as usize].set(usage);
    }

    /// In good order if they can, so that their Leases hold up nothing that comes next.
    pub async fn stop(self) {
        if self.gateway.has_proxy() {
            self.gateway.proxy.kill();
        }
        let both = async { tokio::join!(self.operator.process.stop(), self.gateway.agent.stop()) };
        let _ = timeout(Duration::from_secs(5), both).await;
    }
}
