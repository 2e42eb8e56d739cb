//! What a credential may be used for.

use http::HeaderMap;
use serde::{Deserialize, Serialize};

use super::{PathMatch, PathPrefix, RequestTarget};

/// With one of these, many frameworks act as if the request had another method.
const METHOD_OVERRIDES: [&str; 3] = [
    "x-http-method-override",
    "x-http-method",
    "x-method-override",
];
const METHOD_PARAMETER: &str = "_method";

/// An empty list allows all.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct CredentialUse {
    pub path_prefixes: Vec<PathPrefix>,
    pub methods: Vec<String>,
    /// `NAMESPACE/NAME` or `NAMESPACE/*`.
    pub service_accounts: Vec<String>,
}

impl CredentialUse {
    /// `target` is the path and query that the backend gets.
    pub(super) fn allows_request_line(&self, method: &str, target: &str) -> bool {
        let Ok(target) = RequestTarget::parse(target) else {
            return false;
        };
        let query = target.query.as_deref().unwrap_or_default();
        let mut parameters = url::form_urlencoded::parse(query.as_bytes());
        self.allows_method(method)
            && parameters
                .all(|(name, value)| name != METHOD_PARAMETER || self.allows_method(&value))
            && self.allows_path(&target)
    }

    /// `headers` are those that the backend gets.
    pub fn allows_headers(&self, headers: &HeaderMap) -> bool {
        let is_override = |name: &str| METHOD_OVERRIDES.contains(&name.replace('_', "-").as_str());
        self.methods.is_empty()
            || headers.iter().all(|(name, value)| {
                !is_override(name.as_str()) || value.to_str().is_ok_and(|it| self.allows_method(it))
            })
    }

    /// A request on a host has no ServiceAccount.
    pub fn allows_caller(&self, service_account: Option<&str>) -> bool {
        let names_caller = |listed: &String| {
            service_account.is_some_and(|caller| match listed.strip_suffix('*') {
                Some(namespace) => caller.starts_with(namespace),
                None => caller == listed,
            })
        };
        self.service_accounts.is_empty() || self.service_accounts.iter().any(names_caller)
    }

    /// Whether any ServiceAccount of the calling namespace may. A request on a host has no such namespace.
    pub(super) fn allows_namespace(&self, caller: Option<&str>) -> bool {
        let mut listed = self.service_accounts.iter();
        self.service_accounts.is_empty()
            || listed.any(|account| caller.is_some() && account.split('/').next() == caller)
    }

    fn allows_method(&self, method: &str) -> bool {
        self.methods.is_empty() || self.methods.iter().any(|allowed| allowed == method)
    }

    /// It must be allowed in every way in which the backend may read it.
    fn allows_path(&self, target: &RequestTarget) -> bool {
        let is_listed = |target: &RequestTarget| {
            let mut prefixes = self.path_prefixes.iter();
            prefixes.any(|prefix| target.matches(&PathMatch::below(prefix.clone())))
        };
        self.path_prefixes.is_empty()
            || (is_listed(target)
                && target
                    .other_readings()
                    .is_some_and(|others| others.iter().all(is_listed)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_is_judged_however_the_backend_may_read_it() {
        let allowed = CredentialUse {
            path_prefixes: vec![PathPrefix::parse("/v1/invoices").unwrap()],
            methods: vec!["GET".into()],
            service_accounts: vec!["pay/invoicer".into(), "audit/*".into()],
        };
        for (method, target, expected) in [
            ("GET", "/v1/invoices", true),
            ("GET", "/v1/%69nvoices/7?a=b", true),
            ("POST", "/v1/invoices", false),
            ("GET", "/v1/invoices?_method=DELETE", false),
            ("GET", "/v1/invoices-old", false),
            ("GET", "/v1/invoices/../refunds", false),
            ("GET", "/v1/invoices/%2e%2e%2Frefunds", false),
            ("GET", "/v1/invoices/..;/refunds", false),
        ] {
            assert_eq!(
                allowed.allows_request_line(method, target),
                expected,
                "{method} {target}"
            );
        }
        for (caller, expected) in [
            (Some("pay/invoicer"), true),
            (Some("pay/invoicer-2"), false),
            (Some("audit/any"), true),
            (Some("auditor/any"), false),
            (None, false),
        ] {
            assert_eq!(allowed.allows_caller(caller), expected, "{caller:?}");
        }
        let overriding = |name: &str, method: &str| {
            HeaderMap::from_iter([(name.parse().unwrap(), method.parse().unwrap())])
        };
        assert!(allowed.allows_headers(&overriding("x-http-method-override", "GET")));
        assert!(!allowed.allows_headers(&overriding("x_http_method_override", "DELETE")));
    }
}
