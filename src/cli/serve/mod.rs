//! `pointsman serve`

mod reading;
mod stand_in;

use std::{path::PathBuf, process::ExitCode};

use clap::{Args, builder::BoolishValueParser};
use tokio::sync::mpsc;

use super::agent::{DEFAULT_MEMORY_LIMIT, MIN_MEMORY_LIMIT};
use super::flags::{self, FrontendFlags, NamespaceFlag, ServingFlags};
use super::server::LogFlags;
use super::{output, runtime};
use crate::agent::{self, ServeOptions};
use crate::model::ObjectKey;
use reading::Reading;
use stand_in::ServiceFlag;

#[derive(Args)]
#[command(mut_arg("http_listen", |it| it.default_value("127.0.0.1:8080")))]
#[command(mut_arg("https_listen", |it| it.default_value("127.0.0.1:8443")))]
#[command(mut_arg("allow_loopback", |it| it.default_value("true")))]
pub struct Serve {
    /// A file, a folder, or - for standard input; may be repeated
    #[arg(
        short,
        long = "filename",
        env = "POINTSMAN_FILENAME",
        value_name = "PATH",
        required = true
    )]
    files: Vec<PathBuf>,
    #[command(flatten)]
    namespace: NamespaceFlag,
    /// Where a Service is, such as shop/web=127.0.0.1:3000, or shop/web:80=127.0.0.1:3000 for one of its ports; may be repeated
    #[arg(long = "service", env = "POINTSMAN_SERVICE", value_name = "NAMESPACE/NAME=IP:PORT", value_delimiter = ',', value_parser = ServiceFlag::parse)]
    services: Vec<ServiceFlag>,
    /// Serve this Gateway, in place of what the chart's own pods do; the log says where each listener is
    #[arg(long, env = "POINTSMAN_GATEWAY", value_name = "NAMESPACE/NAME", value_parser = flags::gateway)]
    gateway: Option<ObjectKey>,
    /// Write one JSON line a request to standard output
    #[arg(long, env = "POINTSMAN_ACCESS_LOG", value_parser = BoolishValueParser::new())]
    access_log: bool,
    /// The memory that it may use, in bytes; requests may hold half of it, and other connections a quarter
    #[arg(long, env = "POINTSMAN_MEMORY_LIMIT", value_name = "BYTES", default_value_t = DEFAULT_MEMORY_LIMIT, value_parser = clap::value_parser!(u64).range(MIN_MEMORY_LIMIT..))]
    memory_limit: u64,
    #[command(flatten)]
    serving: ServingFlags,
    #[command(flatten)]
    frontend: FrontendFlags,
    #[command(flatten)]
    log: LogFlags,
}

impl Serve {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        self.log.start_logging();
        let mut frontend = self.frontend.frontend()?;
        frontend.public_https_port = self
            .frontend
            .public_https_port
            .unwrap_or(frontend.https.port());
        let mut settings = self.serving.settings();
        settings.ingress.trusts_proxies = Some(!frontend.trusted_proxies.is_empty());
        let options = ServeOptions {
            frontend,
            gateway: self.gateway.clone(),
            kept_headers: settings.kept_headers.clone(),
            memory_limit: self.memory_limit.try_into().unwrap_or(usize::MAX),
            access_log: self.access_log,
        };
        let reading = Reading {
            paths: self.files,
            namespace: self.namespace.or_default().into(),
            services: self.services,
            gateway: self.gateway,
            settings,
        };
        let stamps = reading.stamps();
        let Some(first) = reading.read()? else {
            return Ok(output::exit_code(true));
        };
        let (edits, edited) = mpsc::channel(1);
        std::thread::spawn(move || reading.follow(first, stamps, &edits));
        runtime::block_on(agent::serve(options, edited))?;
        Ok(ExitCode::SUCCESS)
    }
}
