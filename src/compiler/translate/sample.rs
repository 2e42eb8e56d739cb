//! What an Ingress asks of its callers, learnt without translating each of its hosts and paths.

use super::budget::{self, Budget};
use super::context::Context;
use super::host_tls::TlsHosts;
use super::hosts::{HostSetting, Work};
use super::plan::Plan;
use super::served::{Dialect, MAX_ANNOTATION_BYTES, Served};
use super::virtual_host::{HostFacts, VirtualHost};
use super::{ingress_path, nginx, traefik, treatments};
use crate::compiler::validate::{IngressPath, PathType};
use crate::model::Host;

/// Its annotations say the same of every host, so any one will do.
fn on_a_host<T>(
    served: &Served<'_>,
    context: &Context<'_>,
    read: impl FnOnce(&VirtualHost<'_>) -> T,
) -> T {
    read(&VirtualHost {
        served,
        unsupported: &treatments::unsupported(served),
        context,
        budget: &Budget::new(budget::SAMPLE),
        facts: &HostFacts::default(),
        tls_hosts: &TlsHosts::default(),
        host: Host::any(),
    })
}

/// What it sets for all the paths of each of its hosts.
pub fn host_settings(served: &Served<'_>, context: &Context<'_>) -> Vec<HostSetting> {
    if served.annotation_bytes() > MAX_ANNOTATION_BYTES {
        return vec![HostSetting::Oversized];
    }
    let mut work = Work::default();
    on_a_host(served, context, |virtual_host| match served.dialect {
        Dialect::Traefik => traefik::settle_ingress_host(virtual_host, &mut work),
        _ => nginx::sample_host(virtual_host, &mut work),
    });
    work.settings().cloned().collect()
}

/// Whether any of its paths may have a guard.
pub fn may_guard_paths(served: &Served<'_>, context: &Context<'_>) -> bool {
    if served.annotation_bytes() > MAX_ANNOTATION_BYTES {
        return true;
    }
    on_a_host(served, context, |virtual_host| {
        let ruled = served.ingress.rules.iter().flat_map(|rule| &rule.paths);
        let mut paths = ruled.chain(&served.ingress.default_backend);
        // To Traefik, a Service can name Middlewares too.
        let reads_services = matches!(served.dialect, Dialect::Traefik | Dialect::Unknown);
        if reads_services && paths.any(|path| traefik::annotates_service(virtual_host, path)) {
            return true;
        }
        let root = IngressPath {
            path: "/".into(),
            is_blank: false,
            path_type: PathType::Prefix,
            service: None,
        };
        // A Middleware's guard may hold for some hosts and paths only, as after a redirect.
        served.traefik_annotation("router.middlewares").is_some()
            || ingress_path::plans(virtual_host, String::new(), &root)
                .iter()
                .any(Plan::has_guard)
    })
}
