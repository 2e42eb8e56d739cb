use std::{
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    process::ExitCode,
    time::Duration,
};

use clap::{ArgAction, Args, builder::BoolishValueParser};

use super::flags::{FrontendFlags, NginxConfigFlag, ServingFlags, TraefikNamespacesFlag};
use super::gateway_memory::GatewayMemoryFlags;
use super::ownership::OwnershipFlags;
use super::server::ServerFlags;
use crate::model::{Engine, Host, Name};
use crate::operator::lifecycle::{Policy, PublishMode};
use crate::operator::store::StoreOptions;
use crate::operator::{self, Options};

#[derive(Args)]
pub struct Operator {
    /// The engines to write ConfigMaps for
    #[arg(
        long,
        env = "POINTSMAN_ENGINES",
        value_enum,
        value_delimiter = ',',
        default_value = "caddy,traefik,native",
        ignore_case = true
    )]
    engines: Vec<Engine>,
    /// Stock proxies mount the ConfigMaps, with no agent, so objects are Ready once those are written
    #[arg(long, env = "POINTSMAN_AGENTLESS", value_name = "BOOL", default_value = "false", num_args = 0..=1, require_equals = true, default_missing_value = "true", action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    agentless: bool,
    /// Where to serve health, metrics, the API and the dashboard
    #[arg(
        long,
        env = "POINTSMAN_LISTEN",
        value_name = "IP:PORT",
        default_value = "127.0.0.1:9020"
    )]
    listen: SocketAddr,
    /// Let teams sign in by their rights in Kubernetes, and serve them the API and the dashboard here too
    #[arg(long, env = "POINTSMAN_TEAM_LISTEN", value_name = "IP:PORT")]
    team_listen: Option<SocketAddr>,
    /// The store: a postgres://, mysql:// or sqlite:// URL
    #[arg(
        long,
        env = "POINTSMAN_DATABASE_URL",
        hide_env_values = true,
        value_name = "URL",
        default_value = "sqlite://pointsman.db"
    )]
    database_url: String,
    /// A file with that URL. It wins over --database-url, and new connections follow its changes
    #[arg(long, env = "POINTSMAN_DATABASE_URL_FILE", value_name = "FILE")]
    database_url_file: Option<PathBuf>,
    /// The most connections to keep open to the database
    #[arg(long, env = "POINTSMAN_DATABASE_MAX_CONNECTIONS", value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=1000))]
    database_max_connections: u32,
    /// How long to wait for a connection to the database
    #[arg(long, env = "POINTSMAN_DATABASE_CONNECT_TIMEOUT", value_name = "DURATION", default_value = "10s", value_parser = humantime::parse_duration)]
    database_connect_timeout: Duration,
    /// How long a Plugin with garbageCollect must be unused before it is deleted
    #[arg(long, env = "POINTSMAN_PLUGIN_TTL", value_name = "DURATION", default_value = "30d", value_parser = humantime::parse_duration)]
    plugin_ttl: Duration,
    /// How long an object that names something missing is Reconciling, before it is Stalled
    #[arg(long, env = "POINTSMAN_REFERENCE_GRACE", value_name = "DURATION", default_value = "5m", value_parser = humantime::parse_duration)]
    reference_grace: Duration,
    /// How long a namespace keeps a host that it has let go of, and a deleted guarded route returns 503
    #[arg(long, env = "POINTSMAN_HOST_GRACE", value_name = "DURATION", default_value = "10s", value_parser = host_grace)]
    host_grace: Duration,
    /// Where the Lease is that keeps the cluster to one installation; tenants must not be able to write there
    #[arg(
        long,
        env = "POINTSMAN_INSTALLATION_LEASE_NAMESPACE",
        value_name = "NAMESPACE",
        default_value = "kube-system"
    )]
    installation_lease_namespace: String,
    /// When changes go live
    #[arg(
        long,
        env = "POINTSMAN_PUBLISH",
        value_enum,
        default_value = "auto",
        ignore_case = true
    )]
    publish: PublishMode,
    /// How many of the newest revisions to keep; the live one is always kept
    #[arg(long, env = "POINTSMAN_REVISION_LIMIT", value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    revision_limit: u32,
    /// The Secret with the API keys, in the operator's namespace; without it and --team-listen, the API and the dashboard are off
    #[arg(
        long,
        env = "POINTSMAN_API_KEYS_SECRET",
        value_name = "NAME",
        default_value = "pointsman-api-keys"
    )]
    api_keys_secret: String,
    /// The Service in the operator's namespace whose load balancer has the gateway's address [default: pointsman-traefik, or without that engine the first other's]
    #[arg(long, env = "POINTSMAN_GATEWAY_SERVICE", value_name = "NAME")]
    gateway_service: Option<String>,
    /// The gateway's IP addresses or its host name, in place of that Service's
    #[arg(long, env = "POINTSMAN_GATEWAY_ADDRESSES", value_name = "ADDRESS", value_delimiter = ',', value_parser = address)]
    gateway_addresses: Vec<Name>,
    /// Keep a DNSEndpoint for each served host, from which external-dns makes its records
    #[arg(long, env = "POINTSMAN_DNS_RECORDS", value_name = "BOOL", default_value = "false", num_args = 0..=1, require_equals = true, default_missing_value = "true", action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    dns_records: bool,
    /// Write our address into the Ingresses of --ingress-classes too, which moves their DNS names
    #[arg(long, env = "POINTSMAN_INGRESS_STATUS", value_name = "BOOL", default_value = "false", num_args = 0..=1, require_equals = true, default_missing_value = "true", action = ArgAction::Set, value_parser = BoolishValueParser::new(), help_heading = "Ingress")]
    ingress_status: bool,
    /// Serve Gateway API's kinds, where their CRDs are installed
    #[arg(long, env = "POINTSMAN_GATEWAY_API", value_name = "BOOL", default_value = "true", num_args = 0..=1, require_equals = true, default_missing_value = "true", action = ArgAction::Set, value_parser = BoolishValueParser::new(), help_heading = "Gateway API")]
    gateway_api: bool,
    #[command(flatten)]
    gateway_memory: GatewayMemoryFlags,
    #[command(flatten)]
    serving: ServingFlags,
    #[command(flatten)]
    ownership: OwnershipFlags,
    #[command(flatten)]
    frontend: FrontendFlags,
    #[command(flatten)]
    server: ServerFlags,
}

impl Operator {
    pub fn run(mut self) -> anyhow::Result<ExitCode> {
        self.server.log.start_logging();
        self.engines.sort();
        self.engines.dedup();
        let has_name = self
            .gateway_addresses
            .iter()
            .any(|address| address.parse::<IpAddr>().is_err());
        anyhow::ensure!(
            !has_name || self.gateway_addresses.len() == 1,
            "--gateway-addresses takes IP addresses or one host name, as a DNS record does"
        );
        anyhow::ensure!(!self.serving.lacks_nginx_config(), NginxConfigFlag::UNREAD);
        anyhow::ensure!(
            !self.serving.lacks_traefik_namespaces(),
            TraefikNamespacesFlag::MISSING
        );
        let mut settings = self.serving.settings();
        let frontend = self.frontend.frontend()?;
        anyhow::ensure!(
            !self.ingress_status || !settings.ingress.classes.is_empty(),
            "--ingress-status is for other controllers' classes; give --ingress-classes too"
        );
        settings.ingress.trusts_proxies = Some(!frontend.trusted_proxies.is_empty());
        anyhow::ensure!(
            !self.agentless || self.engines.iter().any(|engine| engine.proxy().is_some()),
            "--agentless is for Caddy and Traefik; add one to --engines, or remove it"
        );
        anyhow::ensure!(
            !settings.ingress.passes_tls || self.engines.contains(&Engine::Native),
            "--ssl-passthrough is for the engine native; add that to --engines, or remove it"
        );
        let engine = match self.engines.first() {
            Some(&first) if !self.engines.contains(&Engine::Traefik) => first,
            _ => Engine::Traefik,
        };
        let options = Options {
            gateway_service: self
                .gateway_service
                .unwrap_or_else(|| format!("pointsman-{engine}"))
                .into(),
            gateway_addresses: self.gateway_addresses,
            dns_records: self.dns_records,
            identity: self.server.identity(),
            namespace: self.server.namespace,
            lease_duration: self.server.lease_duration,
            listen: self.listen,
            team_listen: self.team_listen,
            store: StoreOptions {
                url: self.database_url,
                url_file: self.database_url_file,
                max_connections: self.database_max_connections,
                connect_timeout: self.database_connect_timeout,
            },
            engines: self.engines,
            agentless: self.agentless,
            frontend,
            settings,
            gateway_memory: self.gateway_memory.memory(),
            ingress_status: self.ingress_status,
            gateway_api: self.gateway_api,
            plugin_ttl: self.plugin_ttl,
            reference_grace: self.reference_grace,
            host_grace: self.host_grace,
            installation_lease_namespace: self.installation_lease_namespace,
            publishing: Policy {
                mode: self.publish,
                revision_limit: self.revision_limit,
            },
            api_keys_secret: self.api_keys_secret,
            dns_server: self.ownership.dns_server(),
            authority: self.ownership.authority()?,
        };
        super::runtime::block_on(operator::run(options)).map(|()| ExitCode::SUCCESS)
    }
}

fn host_grace(text: &str) -> Result<Duration, String> {
    let grace = humantime::parse_duration(text)
        .ok()
        .filter(|grace| *grace <= Duration::from_secs(24 * 3600));
    grace.ok_or_else(|| "write a duration from 0s to 24h".into())
}

fn address(text: &str) -> Result<Name, String> {
    match text.trim().parse::<IpAddr>() {
        Ok(address) => Ok(address.to_string().into()),
        Err(_) if text.contains('*') => Err("write an IP address or a host name, with no *".into()),
        Err(_) => Host::parse(text).map(|host| host.as_str().into()),
    }
}
