//! `pointsman render`

use std::{path::PathBuf, process::ExitCode};

use anyhow::{Context, ensure};
use clap::{Args, builder::BoolishValueParser};

use super::findings;
use super::flags::{self, FrontendFlags, NamespaceFlag, ServingFlags};
use super::output::{self, Format};
use crate::model::{ObjectKey, ProxyKind};
use crate::offline::manifests;
use crate::render::{agentless, listener_ports, needing_an_agent, proxy_ports};

#[derive(Args)]
pub struct Render {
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
    /// The proxy whose config to print
    #[arg(long, env = "POINTSMAN_ENGINE")]
    engine: ProxyKind,
    /// Print this Gateway's config, in place of that of the chart's own pods
    #[arg(long, env = "POINTSMAN_GATEWAY", value_name = "NAMESPACE/NAME", value_parser = flags::gateway)]
    gateway: Option<ObjectKey>,
    /// Print Traefik's static.yaml in place of its dynamic.yaml
    #[arg(long = "static", env = "POINTSMAN_STATIC", value_parser = BoolishValueParser::new())]
    static_config: bool,
    /// text is the file as the operator writes it; json is the same config as JSON
    #[arg(short, long, env = "POINTSMAN_OUTPUT", default_value = "text")]
    output: Format,
    #[command(flatten)]
    serving: ServingFlags,
    #[command(flatten)]
    frontend: FrontendFlags,
}

impl Render {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        ensure!(
            !self.static_config || self.engine == ProxyKind::Traefik,
            "Caddy has one config file; leave --static out"
        );
        let key = match self.engine {
            ProxyKind::Caddy => "caddy.json",
            ProxyKind::Traefik if self.static_config => "static.yaml",
            ProxyKind::Traefik => "dynamic.yaml",
        };
        let (table, refused) = {
            let manifests = findings::read(&self.files, self.namespace.or_default())?;
            let compiled = manifests.objects.compile(&self.serving.settings());
            findings::note_passed_over(&manifests, &compiled);
            let findings =
                manifests::findings(&manifests, &manifests.objects.snapshot, &compiled, None);
            (compiled.table, findings::report_aside(&findings))
        };
        let mut frontend = self.frontend.frontend()?;
        match (&self.gateway, table.gateways().first()) {
            (Some(gateway), _) => {
                let ports = table.ports(gateway);
                let own = proxy_ports(&ports);
                frontend.listeners = Some(listener_ports(&own, frontend.http, frontend.https));
                for port in ports.keys().filter(|port| ports[port].needs_agent()) {
                    output::note(&format!(
                        "the port {port} is not in this config, as the agent serves it"
                    ));
                }
                ensure!(
                    !ports.is_empty(),
                    "{gateway} is not in the input, or is not accepted"
                );
            }
            (None, Some(gateway)) => output::note(&format!(
                "{gateway} has a config of its own; give --gateway to see it"
            )),
            (None, None) => {}
        }
        let table = table.served_by(self.gateway.as_ref());
        for key in needing_an_agent(&table) {
            output::note(&format!(
                "{key} needs the agent, so a proxy with this config answers 503 for it"
            ));
        }
        let mut files = agentless(self.engine, &table, &frontend);
        let config = files
            .remove(key)
            .with_context(|| format!("{} has no {key}", self.engine))?;
        match (self.output, self.engine) {
            (Format::Json, ProxyKind::Traefik) => output::json(
                &crate::model::yaml::from_own_str::<serde_json::Value>(&config)?,
            )?,
            _ => output::exact(|out| out.write_all(config.as_bytes()))?,
        }
        Ok(output::exit_code(refused))
    }
}
