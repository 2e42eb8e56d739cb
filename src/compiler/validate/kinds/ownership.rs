//! Tenants and Domains.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::api::{DomainSpec, TenantSpec};
use crate::compiler::validate::checked::{CheckedDomain, CheckedTenant};
use crate::compiler::validate::faults::{Faults, label};
use crate::model::{Fault, Host};

pub fn tenant(name: &str, spec: &TenantSpec, faults: &mut Faults) -> CheckedTenant {
    if label(name).is_err() || name.len() > 63 {
        faults.push(Fault::new(
            "metadata.name",
            format!("{name:?} cannot be a namespace; name a Tenant after its namespace"),
        ));
    }
    let limits = spec.limits.unwrap_or_default();
    for (field, value, max) in [
        ("maxDomains", limits.max_domains, 10_000),
        (
            "maxDomainMappingsPerProject",
            limits.max_domain_mappings_per_project,
            1000,
        ),
        (
            "maxRoutesPerProject",
            limits.max_routes_per_project,
            100_000,
        ),
        ("maxConfigCost", limits.max_config_cost, 10_000_000),
        (
            "maxConcurrentRequests",
            limits.max_concurrent_requests,
            1_000_000,
        ),
        (
            "maxConcurrentVerifications",
            limits.max_concurrent_verifications,
            50,
        ),
        ("verificationRateLimit", limits.verification_rate_limit, 100),
        ("maxAutoRetryAttempts", limits.max_auto_retry_attempts, 100),
        (
            "autoRetryIntervalHours",
            limits.auto_retry_interval_hours,
            168,
        ),
    ] {
        if let Some(value) = value {
            faults.number::<i64>(format_args!("limits.{field}"), value, 1..=max);
        }
    }
    if let Some(value) = limits.max_gateways {
        faults.number::<i64>("limits.maxGateways", value, 0..=1000);
    }
    let gateway_addresses = faults.list(
        "gatewayAddresses",
        &spec.gateway_addresses,
        (64, 64),
        address_range,
    );
    CheckedTenant {
        gateway_addresses,
        parent: spec
            .parent
            .as_ref()
            .map(|parent| faults.label("parent", parent)),
        limits,
    }
}

fn address_range(text: &str) -> Result<IpNet, String> {
    let range = text
        .parse()
        .or_else(|_| text.parse::<IpAddr>().map(Into::into));
    range.map_err(|_| {
        format!("{text:?} is not an address or range; write one such as 203.0.113.0/28")
    })
}

pub fn domain(spec: &DomainSpec, faults: &mut Faults) -> Option<CheckedDomain> {
    let project = |text: &str| {
        if text == "*" {
            Ok(text.into())
        } else {
            label(text)
        }
    };
    let mut projects = faults.list("projects", &spec.projects, (1000, 63), project);
    projects.sort();
    projects.dedup();
    let domain = faults.parse("domain", &spec.domain, 255, domain_name)?;
    Some(CheckedDomain {
        domain,
        method: spec.verification_method,
        projects,
        share_hosts: spec.share_hosts,
    })
}

pub fn domain_name(text: &str) -> Result<Host, String> {
    let host = Host::parse(text)?;
    match host.as_str().strip_prefix("*.") {
        Some(bare) => Err(format!(
            "{text:?} is a wildcard; write {bare} here (a mapping takes subdomain: \"*\")"
        )),
        None => Ok(host),
    }
}
