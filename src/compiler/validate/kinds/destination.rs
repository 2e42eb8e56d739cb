//! Where a Route's requests go.

use std::sync::Arc;

use super::ownership::domain_name;
use super::policy::header_value;
use crate::api::{self, RouteSpec, Scheme};
use crate::compiler::validate::faults::Faults;
use crate::model::{
    BackendRef, BasePath, Destination, Filter, FixedResponse, MirrorRef, Protocols, Redirect,
    RedirectPath, Route,
};

/// Expects the hosts and the matcher of `route` to be set already.
pub fn destine(route: &mut Route, spec: &RouteSpec, faults: &mut Faults) {
    let destination = match (&spec.upstream, &spec.split, &spec.redirect, &spec.respond) {
        (Some(alias), None, None, None) => Destination::Alias(faults.name("upstream", alias)),
        (None, Some(split), None, None) => {
            if split.iter().all(|share| share.weight == Some(0)) {
                faults.add("split", "has no weight above 0; give one Upstream a weight");
            }
            let written = split
                .iter()
                .map(|share| (&*share.upstream, share.weight.unwrap_or(1)));
            Destination::Split(shares(SPLIT, written, faults))
        }
        (None, None, Some(spec), None) => {
            Destination::Redirect(Arc::new(redirect(route, spec, faults)))
        }
        (None, None, None, Some(spec)) => Destination::Respond(Arc::new(respond(spec, faults))),
        _ => {
            return faults.add(
                "upstream",
                "needs exactly one of upstream, split, redirect and respond; give one",
            );
        }
    };
    let written = spec
        .mirror
        .iter()
        .flatten()
        .map(|mirror| (&*mirror.upstream, mirror.percent.unwrap_or(100)));
    let mirrors = shares(MIRROR, written, faults)
        .into_iter()
        .map(|share| MirrorRef {
            alias: share.alias,
            percent: share.weight,
            per_million: None,
        });
    route.filters = route.filters.with(Filter::Mirrors(mirrors.collect()));
    if destination.aliases().next().is_none() {
        refuse_what_needs_a_backend(route, spec, faults);
    }
    route.destination = destination;
}

/// The field names and limits of a list of shares.
struct ShareFields {
    list: &'static str,
    max_items: usize,
    amount: &'static str,
    max_amount: i64,
}

const SPLIT: ShareFields = ShareFields {
    list: "split",
    max_items: 16,
    amount: "weight",
    max_amount: 1_000_000,
};

const MIRROR: ShareFields = ShareFields {
    list: "mirror",
    max_items: 4,
    amount: "percent",
    max_amount: 100,
};

fn shares<'a>(
    fields: ShareFields,
    written: impl Iterator<Item = (&'a str, i64)>,
    faults: &mut Faults,
) -> Vec<BackendRef> {
    let ShareFields {
        list,
        max_items,
        amount,
        max_amount,
    } = fields;
    let mut shares: Vec<BackendRef> = Vec::new();
    for (at, (alias, weight)) in written.enumerate() {
        let alias = faults.name(format_args!("{list}[{at}].upstream"), alias);
        if !alias.is_empty()
            && shares
                .iter()
                .take(max_items)
                .any(|share| share.alias == alias)
        {
            faults.add(
                format_args!("{list}[{at}].upstream"),
                format!("{alias:?} is named twice; keep one"),
            );
        }
        let weight = faults.number(
            format_args!("{list}[{at}].{amount}"),
            weight,
            0..=max_amount,
        );
        shares.push(BackendRef { alias, weight });
    }
    faults.at_most(list, shares.len(), max_items);
    shares.retain(|share| share.weight > 0);
    shares
}

fn refuse_what_needs_a_backend(route: &Route, spec: &RouteSpec, faults: &mut Faults) {
    let sharing = if route.filters.plugin_sharing() == Default::default() {
        "rateLimit.sharing"
    } else {
        "plugins.sharing"
    };
    let mut fields = vec![
        ("replacePrefix", spec.replace_prefix.is_some()),
        ("replacePath", spec.replace_path.is_some()),
        ("mirror", spec.mirror.is_some()),
        (
            "headers.request",
            !route.filters.request_headers().is_empty(),
        ),
        ("timeout", spec.timeout.is_some()),
        ("idleTimeout", spec.idle_timeout.is_some()),
        ("balance", spec.balance.is_some()),
    ];
    fields.push((sharing, route.filters.is_shared()));
    let mut given: Vec<String> = Vec::new();
    for (field, is_given) in fields {
        if is_given {
            given.push(field.into());
        }
    }
    // Every common filter but error pages is for a backend, and only those that are set are written.
    if let Ok(serde_json::Value::Object(common)) = serde_json::to_value(&spec.filters) {
        given.extend(
            common
                .into_iter()
                .map(|(field, _)| field)
                .filter(|field| field != "errorPages"),
        );
    }
    for field in given {
        faults.add(
            field,
            "has no effect on a route that answers by itself; remove it",
        );
    }
}

fn redirect(route: &Route, spec: &api::Redirect, faults: &mut Faults) -> Redirect {
    let path = match (&spec.path, &spec.replace_prefix) {
        (Some(path), None) => faults
            .parse("redirect.path", path, 255, BasePath::parse_whole)
            .map(RedirectPath::Whole),
        (None, Some(prefix)) => {
            let add = faults.parse("redirect.replacePrefix", prefix, 255, BasePath::parse);
            add.map(|add| RedirectPath::Prefix {
                strip: route.matcher.path.prefix.clone(),
                add,
            })
        }
        (None, None) => Some(RedirectPath::Kept),
        (Some(_), Some(_)) => {
            faults.add("redirect", "has both path and replacePrefix; keep one");
            None
        }
    };
    if ![301, 302, 303, 307, 308].contains(&spec.status) {
        faults.add(
            "redirect.status",
            format!(
                "{} is no redirect; use 301, 302, 303, 307 or 308",
                spec.status
            ),
        );
    }
    let host = spec
        .host
        .as_ref()
        .and_then(|host| faults.parse("redirect.host", host, 255, domain_name));
    let is_readable = path.is_some() && host.is_some() == spec.host.is_some();
    let redirect = Redirect {
        status: u16::try_from(spec.status).unwrap_or_default(),
        secure: spec.scheme.map(|scheme| scheme == Scheme::Https),
        is_local: host.as_ref().is_none_or(|host| route.hosts.contains(host)),
        host,
        port: spec
            .port
            .map(|port| faults.number("redirect.port", port, 1..=65_535)),
        path: path.unwrap_or(RedirectPath::Kept),
    };
    if is_readable && leads_back(route, &redirect) {
        faults.add(
            "redirect",
            "leads back to this route; change its host or path. For HTTPS, protocolConfig redirects by itself",
        );
    }
    redirect
}

/// Only where that is certain: another route may take a path that this one matches too.
fn leads_back(route: &Route, redirect: &Redirect) -> bool {
    let own = &route.matcher.path;
    let has_same_path = match &redirect.path {
        RedirectPath::Kept => true,
        RedirectPath::Prefix { strip, add } => strip.encoded() == add.as_str(),
        RedirectPath::Whole(path) => {
            let is_own = BasePath::parse_whole(&own.to_string()).is_ok_and(|own| own == *path);
            is_own && route.matcher.conditions.path_regex.is_none()
        }
    };
    let is_served = match (redirect.secure, route.protocols) {
        (Some(true), Protocols::HttpOnly) | (Some(false), Protocols::HttpsOnly) => false,
        _ => redirect.port.is_none_or(|port| [80, 443].contains(&port)),
    };
    redirect.is_local && has_same_path && is_served
}

pub fn respond(spec: &api::Respond, faults: &mut Faults) -> FixedResponse {
    let body = spec.body.as_deref().unwrap_or_default();
    if [204, 205, 304].contains(&spec.status) && !body.is_empty() {
        faults.add(
            "respond.body",
            format!("cannot go with the status {}; remove it", spec.status),
        );
    }
    let content_type = spec
        .content_type
        .as_ref()
        .and_then(|text| faults.parse("respond.contentType", text, 4096, header_value));
    FixedResponse {
        status: faults.number("respond.status", spec.status, 200..=599),
        content_type: content_type.unwrap_or_else(|| "text/plain; charset=utf-8".into()),
        body: faults
            .parse("respond.body", body, 16_384, |text| Ok(text.into()))
            .unwrap_or_default(),
    }
}
