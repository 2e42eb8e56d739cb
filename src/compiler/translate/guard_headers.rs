//! The request headers that guards see. A Route changes headers after its guards have run, where the source
//! controllers change some before, so those changes are given to `forward-auth` too.

use serde_json::{Map, Value};

use super::plan::{Loss, Plan};
use crate::compiler::validate::{list, strings};
use crate::model::changeable_header;

/// A side of [`Plan::change_header`]: the request, before any guard sees it.
pub const BEFORE_GUARDS: &str = "input";
pub const CLIENT_VERIFY: &str = "Ssl-Client-Verify";

/// `forward-auth` fills them in from the request itself.
const DESCRIBE_THE_REQUEST: [&str; 6] = [
    "X-Forwarded-Host",
    "X-Forwarded-Method",
    "X-Forwarded-Uri",
    "X-Original-Method",
    "X-Original-Uri",
    "X-Original-Url",
];

fn is_forward_auth(guard: &Value) -> bool {
    guard["ref"] == "forward-auth"
}

/// Whether `guard` sets or removes the header on the requests that it lets pass.
fn writes(guard: &Value, name: &str) -> bool {
    let config = &guard["config"];
    let takes_password = guard["ref"] == "basic-auth" && config["keepAuthorization"] != true;
    let mut written = strings(&config["responseHeaders"])
        .chain(config["userHeader"].as_str())
        .chain(takes_password.then_some("Authorization"));
    written.any(|written| written.eq_ignore_ascii_case(name))
}

impl Plan {
    /// Each request header that is changed so far, with an empty value if it is removed.
    fn changed_request_headers(&self) -> Vec<(&str, &str)> {
        let Some(changes) = self.blocks.get("headers").map(|both| &both["request"]) else {
            return Vec::new();
        };
        let set = changes["set"].as_object().into_iter().flatten();
        let set = set.map(|(name, value)| (name.as_str(), value.as_str().unwrap_or_default()));
        set.chain(strings(&changes["remove"]).map(|name| (name, "")))
            .collect()
    }

    pub(super) fn changes_request_header(&self, name: &str) -> bool {
        self.changed_request_headers()
            .iter()
            .any(|(changed, _)| changed.eq_ignore_ascii_case(name))
    }

    /// The `setHeaders` of a `forward-auth` that comes after all that is in the plan so far. `None` if the service
    /// cannot be told what it would have been.
    pub(super) fn headers_for_next_guard(&self) -> Option<Map<String, Value>> {
        let mut headers = Map::new();
        for (name, value) in self.changed_request_headers() {
            if !value.is_empty()
                && DESCRIBE_THE_REQUEST
                    .iter()
                    .any(|fact| fact.eq_ignore_ascii_case(name))
            {
                return None;
            }
            let is_replaced = self.guards.iter().any(|guard| writes(guard, name));
            if !is_replaced && changeable_header(name).is_ok() {
                headers.insert(name.into(), value.into());
            }
        }
        Some(headers)
    }

    /// For a change that comes after the guards so far. A guard's own change would win over the Route's.
    pub(super) fn take_header_from_guards(&mut self, name: &str, field: &str) {
        let Some(first) = self.guards.iter().position(|guard| writes(guard, name)) else {
            return;
        };
        if self.guards[first + 1..].iter().any(is_forward_auth) {
            let why = format!(
                "{name:?} is set by one guard, read by another and then changed; remove that change"
            );
            return self.lose(Loss::Guard, field, why);
        }
        let is_it = |value: &Value| {
            value
                .as_str()
                .is_some_and(|known| known.eq_ignore_ascii_case(name))
        };
        for guard in self.guards.iter_mut().filter(|guard| writes(guard, name)) {
            let Some(config) = guard.get_mut("config").and_then(Value::as_object_mut) else {
                continue;
            };
            if let Some(names) = config.get_mut("responseHeaders") {
                *names = list(names)
                    .iter()
                    .filter(|known| !is_it(known))
                    .cloned()
                    .collect();
            } else if config.get("userHeader").is_some_and(is_it) {
                config.remove("userHeader");
            } else {
                config.insert("keepAuthorization".into(), true.into());
            }
        }
    }

    /// Call it once all of the host's settings are applied.
    pub(super) fn settle_request_headers(&mut self) {
        for name in self.overwritten_headers {
            if !self.changes_request_header(name) {
                self.change_header("request", name, "");
            }
        }
        // Such as a path for ACME's challenges, on a host that otherwise asks for certificates.
        if self.client_ca.is_none()
            && self
                .headers_before_guards
                .get(CLIENT_VERIFY)
                .is_some_and(|it| it == "SUCCESS")
        {
            self.change_header(BEFORE_GUARDS, CLIENT_VERIFY, "");
        }
        if self.headers_before_guards.is_empty() {
            return;
        }
        if self.headers_before_guards.contains_key("Authorization") {
            self.refuse_basic_auth();
        }
        let mut headers = self.headers_before_guards.clone();
        let tells_of_certificates = self.client_ca.is_some() && headers.contains_key(CLIENT_VERIFY);
        if tells_of_certificates {
            headers.retain(|name, _| !name.starts_with("Ssl-Client-"));
        }
        for guard in self
            .guards
            .iter_mut()
            .filter(|guard| is_forward_auth(guard))
        {
            let Some(config) = guard.get_mut("config").and_then(Value::as_object_mut) else {
                continue;
            };
            if tells_of_certificates {
                config.insert("sslClientHeaders".into(), true.into());
            }
            let mut all = headers.clone();
            all.extend(
                config
                    .get("setHeaders")
                    .and_then(Value::as_object)
                    .cloned()
                    .unwrap_or_default(),
            );
            if !all.is_empty() {
                config.insert("setHeaders".into(), all.into());
            }
        }
    }

    fn refuse_basic_auth(&mut self) {
        if self.guards.iter().any(|guard| guard["ref"] == "basic-auth") {
            self.lose_here(
                Loss::Guard,
                "Authorization is changed before basic auth reads it; remove that change",
            );
        }
    }
}
