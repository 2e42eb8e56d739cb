//! Traefik's Middleware objects.

use serde_json::{Value, json};

use super::objects::{Found, Lookup, MAX_SPEC_BYTES};
use super::{headers, paths, unknown};
use crate::compiler::translate::Context;
use crate::compiler::translate::plan::{Loss, Plan};
use crate::compiler::translate::rewrite::Rewrite;
use crate::compiler::validate::list;
use crate::model::{Name, Protocols, TraefikKind};
use crate::plugin::parse_duration;

/// Chains that name each other end here.
const MAX_MIDDLEWARES: usize = 32;
/// Each Middleware that bears on some paths only can multiply the parts of a rule.
const MAX_PARTS: usize = 64;
pub const UNKNOWN_GUARD: &str =
    "may keep callers out, and cannot be carried over; bind a guard that does the same";

/// One kind of one Middleware.
struct Step<'a> {
    kind: &'a str,
    options: &'a Value,
    name: String,
    namespace: Name,
    field: &'a str,
}

/// Each reference has a name, and perhaps a namespace. A middleware that bears on some paths only splits the plan.
pub fn apply_all(
    mut plan: Plan,
    references: &[(Value, String)],
    context: &Context<'_>,
) -> Vec<Plan> {
    let home = plan.source.namespace.clone();
    let mut waiting: Vec<_> = references
        .iter()
        .rev()
        .map(|(reference, field)| (reference, field.as_str(), home.clone()))
        .collect();
    let mut steps = Vec::new();
    let mut count = 0;
    let mut total = 0;
    while let Some((reference, field, home)) = waiting.pop() {
        let name = reference["name"].as_str().unwrap_or_default().to_owned();
        let found = context.find(TraefikKind::MIDDLEWARE, reference, &home);
        count += 1;
        total += found.as_ref().map_or(0, |found| found.bytes);
        let is_too_much = count > MAX_MIDDLEWARES || total > MAX_SPEC_BYTES;
        let found = match is_too_much {
            true => Err(
                "takes the path past 32 Middlewares or 64 KiB, or is in a chain that names itself; name fewer",
            ),
            false => found.and_then(|found| check_consent(found, &plan, context)),
        };
        let Found {
            namespace, spec, ..
        } = match found {
            Ok(found) => found,
            Err(why) => {
                plan.lose(
                    Loss::Guard,
                    field,
                    format!("the Middleware {name:?}, which may keep callers out, {why}"),
                );
                if is_too_much {
                    break;
                }
                continue;
            }
        };
        for (kind, options) in spec.as_object().into_iter().flatten() {
            if kind == "chain" {
                waiting.extend(
                    list(&options["middlewares"])
                        .iter()
                        .rev()
                        .map(|link| (link, field, namespace.clone())),
                );
            } else {
                steps.push(Step {
                    kind,
                    options,
                    name: name.clone(),
                    namespace: namespace.clone(),
                    field,
                });
            }
        }
    }
    let mut plans = vec![plan.clone()];
    for (at, step) in steps.iter().enumerate() {
        let rank = 10 * (steps.len() - at);
        plans = plans
            .into_iter()
            .flat_map(|plan| step.apply(plan, rank, context))
            .collect();
        if plans.len() > MAX_PARTS {
            let why = format!(
                "its Middlewares treat its paths in over {MAX_PARTS} ways; name fewer that rewrite"
            );
            plan.lose(Loss::Guard, step.field, why);
            return vec![plan];
        }
    }
    plans
}

/// Traefik lets any namespace name any Middleware, and so have its credentials sent to a backend of its own.
fn check_consent<'a>(found: Found<'a>, plan: &Plan, context: &Context<'_>) -> Lookup<'a> {
    let borrower = &plan.source.namespace;
    let is_allowed = found.namespace == *borrower
        || context.allows_cross_namespace
        || found.allow_from.allows(borrower);
    let mut set = found.spec["headers"]["customRequestHeaders"]
        .as_object()
        .into_iter()
        .flatten();
    let may_hold_a_credential = set
        .any(|(name, value)| value != "" && !headers::describes_the_request(name))
        || found.spec["forwardAuth"]["address"]
            .as_str()
            .is_some_and(|url| url.contains('@'));
    if may_hold_a_credential && !is_allowed {
        return Err("is another namespace's, and may hold a credential; \
                    have it list this namespace in the annotation pointsman.dev/allow-from");
    }
    Ok(found)
}

impl Step<'_> {
    fn apply(&self, mut plan: Plan, rank: usize, context: &Context<'_>) -> Vec<Plan> {
        let (loss, why) = match self.kind {
            // Nothing after a redirect runs.
            _ if plan.redirects || plan.answers_itself() => return vec![plan],
            "stripPrefix" | "addPrefix" | "replacePath" | "replacePathRegex"
            | "stripPrefixRegex" => {
                match paths::rewrite(plan.clone(), self.kind, self.options, rank) {
                    Some(plans) => return plans,
                    None => (
                        Loss::Behaviour,
                        "rewrites these paths in a way that one Route cannot",
                    ),
                }
            }
            _ if self.carry(&mut plan, context).is_some() => return vec![plan],
            "redirectRegex" | "redirectScheme" => {
                (Loss::Behaviour, "redirects in a way that one Route cannot")
            }
            "basicAuth" if self.namespace != plan.source.namespace => (
                Loss::Guard,
                "has a Secret of another namespace; copy both to this one",
            ),
            "grpcWeb" => (Loss::Behaviour, "has no counterpart"),
            "circuitBreaker" | "errors" | "inFlightReq" | "contentType" | "passTLSClientCert" => {
                (Loss::Detail, "is not carried over")
            }
            _ => (Loss::Guard, UNKNOWN_GUARD),
        };
        plan.lose(
            loss,
            self.field,
            format!("{} in the Middleware {:?} {why}", self.kind, self.name),
        );
        vec![plan]
    }

    /// `None` if it cannot be carried over.
    fn carry(&self, plan: &mut Plan, context: &Context<'_>) -> Option<()> {
        let Self {
            kind,
            options,
            field,
            ..
        } = *self;
        let has_only = |known: &[&str]| unknown(options, known).is_none();
        match kind {
            "redirectScheme" if options["scheme"] == "https" => match plan.protocols {
                Protocols::HttpOnly => plan.redirects = true,
                _ => plan.protocols = Protocols::Redirect,
            },
            "redirectRegex" => paths::redirect(plan, options)?,
            "ipAllowList" | "ipWhiteList" if has_only(&["sourceRange", "rejectStatusCode"]) => {
                plan.guard("ip-allowlist", json!({"cidrs": options["sourceRange"]}));
            }
            "basicAuth"
                if self.namespace == plan.source.namespace
                    && has_only(&["secret", "realm", "headerField", "removeHeader"]) =>
            {
                let secret = options["secret"].as_str()?;
                // Traefik takes a Secret's only key, whatever its name.
                let keys = context
                    .lookups
                    .secret_keys(&self.namespace, secret)
                    .filter(|keys| keys.len() == 1);
                let key = keys
                    .as_ref()
                    .and_then(|keys| keys.first())
                    .map_or("users", String::as_str);
                let config = json!({
                    "secretRef": {"name": secret, "key": key},
                    "realm": options["realm"],
                    "userHeader": options["headerField"],
                    "keepAuthorization": options["removeHeader"] != true,
                    "allowLegacyHashes": true,
                });
                if plan.changes_request_header("Authorization") {
                    let why =
                        "Authorization is changed before basicAuth reads it; put basicAuth first";
                    plan.lose(Loss::Guard, field, why);
                }
                plan.guard("basic-auth", config);
            }
            "forwardAuth" if has_only(&FORWARD_AUTH) => {
                let changed = plan.headers_for_next_guard();
                if changed.is_none() || plan.is_host_replaced {
                    let why = "forwardAuth was told of another host, method or URL than the request's; put it first";
                    plan.lose(Loss::Guard, field, why);
                }
                // To Traefik, an empty list is all of them.
                let names = &options["authRequestHeaders"];
                let wanted = (*names != json!([])).then_some(names);
                let config = json!({
                    "url": options["address"],
                    "setHeaders": changed.filter(|headers| !headers.is_empty()),
                    "requestHeaders": wanted,
                    "responseHeaders": options["authResponseHeaders"],
                });
                plan.guard("forward-auth", config);
                if plan.rewrite != Rewrite::Keep {
                    plan.lose(
                        Loss::Guard,
                        field,
                        "forwardAuth judged the rewritten path, and would now get the first; put it first",
                    );
                }
            }
            "rateLimit" if options["average"].as_u64().unwrap_or(0) == 0 => {}
            "rateLimit"
                if has_only(&["average", "period", "burst"])
                    && !plan.blocks.contains_key("rateLimit") =>
            {
                let period = options["period"].as_str().map_or(
                    Some(
                        options["period"]
                            .as_u64()
                            .unwrap_or(1)
                            .saturating_mul(1000)
                            .into(),
                    ),
                    |text| Some(parse_duration(text)?.as_millis()),
                );
                let period = period.filter(|period| *period > 0)?;
                let average = u128::from(options["average"].as_u64()?);
                let windows = [
                    ("second", 1000),
                    ("minute", 60_000),
                    ("hour", 3_600_000),
                    ("day", 86_400_000),
                ];
                let (window, length) = windows.into_iter().find(|(_, length)| {
                    *length >= period && (average * length).is_multiple_of(period)
                })?;
                let rate = u64::try_from(average * length / period).ok()?;
                plan.set_block(
                "rateLimit",
                json!({"rate": rate, "window": window, "burst": options["burst"].as_i64().unwrap_or(1), "scope": "ip"}),
            );
            }
            "headers" => headers::apply(plan, options, field),
            "compress" => plan.set_block("compress", true.into()),
            // Traefik retried only when no response came, as the gateway does when a dial fails.
            "retry" if has_only(&["attempts", "initialInterval"]) => {}
            "buffering" if options["maxResponseBodyBytes"].as_u64().unwrap_or(0) == 0 => {
                if let Some(bytes) = options["maxRequestBodyBytes"]
                    .as_u64()
                    .filter(|bytes| *bytes > 0)
                {
                    plan.set_block("maxRequestBody", bytes.into());
                }
            }
            _ => return None,
        }
        Some(())
    }
}

const FORWARD_AUTH: [&str; 7] = [
    "address",
    "authRequestHeaders",
    "authResponseHeaders",
    "trustForwardHeader",
    "maxResponseBodySize",
    "addAuthCookiesToResponse",
    "preserveLocationHeader",
];
