//! What the long-running commands have in common.

use std::{io::IsTerminal, time::Duration};

use clap::{Args, ValueEnum};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::{fmt, prelude::*};

#[derive(Args, Debug)]
#[command(next_help_heading = "Process")]
pub struct ServerFlags {
    /// The operator's own namespace [default: the pod's or the kubeconfig's]
    #[arg(long, short, env = "POINTSMAN_NAMESPACE")]
    pub namespace: Option<String>,
    /// This replica's name on its Lease; no two running replicas may share one [default: the host name and a random suffix]
    #[arg(long, env = "POINTSMAN_IDENTITY", value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    identity: Option<String>,
    /// How long after its last renewal a Lease runs out
    #[arg(long, env = "POINTSMAN_LEASE_DURATION", value_name = "DURATION", default_value = "15s", value_parser = lease_duration)]
    pub lease_duration: Duration,
    #[command(flatten)]
    pub log: LogFlags,
}

#[derive(Args, Debug)]
#[command(next_help_heading = "Process")]
pub struct LogFlags {
    /// The form of the log, which goes to standard error
    #[arg(long, env = "POINTSMAN_LOG_FORMAT", value_enum, default_value_t = LogFormat::Text)]
    log_format: LogFormat,
    /// error, warn, info, debug or trace
    #[arg(
        long,
        env = "POINTSMAN_LOG_LEVEL",
        value_name = "LEVEL",
        default_value = "info"
    )]
    log_level: LevelFilter,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

impl ServerFlags {
    pub fn identity(&self) -> String {
        self.identity.clone().unwrap_or_else(|| {
            let host =
                std::env::var("HOSTNAME").or_else(|_| std::fs::read_to_string("/etc/hostname"));
            format!(
                "{}-{:08x}",
                host.as_deref().unwrap_or("pointsman").trim(),
                uuid::Uuid::new_v4().as_fields().0
            )
        })
    }
}

impl LogFlags {
    pub fn start_logging(&self) {
        // Libraries stay quiet at any level: what they log of requests and responses can hold a Secret.
        let filter = Targets::new()
            .with_default(self.log_level.min(LevelFilter::ERROR))
            .with_target("pointsman", self.log_level);
        let filter = filter.with_target("kube_client", LevelFilter::OFF);
        let lines = fmt::layer()
            .with_writer(std::io::stderr)
            .with_ansi(std::io::stderr().is_terminal());
        let lines = match self.log_format {
            LogFormat::Text => lines.with_target(false).boxed(),
            LogFormat::Json => lines.json().flatten_event(true).boxed(),
        };
        // Fails only if a program that embeds us logs already.
        let _ = tracing_subscriber::registry()
            .with(lines.with_filter(filter))
            .try_init();
    }
}

fn lease_duration(text: &str) -> Result<Duration, String> {
    let allowed = Duration::from_secs(1)..=Duration::from_secs(3600);
    humantime::parse_duration(text)
        .ok()
        .filter(|duration| allowed.contains(duration))
        .ok_or_else(|| "write a duration from 1s to 1h".into())
}
