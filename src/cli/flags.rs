//! Flags that several commands share.

use std::net::{IpAddr, SocketAddr};

use clap::{Args, builder::BoolishValueParser};
use ipnet::IpNet;

use crate::api::TenantLimits;
use crate::compiler::validate::{Checked, validate};
use crate::compiler::{IngressSettings, Settings};
use crate::model::KeptHeaders;
use crate::model::{Balance, DestinationRules, Host, Kind, ObjectKey, SecretName, TlsVersion};
use crate::render::Frontend;

// Its variable is not POINTSMAN_NAMESPACE, which is the operator's own namespace.
#[derive(Args, Clone, Debug)]
pub struct NamespaceFlag {
    /// The namespace of objects that name none [default: default]
    #[arg(short, long, env = "POINTSMAN_DEFAULT_NAMESPACE", value_parser = crate::offline::manifests::namespace)]
    namespace: Option<String>,
}

impl NamespaceFlag {
    pub fn given(&self) -> Option<&str> {
        self.namespace.as_deref()
    }

    pub fn or_default(&self) -> &str {
        self.given().unwrap_or("default")
    }
}

#[derive(Args, Clone, Debug)]
pub struct OnlyNamespaceFlag {
    /// The one namespace to act on [default: with a key all of its own, else the kubeconfig's]
    #[arg(short, long, env = "POINTSMAN_ONLY_NAMESPACE", value_parser = crate::offline::manifests::namespace)]
    pub namespace: Option<String>,
}

/// What tenants are allowed.
#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Permissions")]
pub struct PermissionFlags {
    /// Domains under which any namespace may serve hosts without a Domain; * turns the check off
    #[arg(long, env = "POINTSMAN_TRUSTED_DOMAINS", value_name = "DOMAINS", default_value = "localhost", value_delimiter = ',', value_parser = trusted_domain)]
    pub trusted_domains: Vec<String>,
    /// Let objects point at the gateway's own loopback
    #[arg(long, env = "POINTSMAN_ALLOW_LOOPBACK", value_parser = BoolishValueParser::new(), num_args = 0..=1, require_equals = true, default_value = "false", default_missing_value = "true", value_name = "BOOL")]
    pub allow_loopback: bool,
    /// Let objects point at Services, and any Traefik Middlewares, of other namespaces
    #[arg(long, env = "POINTSMAN_ALLOW_CROSS_NAMESPACE", value_parser = BoolishValueParser::new(), num_args = 0..=1, require_equals = true, default_value = "false", default_missing_value = "true", value_name = "BOOL")]
    pub allow_cross_namespace: bool,
    /// The limits of namespaces whose Tenants set none, such as maxConfigCost=5000,maxConcurrentRequests=2000
    #[arg(long, env = "POINTSMAN_DEFAULT_LIMITS", value_name = "LIMITS", value_parser = limits)]
    pub default_limits: Option<TenantLimits>,
    /// How Services are reached, for objects that do not say; by default pods, except in a service mesh
    #[arg(
        long,
        env = "POINTSMAN_BALANCE",
        value_enum,
        ignore_case = true,
        help_heading = "Backends"
    )]
    pub balance: Option<Balance>,
    #[command(flatten)]
    headers: HeaderFlags,
}

/// For the operator, its agents and the commands that stand in for them alike.
#[derive(Args, Clone, Debug)]
pub struct HeaderFlags {
    /// Pass these request headers although their names have _ or .; with no names all of them, which Caddy cannot
    #[arg(long, env = "POINTSMAN_KEEP_UNDERSCORE_HEADERS", value_name = "NAMES", value_delimiter = ',', num_args = 0..=1, require_equals = true, default_missing_value = "*", value_parser = KeptHeaders::parse_name, help_heading = "Headers")]
    keep_underscore_headers: Vec<String>,
}

impl HeaderFlags {
    pub fn kept(self) -> KeptHeaders {
        KeptHeaders(
            self.keep_underscore_headers
                .into_iter()
                .filter(|name| !name.is_empty())
                .collect(),
        )
    }
}

impl PermissionFlags {
    pub fn settings(&self) -> Settings {
        let Self {
            trusted_domains,
            allow_loopback,
            allow_cross_namespace,
            default_limits,
            balance,
            headers,
        } = self.clone();
        Settings {
            kept_headers: headers.kept(),
            default_limits: default_limits.unwrap_or_default(),
            balance,
            trusted_domains,
            destinations: DestinationRules {
                allow_loopback,
                allow_cross_namespace,
            },
            ..Settings::default()
        }
    }
}

/// All that bears on what is served, for the operator and the commands that stand in for it.
#[derive(Args, Clone, Debug)]
pub struct ServingFlags {
    #[command(flatten)]
    permissions: PermissionFlags,
    /// Other controllers' IngressClasses to serve too, such as nginx
    #[arg(
        long,
        env = "POINTSMAN_INGRESS_CLASSES",
        value_name = "CLASSES",
        value_delimiter = ',',
        help_heading = "Ingress"
    )]
    ingress_classes: Vec<String>,
    /// The TLS Secret that is shown for hosts with no other certificate; by default a self-signed one
    #[arg(long, env = "POINTSMAN_DEFAULT_CERTIFICATE", value_name = "NAMESPACE/NAME", value_parser = secret, help_heading = "Ingress")]
    default_certificate: Option<String>,
    #[command(flatten)]
    pub nginx: NginxConfigFlag,
    #[command(flatten)]
    traefik: TraefikNamespacesFlag,
    /// The namespaces whose default backends, and Ingress rules with no host, are served
    #[arg(
        long,
        env = "POINTSMAN_CATCH_ALL_NAMESPACES",
        value_name = "NAMESPACES",
        value_delimiter = ',',
        help_heading = "Ingress"
    )]
    catch_all_namespaces: Vec<String>,
    /// Pass TLS on to the backends of Ingresses with ingress-nginx's ssl-passthrough, on the engine native
    #[arg(long, env = "POINTSMAN_SSL_PASSTHROUGH", help_heading = "Ingress")]
    ssl_passthrough: bool,
    /// The labels and annotations that a Gateway's infrastructure may put on its pods and Service
    #[arg(
        long,
        env = "POINTSMAN_INFRASTRUCTURE_KEYS",
        value_name = "KEYS",
        value_delimiter = ',',
        help_heading = "Gateway API"
    )]
    infrastructure_keys: Vec<String>,
}

impl ServingFlags {
    pub fn settings(&self) -> Settings {
        let listed = |items: &[String]| {
            items
                .iter()
                .map(|it| it.trim().to_owned())
                .filter(|it| !it.is_empty())
                .collect()
        };
        let ingress = IngressSettings {
            classes: listed(&self.ingress_classes),
            nginx_config: self.nginx.name(),
            traefik_namespaces: self.traefik.namespaces(),
            catch_all_namespaces: listed(&self.catch_all_namespaces),
            passes_tls: self.ssl_passthrough,
            trusts_proxies: None,
        };
        Settings {
            ingress,
            default_certificate: self
                .default_certificate
                .as_deref()
                .and_then(namespace_and_name),
            infrastructure_keys: listed(&self.infrastructure_keys),
            ..self.permissions.settings()
        }
    }

    /// Whether a class is taken over whose cluster-wide guards nobody has named.
    pub fn lacks_nginx_config(&self) -> bool {
        !self.nginx.is_given()
            && self
                .ingress_classes
                .iter()
                .any(|class| !class.trim().is_empty())
    }

    /// Whether Traefik's class is taken over, and nobody has said whose `default` objects hold for it.
    pub fn lacks_traefik_namespaces(&self) -> bool {
        self.traefik.namespaces().is_none()
            && self
                .ingress_classes
                .iter()
                .any(|class| class.contains("traefik"))
    }
}

#[derive(Args, Clone, Debug)]
pub struct TraefikNamespacesFlag {
    /// The namespaces whose TLSOption named default holds for all of Traefik's Ingresses, or none
    #[arg(long, env = "POINTSMAN_TRAEFIK_NAMESPACES", value_name = "NAMESPACES", value_delimiter = ',', value_parser = listed_namespace, help_heading = "Ingress")]
    traefik_namespaces: Vec<String>,
}

impl TraefikNamespacesFlag {
    pub const MISSING: &str = "a TLSOption named default may guard every Ingress of Traefik's class; \
        give --traefik-namespaces with the namespaces that may have one, or none";

    /// `None` if the flag is not given.
    pub fn namespaces(&self) -> Option<Vec<String>> {
        let given: Vec<_> = self
            .traefik_namespaces
            .iter()
            .filter(|name| !name.is_empty())
            .collect();
        if given.is_empty() {
            return None;
        }
        Some(
            given
                .into_iter()
                .filter(|name| *name != "none")
                .cloned()
                .collect(),
        )
    }
}

/// An empty variable is an empty list.
fn listed_namespace(text: &str) -> Result<String, String> {
    match text.trim() {
        "" => Ok(String::new()),
        name => crate::offline::manifests::namespace(name),
    }
}

#[derive(Args, Clone, Debug)]
pub struct NginxConfigFlag {
    /// ingress-nginx's ConfigMap, whose guards hold for all of its Ingresses; none if there is no such controller
    #[arg(long, env = "POINTSMAN_INGRESS_NGINX_CONFIG", value_name = "NAMESPACE/NAME", value_parser = config_map, help_heading = "Ingress")]
    ingress_nginx_config: Option<String>,
}

impl NginxConfigFlag {
    pub const UNREAD: &str = "ingress-nginx's ConfigMap may have guards for every Ingress, such as global-auth-url; \
        give --ingress-nginx-config NAMESPACE/NAME, or none";

    pub fn is_given(&self) -> bool {
        self.ingress_nginx_config
            .as_ref()
            .is_some_and(|text| !text.is_empty())
    }

    pub fn name(&self) -> Option<SecretName> {
        namespace_and_name(self.ingress_nginx_config.as_ref()?)
    }
}

fn namespace_and_name(text: &str) -> Option<SecretName> {
    let (namespace, name) = text.split_once('/')?;
    Some((namespace.into(), name.into()))
}

/// An empty variable names none.
fn secret(text: &str) -> Result<String, String> {
    if !text.is_empty() {
        gateway(text)?;
    }
    Ok(text.into())
}

fn config_map(text: &str) -> Result<String, String> {
    let is_valid = ["", "none"].contains(&text) || gateway(text).is_ok();
    if is_valid {
        Ok(text.into())
    } else {
        Err("write NAMESPACE/NAME, or none".into())
    }
}

pub fn gateway(text: &str) -> Result<ObjectKey, String> {
    let parts = text
        .split_once('/')
        .filter(|(_, name)| !name.is_empty() && !name.contains('/'));
    let (namespace, name) = parts.ok_or("write NAMESPACE/NAME")?;
    Ok(ObjectKey::new(
        Kind::Gateway,
        &crate::offline::manifests::namespace(namespace)?,
        name,
    ))
}

/// They are validated as a Tenant's are.
fn limits(text: &str) -> Result<TenantLimits, String> {
    let mut limits = serde_json::Map::new();
    for pair in text.split(',').filter(|pair| !pair.trim().is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let Ok(number) = value.trim().parse::<i64>() else {
            return Err(format!(
                "{pair:?} is not NAME=NUMBER; write it as in maxDomains=10"
            ));
        };
        limits.insert(name.trim().into(), number.into());
    }
    let key = ObjectKey::new(Kind::Tenant, "", "default");
    match validate(&key, &serde_json::json!({"limits": limits})) {
        Ok(Checked::Tenant(tenant)) => Ok(tenant.limits),
        refused => {
            let faults = refused.err().unwrap_or_default();
            let messages: Vec<_> = faults.iter().map(ToString::to_string).collect();
            Err(messages.join("; ").replace("spec.limits.", ""))
        }
    }
}

/// An empty value trusts nothing.
fn trusted_domain(text: &str) -> Result<String, String> {
    match text.trim() {
        name @ ("" | "*") => Ok(name.into()),
        name => Ok(Host::parse(name.trim_start_matches(['*', '.']))?.to_string()),
    }
}

/// Where the proxy stands. On the operator these shape the config for proxies with no agent.
#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Proxy")]
pub struct FrontendFlags {
    /// Where the proxy listens for HTTP
    #[arg(
        long,
        env = "POINTSMAN_HTTP_LISTEN",
        value_name = "IP:PORT",
        default_value = "0.0.0.0:8080"
    )]
    pub http_listen: SocketAddr,
    /// Where the proxy listens for HTTPS
    #[arg(
        long,
        env = "POINTSMAN_HTTPS_LISTEN",
        value_name = "IP:PORT",
        default_value = "0.0.0.0:8443"
    )]
    pub https_listen: SocketAddr,
    /// The HTTPS port that clients see, for redirects [default: 443; for serve, that of --https-listen]
    #[arg(long, env = "POINTSMAN_PUBLIC_HTTPS_PORT", value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    pub public_https_port: Option<u16>,
    #[command(flatten)]
    proxies: TrustedProxiesFlag,
    /// Take the client's address from a PROXY v1 or v2 header that one of --trusted-proxies sends
    #[arg(long, env = "POINTSMAN_PROXY_PROTOCOL", value_parser = BoolishValueParser::new(), num_args = 0..=1, require_equals = true, default_value = "false", default_missing_value = "true", value_name = "BOOL")]
    pub proxy_protocol: bool,
    /// The oldest version of TLS that clients may use
    #[arg(
        long,
        env = "POINTSMAN_TLS_MIN_VERSION",
        value_name = "VERSION",
        value_enum,
        default_value = "1.2"
    )]
    tls_min_version: TlsVersion,
}

#[derive(Args, Clone, Debug)]
pub struct TrustedProxiesFlag {
    /// Addresses or ranges of load balancers whose X-Forwarded-For, -Host and -Proto are believed
    #[arg(long, env = "POINTSMAN_TRUSTED_PROXIES", value_name = "CIDRS", value_delimiter = ',', value_parser = address_range)]
    trusted_proxies: Vec<AddressRange>,
}

impl TrustedProxiesFlag {
    fn ranges(&self) -> Vec<IpNet> {
        self.trusted_proxies.iter().flatten().copied().collect()
    }

    /// For a command that stands in for the operator. Without the flag, nothing is known of the operator's.
    pub fn add_to(&self, mut settings: Settings) -> Settings {
        settings.ingress.trusts_proxies = (!self.ranges().is_empty()).then_some(true);
        settings
    }
}

/// Empty when the flag or its variable is.
type AddressRange = Option<IpNet>;

impl FrontendFlags {
    pub fn frontend(&self) -> anyhow::Result<Frontend> {
        anyhow::ensure!(
            !self.proxy_protocol || !self.proxies.ranges().is_empty(),
            "--proxy-protocol takes headers only from --trusted-proxies; give it the load balancer's addresses"
        );
        Ok(Frontend {
            proxy_protocol: self.proxy_protocol,
            tls_min_version: self.tls_min_version,
            listeners: None,
            http: self.http_listen,
            https: self.https_listen,
            public_https_port: self.public_https_port.unwrap_or(443),
            trusted_proxies: self.proxies.ranges(),
        })
    }
}

fn address_range(text: &str) -> Result<AddressRange, String> {
    let text = text.trim();
    let range = text
        .parse::<IpNet>()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    match range {
        Ok(range) => Ok(Some(range.trunc())),
        Err(_) if text.is_empty() => Ok(None),
        Err(_) => Err("write an address or a range, such as 192.0.2.1 or 192.0.2.0/24".into()),
    }
}
