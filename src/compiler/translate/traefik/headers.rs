//! Traefik's `headers` middleware.

use serde_json::{Value, json};

use super::middleware::UNKNOWN_GUARD;
use crate::compiler::translate::plan::{Loss, Plan};
use crate::compiler::validate::strings;
use crate::model::Protocols;

pub fn apply(plan: &mut Plan, options: &Value, field: &str) {
    for (option, value) in options
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(_, value)| **value != false)
    {
        let text = value.as_str().unwrap_or_default();
        match option.as_str() {
            "customRequestHeaders" | "customResponseHeaders" => {
                let side = if option == "customRequestHeaders" {
                    "request"
                } else {
                    "response"
                };
                for (name, value) in value.as_object().into_iter().flatten() {
                    let value = value.as_str().map_or_else(|| value.to_string(), Into::into);
                    let is_secure = plan.protocols == Protocols::Redirect && value == "https";
                    if side == "request" && name.eq_ignore_ascii_case("host") && !value.is_empty() {
                        plan.is_host_replaced = true;
                        plan.backends
                            .iter_mut()
                            .for_each(|backend| backend.spec["host"] = value.as_str().into());
                    } else if !(is_secure && name.eq_ignore_ascii_case("x-forwarded-proto")) {
                        if side == "request" {
                            plan.take_header_from_guards(name, field);
                        }
                        plan.change_header(side, name, &value);
                    }
                }
            }
            "frameDeny" if options.get("customFrameOptionsValue").is_some() => {}
            "frameDeny" => plan.change_header("response", "X-Frame-Options", "DENY"),
            "customFrameOptionsValue" => plan.change_header("response", "X-Frame-Options", text),
            "contentTypeNosniff" => {
                plan.change_header("response", "X-Content-Type-Options", "nosniff")
            }
            "browserXssFilter" if options.get("customBrowserXSSValue").is_some() => {}
            "customBrowserXSSValue" => plan.change_header("response", "X-XSS-Protection", text),
            "featurePolicy" => plan.change_header("response", "Feature-Policy", text),
            "publicKey" => plan.change_header("response", "Public-Key-Pins", text),
            "contentSecurityPolicyReportOnly" => {
                plan.change_header("response", "Content-Security-Policy-Report-Only", text)
            }
            "browserXssFilter" => {
                plan.change_header("response", "X-XSS-Protection", "1; mode=block")
            }
            "contentSecurityPolicy" => {
                plan.change_header("response", "Content-Security-Policy", text)
            }
            "referrerPolicy" => plan.change_header("response", "Referrer-Policy", text),
            "permissionsPolicy" => plan.change_header("response", "Permissions-Policy", text),
            "stsSeconds" if *value != 0 => {
                let flag =
                    |name: &str, text: &'static str| if options[name] == true { text } else { "" };
                let flags = [
                    flag("stsIncludeSubdomains", "; includeSubDomains"),
                    flag("stsPreload", "; preload"),
                ]
                .concat();
                plan.change_header(
                    "response",
                    "Strict-Transport-Security",
                    &format!("max-age={value}{flags}"),
                );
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
            "stsSeconds"
            | "stsIncludeSubdomains"
            | "stsPreload"
            | "forceSTSHeader"
            | "addVaryHeader" => {}
            _ if option.starts_with("accessControl") && !option.ends_with("Regex") => {}
            "allowedHosts"
                if options["allowedHostsAreRegex"] != true
                    && strings(value).any(|host| host == plan.host.as_str()) => {}
            "sslRedirect" if plan.protocols == Protocols::HttpOnly => plan.redirects = true,
            "sslRedirect" => plan.protocols = Protocols::Redirect,
            "hostsProxyHeaders" | "sslProxyHeaders" | "isDevelopment" | "sslTemporaryRedirect" => {}
            "accessControlAllowOriginListRegex" => plan.lose(
                Loss::Detail,
                field,
                format!("headers.{option} is not carried over"),
            ),
            _ => plan.lose(
                Loss::Guard,
                field,
                format!("headers.{option} {UNKNOWN_GUARD}"),
            ),
        }
    }
}

/// Whether a request header says only how the request came, which is no secret.
pub fn describes_the_request(name: &str) -> bool {
    let forwarded = [
        "Proto", "Protocol", "Scheme", "Ssl", "Host", "Port", "Prefix",
    ]
    .map(|it| format!("X-Forwarded-{it}"));
    forwarded
        .iter()
        .map(String::as_str)
        .chain(["Host", "Connection", "Upgrade"])
        .any(|it| it.eq_ignore_ascii_case(name))
}
