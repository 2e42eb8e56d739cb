//! TrafficPolicy.

use std::sync::Arc;

use super::balancing::require_probe_path;
use super::destination::respond;
use super::filters::common_filters;
use super::policy::{self, Blocks};
use crate::api::{self, TargetKind, TargetRef, TrafficPolicySpec};
use crate::compiler::validate::checked::{CheckedPolicy, CheckedTarget, PluginUse};
use crate::compiler::validate::faults::Faults;
use crate::model::{
    AutoRollback, Filter, FilterKind, Filters, Kind, Name, Policy, ProxyProtocol, Sharing,
    find_filter,
};

const DEFAULT_WINDOW_MS: u64 = 120_000;
const DEFAULT_MIN_REQUESTS: i64 = 50;
const DEFAULT_MAX_ERROR_PERCENT: f64 = 5.0;

pub fn policy(namespace: &Name, spec: &TrafficPolicySpec, faults: &mut Faults) -> CheckedPolicy {
    faults.at_most("targetRefs", spec.target_refs.len(), 16);
    let mut targets = Vec::new();
    for (at, written) in spec.target_refs.iter().enumerate().take(16) {
        let field = format!("targetRefs[{at}]");
        let target = target(&field, namespace, written, faults);
        if targets.contains(&target) {
            faults.add(field, "is listed twice; keep one");
        }
        targets.push(target);
    }
    let is_for_grpc = |target: &CheckedTarget| target.kind == Some(Kind::GRPCRoute);
    if targets.is_empty() || !targets.iter().all(is_for_grpc) {
        require_probe_path(&spec.filters, ", or target only GRPCRoutes", faults);
    }

    let mut plugins = PluginUse::default();
    let common = common_filters(&spec.filters, &mut plugins, faults);
    let connection = policy::connection(&spec.timeout, &spec.idle_timeout, spec.balance, faults);
    let blocks = Blocks {
        headers: &spec.headers,
        cors: &spec.cors,
        rate_limit: &spec.rate_limit,
        plugins: &spec.plugins,
    };
    let policy = Policy {
        filters: policy::filters(blocks, &mut plugins, faults)
            .under(&common)
            .under(&Filters::from_iter(spec.proxy_protocol.map(proxy_protocol)))
            .with(Filter::Connection(connection)),
        response: spec
            .respond
            .as_ref()
            .map(|spec| Arc::new(respond(spec, faults))),
        auto_rollback: spec
            .auto_rollback
            .as_ref()
            .map(|spec| auto_rollback(spec, faults)),
        is_enforced: spec.enforce,
        sharing: policy::sharing(spec.sharing),
        ..Policy::default()
    };
    if !targets.iter().any(|target| target.kind.is_none()) {
        refuse_sharing(&policy, faults);
    }
    check_for_streams(&policy, &targets, faults);
    CheckedPolicy {
        policy,
        targets,
        plugins,
    }
}

fn proxy_protocol(version: api::ProxyProtocol) -> Filter {
    Filter::ProxyProtocol(match version {
        api::ProxyProtocol::V1 => ProxyProtocol::V1,
        api::ProxyProtocol::V2 => ProxyProtocol::V2,
    })
}

/// Refuses what would have no effect on any target. A guard that cannot run closes them instead.
fn check_for_streams(policy: &Policy, targets: &[CheckedTarget], faults: &mut Faults) {
    let all_are = |fits: fn(Kind) -> bool| {
        !targets.is_empty() && targets.iter().all(|target| target.kind.is_some_and(fits))
    };
    let has_connections = |kind| matches!(kind, Kind::TCPRoute | Kind::TLSRoute);
    if policy.filters.has(FilterKind::ProxyProtocol) && !all_are(has_connections) {
        faults.add(
            "proxyProtocol",
            "is only for TCPRoutes and TLSRoutes; target no others",
        );
    }
    if !all_are(Kind::is_stream) {
        return;
    }
    for filter in policy.filters.iter() {
        let field = match filter {
            Filter::Plugins(_) | Filter::RateLimit(_) | Filter::ProxyProtocol(_) => continue,
            Filter::Connection(connection) if connection.timeout_ms.is_none() => continue,
            Filter::Connection(_) => "timeout",
            Filter::RequestHeaders(_) | Filter::ResponseHeaders(_) => "headers",
            other => other.kind().into(),
        };
        faults.add(
            field,
            "has no effect on a route that does not speak HTTP; remove it",
        );
    }
}

fn auto_rollback(spec: &api::AutoRollback, faults: &mut Faults) -> AutoRollback {
    let window = spec
        .window
        .as_ref()
        .and_then(|text| faults.milliseconds("autoRollback.window", text));
    if window.is_some_and(|window| !(30_000..=3_600_000).contains(&window)) {
        faults.add("autoRollback.window", "is out of range; use from 30s to 1h");
    }
    let percent = spec.max_error_rate.unwrap_or(DEFAULT_MAX_ERROR_PERCENT);
    if !(0.0..=99.0).contains(&percent) {
        faults.add(
            "autoRollback.maxErrorRate",
            format!("{percent} is out of range; use a percentage from 0 to 99"),
        );
    }
    let min_requests = spec.min_requests.unwrap_or(DEFAULT_MIN_REQUESTS);
    AutoRollback {
        window_ms: window.unwrap_or(DEFAULT_WINDOW_MS),
        min_requests: faults.number("autoRollback.minRequests", min_requests, 1..=1_000_000),
        max_errors_per_million: (percent * 10_000.0).round() as u32,
    }
}

fn refuse_sharing(policy: &Policy, faults: &mut Faults) {
    let of_limit = find_filter!(policy.filters, RateLimit).map(|limit| limit.sharing);
    for (field, sharing) in [
        ("sharing", policy.sharing),
        ("plugins.sharing", policy.filters.plugin_sharing()),
        ("rateLimit.sharing", of_limit.unwrap_or_default()),
    ] {
        if sharing != Sharing::Private {
            faults.add(
                field,
                "has no effect unless a target is the Namespace; remove it, or add that target",
            );
        }
    }
}

fn target(field: &str, namespace: &Name, spec: &TargetRef, faults: &mut Faults) -> CheckedTarget {
    let api::TargetRef {
        group,
        kind,
        name,
        section_name,
    } = spec;
    let kind = kind_of(*kind);
    let own_group = kind.map_or("", Kind::group);
    if group.as_ref().is_some_and(|group| group != own_group) {
        faults.add(
            format_args!("{field}.group"),
            format!("is not the group of this kind; write {own_group:?}"),
        );
    }
    let name = match kind {
        Some(_) => faults.name(format_args!("{field}.name"), name),
        None if **name == **namespace || name == CheckedTarget::EVERY_NAMESPACE => {
            name.as_str().into()
        }
        None => {
            let message = format!(
                "must be the policy's own namespace; write {namespace}, or move the policy"
            );
            faults.add(format_args!("{field}.name"), message);
            Name::default()
        }
    };
    if section_name.is_some() && !kind.is_some_and(Kind::is_gateway_api) {
        faults.add(
            format_args!("{field}.sectionName"),
            "has no effect, as this kind has no named parts; remove it",
        );
    }
    let section = section_name
        .as_ref()
        .map(|name| faults.name(format_args!("{field}.sectionName"), name));
    CheckedTarget {
        kind,
        name,
        section,
    }
}

fn kind_of(kind: TargetKind) -> Option<Kind> {
    match kind {
        TargetKind::HttpRoute => Some(Kind::HTTPRoute),
        TargetKind::GrpcRoute => Some(Kind::GRPCRoute),
        TargetKind::TlsRoute => Some(Kind::TLSRoute),
        TargetKind::TcpRoute => Some(Kind::TCPRoute),
        TargetKind::UdpRoute => Some(Kind::UDPRoute),
        TargetKind::Gateway => Some(Kind::Gateway),
        TargetKind::ListenerSet => Some(Kind::ListenerSet),
        TargetKind::Ingress => Some(Kind::Ingress),
        TargetKind::Route => Some(Kind::Route),
        TargetKind::ServiceDomainMapping => Some(Kind::ServiceDomainMapping),
        TargetKind::Namespace => None,
    }
}
