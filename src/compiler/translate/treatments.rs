//! What each path of an Ingress loses by the annotations that are not carried over.

use super::annotations::{NGINX_PREFIX, TRAEFIK_PREFIX, field};
use super::known::{self, Row, Treatment};
use super::note::{Loss, Note};
use super::plan::add_note;
use super::served::{Dialect, Served};

/// Parts of the prefixes of other controllers' annotations.
const CONTROLLERS: &str = "ingress nginx traefik haproxy konghq contour apisix skipper zalando ambassador pomerium tailscale";

/// Parts of the names of those that may keep callers out.
const GUARD_WORDS: &str = "access acl allow auth block cert cidr client-ca config deny filter firewall inbound internal jwt limit \
    middleware modsec mtls oidc plugin polic predicate private routes scheme secret secur snippet source-range tls-verify waf whitelist";

/// Values with which an annotation asks for nothing.
const INERT: [(&str, &str); 3] = [
    ("auth-tls-verify-depth", "1"),
    ("proxy-http-version", "1.1"),
    ("limit-rate", "0"),
];

fn has_any(text: &str, parts: &str) -> bool {
    parts.split_whitespace().any(|part| text.contains(part))
}

pub fn unsupported(served: &Served<'_>) -> Vec<Note> {
    let mut notes = Vec::new();
    for (full, value) in &served.ingress.annotations {
        if let Some((loss, why)) = judge(served, full, value) {
            add_note(&mut notes, Note::new(loss, field("", full), why));
        }
    }
    notes
}

fn judge(served: &Served<'_>, full: &str, value: &str) -> Option<(Loss, String)> {
    let Served {
        ingress,
        dialect,
        is_own,
        ..
    } = *served;
    let (prefix, name) = full.split_once('/').unwrap_or(("", full));
    let lower = name.to_ascii_lowercase();
    let is_nginxs = full.starts_with(NGINX_PREFIX);
    let is_traefiks = full.starts_with(TRAEFIK_PREFIX);
    // With no class, an imported Ingress may have been any controller's.
    let controller = match dialect {
        _ if is_own || (served.is_imported && ingress.class.is_none()) => None,
        Dialect::Nginx => Some("ingress-nginx"),
        Dialect::Traefik => Some("Traefik"),
        Dialect::Standard | Dialect::Unknown => None,
    };
    let ignored = || match controller {
        Some(controller) => Some((
            Loss::Ignored,
            format!("is ignored, as it was by {controller}"),
        )),
        None => Some((
            Loss::Ignored,
            "is another controller's, and is ignored".into(),
        )),
    };
    let row = match dialect {
        Dialect::Traefik if is_nginxs => return ignored(),
        Dialect::Nginx if is_traefiks => return ignored(),
        _ if is_nginxs && served.drops_snippet(name) => {
            return Some((
                Loss::Ignored,
                "is ignored, as allow-snippet-annotations is false in ingress-nginx's ConfigMap"
                    .into(),
            ));
        }
        _ if is_nginxs => known::find(known::NGINX, name),
        Dialect::Traefik if is_traefiks => known::find(known::TRAEFIK, &lower),
        // Beside nginx's annotations, Traefik's are not read.
        Dialect::Unknown
            if is_traefiks && is_own && known::find(known::TRAEFIK, &lower).is_some() =>
        {
            if lower != "router.middlewares"
                && lower != "router.tls.options"
                && (lower != "router.entrypoints" || is_public(value))
            {
                return ignored();
            }
            None
        }
        _ => known::find(known::OTHERS, full),
    };
    if let Some(row) = row {
        let is_inert = ["", "false", "off"].contains(&value) || INERT.contains(&(name, value));
        if is_inert {
            return None;
        }
        return of_row(row).or_else(|| doubt_snippet(served, name));
    }
    let is_a_controllers = has_any(prefix, CONTROLLERS);
    let may_guard = match controller {
        // Traefik serves nothing of an Ingress with an option of a router that it does not know.
        Some(_) => is_traefiks && lower.starts_with("router."),
        None if dialect == Dialect::Unknown && !is_own => true,
        None => is_nginxs || is_traefiks || (is_a_controllers && has_any(&lower, GUARD_WORDS)),
    };
    if may_guard {
        return Some((
            Loss::Guard,
            "is not known, and may keep callers out; correct it, or remove it".into(),
        ));
    }
    if is_a_controllers { ignored() } else { None }
}

/// The default changed in ingress-nginx 1.9, and its release is not known. A snippet may be a guard, so it holds.
fn doubt_snippet(served: &Served<'_>, name: &str) -> Option<(Loss, String)> {
    let is_in_doubt =
        name.ends_with("-snippet") && served.config?.flag("allow-snippet-annotations").is_none();
    let why = "holds here, and ingress-nginx ignored it from 1.9 on; set allow-snippet-annotations in its ConfigMap";
    is_in_doubt.then(|| (Loss::Detail, why.into()))
}

fn is_public(entry_points: &str) -> bool {
    super::annotations::items(entry_points)
        .all(|name| ["web", "websecure", "http", "https"].contains(&name))
}

fn of_row(row: &Row) -> Option<(Loss, String)> {
    let why = row.meaning;
    match row.treatment {
        Treatment::Carried | Treatment::Harmless => None,
        Treatment::Ignored => Some((Loss::Ignored, format!("is ignored: {why}"))),
        Treatment::Differs => Some((Loss::Detail, format!("is not carried over: {why}"))),
        Treatment::Closes => Some((Loss::Guard, format!("{why}; remove it"))),
    }
}
