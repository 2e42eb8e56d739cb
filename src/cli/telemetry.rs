//! The agent's flags for metrics, the access log and traces.

use std::net::{IpAddr, SocketAddr};

use anyhow::Context;
use clap::{ArgAction, Args, builder::BoolishValueParser};
use url::Url;

use crate::render::Telemetry;

#[derive(Args)]
pub struct TelemetryFlags {
    /// Count requests by the object that served them
    #[arg(long, env = "POINTSMAN_REQUEST_METRICS", value_name = "BOOL", default_value = "true", num_args = 0..=1, require_equals = true, default_missing_value = "true", action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    request_metrics: bool,
    /// Where to serve those counts, which name every tenant's objects [default: 127.0.0.1:9022, or else a free port]
    #[arg(long, env = "POINTSMAN_METRICS_LISTEN", value_name = "IP:PORT")]
    pub metrics_listen: Option<SocketAddr>,
    /// The address at which the operator reaches --metrics-listen, if that is 0.0.0.0 or [::]
    #[arg(long, env = "POINTSMAN_POD_IP", value_name = "IP")]
    pub pod_ip: Option<IpAddr>,
    /// Write one JSON line a request to standard output
    #[arg(long, env = "POINTSMAN_ACCESS_LOG", value_name = "BOOL", default_value = "false", num_args = 0..=1, require_equals = true, default_missing_value = "true", action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    access_log: bool,
    /// Send traces to this OpenTelemetry collector, as OTLP over HTTP, such as http://HOST:4318
    #[arg(
        long,
        env = "POINTSMAN_OTLP_ENDPOINT",
        value_name = "URL",
        hide_env_values = true
    )]
    otlp_endpoint: Option<String>,
    /// The share of requests to trace, from 0 to 1, where the client's traceparent does not decide [default: 1]
    #[arg(long, env = "POINTSMAN_TRACE_RATIO", value_name = "RATIO", value_parser = ratio)]
    trace_ratio: Option<f64>,
}

fn ratio(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|ratio| (0.0..=1.0).contains(ratio))
        .ok_or("write a number from 0 to 1, such as 0.05")
}

impl TelemetryFlags {
    /// The URL may hold a password, so no message shows it.
    pub fn collector(&self) -> anyhow::Result<Option<Url>> {
        let parse = |text: &str| {
            Url::parse(text.trim())
                .ok()
                .filter(|url| matches!(url.scheme(), "http" | "https"))
        };
        let wrong = "--otlp-endpoint is no http or https URL; write one such as http://collector.monitoring:4318";
        self.otlp_endpoint
            .as_deref()
            .filter(|text| !text.is_empty())
            .map(|text| parse(text).context(wrong))
            .transpose()
    }

    pub fn wanted(&self) -> anyhow::Result<Telemetry> {
        let trace_ratio = self.collector()?.map(|_| self.trace_ratio.unwrap_or(1.0));
        let is_used = trace_ratio.is_some() || self.trace_ratio.is_none();
        anyhow::ensure!(
            is_used,
            "--trace-ratio has no effect without --otlp-endpoint; give that too, or remove it"
        );
        Ok(Telemetry {
            waits_for_quiet: false,
            metrics: self.request_metrics,
            access_log: self.access_log,
            trace_ratio,
        })
    }
}
