//! The request headers that guards see. A Route changes headers after its guards have run, where
//! the source controllers change some before, so those changes are given to `forward-auth` too.

use std::collections::BTreeMap;

use super::guard::{AuthDialect, Guard};
use super::headers::Side;
use super::note::Loss;
use super::plan::Plan;
use crate::model::{Template, changeable_header};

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

impl Plan {
    /// The `setHeaders` of a `forward-auth` that comes after all that is in the plan so far. `None`
    /// if the service cannot be told what it would have been.
    pub(super) fn headers_for_next_guard(&self) -> Option<BTreeMap<String, String>> {
        let mut headers = BTreeMap::new();
        for (name, value) in self.headers.changed_in_request() {
            if !value.is_empty()
                && DESCRIBE_THE_REQUEST
                    .iter()
                    .any(|fact| fact.eq_ignore_ascii_case(name))
            {
                return None;
            }
            let is_replaced = self.guards.iter().any(|guard| guard.writes(name));
            if !is_replaced && changeable_header(name).is_ok() {
                headers.insert(name.into(), value.into());
            }
        }
        Some(headers)
    }

    /// For a change that comes after the guards so far. A guard's own change would win over the
    /// Route's.
    pub(super) fn take_header_from_guards(&mut self, name: &str, field: &str) {
        let Some(first) = self.guards.iter().position(|guard| guard.writes(name)) else {
            return;
        };
        if self.guards[first + 1..]
            .iter()
            .any(|guard| matches!(guard, Guard::ForwardAuth(_)))
        {
            let why = format!(
                "{name:?} is set by one guard, read by another and then changed; remove that change"
            );
            return self.lose(Loss::Guard, field, why);
        }
        for guard in self.guards.iter_mut().filter(|guard| guard.writes(name)) {
            guard.stop_writing(name);
        }
    }

    /// Call it once all of the host's settings are applied.
    pub(super) fn settle_request_headers(&mut self) {
        for name in self.overwritten_headers {
            if !self.headers.changes_in_request(name) {
                self.headers.change(Side::Request, name, "");
            }
        }
        if self.headers.before_guards.is_empty() {
            return;
        }
        let has_basic_auth = self
            .guards
            .iter()
            .any(|guard| matches!(guard, Guard::BasicAuth(_)));
        if has_basic_auth && self.headers.before_guards.contains_key("Authorization") {
            self.lose_here(
                Loss::Guard,
                "Authorization is changed before basic auth reads it; remove that change",
            );
        }
        let mut headers = self.headers.before_guards.clone();
        let tells_of_certificates = self.client_ca.is_some() && headers.contains_key(CLIENT_VERIFY);
        if tells_of_certificates {
            headers.retain(|name, _| !name.starts_with("Ssl-Client-"));
        }
        for guard in &mut self.guards {
            if let Guard::ForwardAuth(auth) = guard {
                auth.ssl_client_headers |= tells_of_certificates;
                let has_variables = auth.dialect == Some(AuthDialect::IngressNginx);
                for (name, value) in &headers {
                    auth.set_headers.entry(name.clone()).or_insert_with(|| {
                        if has_variables {
                            Template::literal(value).to_string()
                        } else {
                            value.clone()
                        }
                    });
                }
            }
        }
    }
}
