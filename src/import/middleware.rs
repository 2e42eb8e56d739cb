//! Traefik's Middleware objects.

use serde_json::{Value, json};

use super::plan::{Loss, Plan};
use super::{Input, list, strings};
use crate::model::{Name, Protocols};

const MAX_CHAIN_DEPTH: usize = 4;
const MAX_CHAIN_LENGTH: usize = 16;
const UNKNOWN_GUARD: &str = "may keep callers out, and cannot be carried over; bind a guard that does the same";

/// `reference` has a name, and perhaps a namespace.
pub fn apply(plan: &mut Plan<'_>, input: &Input, reference: &Value, field: &str, depth: usize) {
    let name = reference["name"].as_str().unwrap_or_default();
    let found = match name.strip_suffix("@kubernetescrd") {
        // Traefik joins namespace and name with a hyphen, which either may also hold.
        Some(joined) => joined.match_indices('-').find_map(|(at, _)| {
            input.middlewares.get_key_value(&(joined.get(..at)?.into(), joined.get(at + 1..)?.into()))
        }),
        None => {
            let namespace = reference["namespace"].as_str().map_or(plan.original.namespace.clone(), Name::from);
            input.middlewares.get_key_value(&(namespace, name.into()))
        }
    };
    let Some(((namespace, _), spec)) = found else {
        return plan.lose(
            Loss::Guard,
            field,
            format!("the Middleware {name:?} is not in the input, and may keep callers out; add it"),
        );
    };
    for (kind, options) in spec.as_object().into_iter().flatten() {
        let links = list(&options["middlewares"]);
        if kind == "chain" && depth < MAX_CHAIN_DEPTH && links.len() <= MAX_CHAIN_LENGTH {
            for link in links {
                let link = json!({"name": link["name"], "namespace": link["namespace"].as_str().unwrap_or(namespace)});
                apply(plan, input, &link, field, depth + 1);
            }
        } else if carry(plan, kind, options, *namespace == plan.original.namespace, field).is_none() {
            let (loss, why) = match kind.as_str() {
                "compress" | "buffering" | "retry" | "circuitBreaker" | "errors" | "inFlightReq" | "contentType"
                | "rateLimit" => (Loss::Detail, "is not carried over"),
                "stripPrefix" | "stripPrefixRegex" | "addPrefix" | "replacePath" | "replacePathRegex"
                | "redirectRegex" | "redirectScheme" | "grpcWeb" => {
                    (Loss::Behaviour, "does more than replace the route's prefix or redirect to HTTPS")
                }
                _ => (Loss::Guard, UNKNOWN_GUARD),
            };
            plan.lose(loss, field, format!("{kind} in the Middleware {name:?} {why}"));
        }
    }
}

/// `None` if it cannot be carried over.
fn carry(plan: &mut Plan<'_>, kind: &str, options: &Value, is_local: bool, field: &str) -> Option<()> {
    let has_only =
        |known: &[&str]| options.as_object().is_some_and(|map| map.keys().all(|name| known.contains(&name.as_str())));
    // What the matched prefix has become so far.
    let prefix = plan
        .blocks
        .get("replacePrefix")
        .and_then(Value::as_str)
        .unwrap_or(plan.path.as_str())
        .trim_end_matches('/')
        .to_owned();
    match kind {
        "stripPrefix" | "addPrefix" if plan.pattern.is_some() => return None,
        "stripPrefix" => {
            let stripped = strings(&options["prefixes"])
                .map(|one| one.trim_end_matches('/'))
                .find(|one| prefix.starts_with(one))?;
            let rest = prefix.strip_prefix(stripped).filter(|rest| rest.is_empty() || rest.starts_with('/'))?;
            plan.set_block("replacePrefix", if rest.is_empty() { "/" } else { rest }.into());
            plan.change_header("request", "X-Forwarded-Prefix", stripped);
        }
        "addPrefix" => plan.set_block(
            "replacePrefix",
            format!("{}{prefix}", options["prefix"].as_str()?.trim_end_matches('/')).into(),
        ),
        "replacePath" if plan.exact.is_some() => plan.set_block("replacePrefix", options["path"].as_str()?.into()),
        "redirectScheme" if options["scheme"] == "https" => match plan.protocols {
            Protocols::HttpOnly => plan.redirects = true,
            _ => plan.protocols = Protocols::Redirect,
        },
        "ipAllowList" | "ipWhiteList" if has_only(&["sourceRange", "rejectStatusCode"]) => {
            plan.guard("ip-allowlist", json!({"cidrs": options["sourceRange"]}));
        }
        "basicAuth" if is_local && has_only(&["secret", "realm", "headerField", "removeHeader"]) => {
            let config = json!({
                "secretRef": {"name": options["secret"].as_str()?, "key": "users"},
                "realm": options["realm"],
                "userHeader": options["headerField"],
                "keepAuthorization": options["removeHeader"] != true,
            });
            plan.basic_auth(field, config);
        }
        "forwardAuth"
            if has_only(&[
                "address",
                "authRequestHeaders",
                "authResponseHeaders",
                "trustForwardHeader",
                "maxResponseBodySize",
            ]) =>
        {
            let config = json!({
                "url": options["address"],
                "requestHeaders": options["authRequestHeaders"],
                "responseHeaders": options["authResponseHeaders"],
            });
            plan.guard("forward-auth", config);
        }
        "rateLimit" if has_only(&["average", "period", "burst"]) && !plan.blocks.contains_key("rateLimit") => {
            let period = options["period"]
                .as_str()
                .map_or(Some(options["period"].as_u64().unwrap_or(1).saturating_mul(1000).into()), |text| {
                    Some(humantime::parse_duration(text).ok()?.as_millis())
                });
            let period = period.filter(|period| *period > 0)?;
            let average = u128::from(options["average"].as_u64()?);
            let windows = [("second", 1000), ("minute", 60_000), ("hour", 3_600_000), ("day", 86_400_000)];
            let (window, length) = windows
                .into_iter()
                .find(|(_, length)| *length >= period && (average * length).is_multiple_of(period))?;
            let rate = u64::try_from(average * length / period).ok()?;
            plan.set_block(
                "rateLimit",
                json!({"rate": rate, "window": window, "burst": options["burst"].as_i64().unwrap_or(1), "scope": "ip"}),
            );
        }
        "headers" => headers(plan, options, field),
        _ => return None,
    }
    Some(())
}

fn headers(plan: &mut Plan<'_>, options: &Value, field: &str) {
    for (option, value) in options.as_object().into_iter().flatten().filter(|(_, value)| **value != false) {
        let text = value.as_str().unwrap_or_default();
        match option.as_str() {
            "customRequestHeaders" | "customResponseHeaders" => {
                let side = if option == "customRequestHeaders" { "request" } else { "response" };
                for (name, value) in value.as_object().into_iter().flatten() {
                    plan.change_header(side, name, &value.as_str().map_or_else(|| value.to_string(), Into::into));
                }
            }
            "frameDeny" if options.get("customFrameOptionsValue").is_some() => {}
            "frameDeny" => plan.change_header("response", "X-Frame-Options", "DENY"),
            "customFrameOptionsValue" => plan.change_header("response", "X-Frame-Options", text),
            "contentTypeNosniff" => plan.change_header("response", "X-Content-Type-Options", "nosniff"),
            "browserXssFilter" => plan.change_header("response", "X-XSS-Protection", "1; mode=block"),
            "contentSecurityPolicy" => plan.change_header("response", "Content-Security-Policy", text),
            "referrerPolicy" => plan.change_header("response", "Referrer-Policy", text),
            "permissionsPolicy" => plan.change_header("response", "Permissions-Policy", text),
            "stsSeconds" if *value != 0 => {
                let flag = |name: &str, text: &'static str| if options[name] == true { text } else { "" };
                let flags =
                    [flag("stsIncludeSubdomains", "; includeSubDomains"), flag("stsPreload", "; preload")].concat();
                plan.change_header("response", "Strict-Transport-Security", &format!("max-age={value}{flags}"));
            }
            "accessControlAllowOriginList" => {
                let cors = json!({
                    "allowedOrigins": value,
                    "allowedMethods": options["accessControlAllowMethods"],
                    "allowedHeaders": options["accessControlAllowHeaders"],
                    "exposeHeaders": options["accessControlExposeHeaders"],
                });
                plan.set_cors(
                    cors,
                    options["accessControlAllowCredentials"] == true,
                    options["accessControlMaxAge"].as_i64(),
                );
            }
            "stsSeconds" | "stsIncludeSubdomains" | "stsPreload" | "forceSTSHeader" | "addVaryHeader" => {}
            _ if option.starts_with("accessControl") && !option.ends_with("Regex") => {}
            "allowedHosts" => plan.lose(Loss::Guard, field, format!("headers.allowedHosts {UNKNOWN_GUARD}")),
            _ => plan.lose(Loss::Detail, field, format!("headers.{option} is not carried over")),
        }
    }
}
