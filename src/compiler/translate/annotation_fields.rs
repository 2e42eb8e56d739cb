//! Which annotation of ingress-nginx a field of a Route or a guard comes from, so that a fault in
//! that field names the annotation.

use super::annotations::nginx_field;

/// Each annotation, with the words that the field has. The first that the Ingress has counts.
const FIELDS: [(&str, &[&str]); 28] = [
    ("allowlist-source-range", &["ip-allowlist", "cidrs"]),
    ("whitelist-source-range", &["ip-allowlist", "cidrs"]),
    ("denylist-source-range", &["ip-allowlist", "deny"]),
    ("auth-realm", &["basic-auth", "realm"]),
    ("auth-secret", &["basic-auth"]),
    ("auth-signin", &["forward-auth", "signInUrl"]),
    (
        "auth-response-headers",
        &["forward-auth", "responseHeaders"],
    ),
    ("auth-url", &["forward-auth"]),
    ("auth-tls-secret", &["clientCA"]),
    ("cors-allow-origin", &["cors", "allowedOrigins"]),
    ("cors-allow-methods", &["cors", "allowedMethods"]),
    ("cors-allow-headers", &["cors", "allowedHeaders"]),
    ("cors-expose-headers", &["cors", "exposeHeaders"]),
    ("cors-max-age", &["cors", "maxAge"]),
    ("enable-cors", &["cors"]),
    ("session-cookie-name", &["affinity", "cookie"]),
    ("session-cookie-max-age", &["affinity", "maxAge"]),
    ("session-cookie-expires", &["affinity", "maxAge"]),
    ("affinity", &["affinity"]),
    ("limit-rpm", &["rateLimit"]),
    ("limit-rps", &["rateLimit"]),
    ("proxy-body-size", &["maxRequestBody"]),
    ("proxy-read-timeout", &["timeout"]),
    ("rewrite-target", &["replacePath"]),
    ("rewrite-target", &["replacePrefix"]),
    ("permanent-redirect", &["redirect"]),
    ("proxy-ssl-name", &["tls", "serverName"]),
    ("upstream-vhost", &["host"]),
];

/// Which of those annotations an Ingress has.
#[derive(Clone, Copy, Default)]
pub struct AnnotationFields([bool; FIELDS.len()]);

impl AnnotationFields {
    pub fn of(has: impl Fn(&str) -> bool) -> Self {
        Self(FIELDS.map(|(annotation, _)| has(annotation)))
    }

    /// `field` is such as `spec.cors.maxAge`, or a guard's name and a field of its config.
    pub fn source_of(self, field: &str) -> Option<String> {
        let has_word = |word: &&str| field.split(['.', '[']).any(|part| part == *word);
        let mut present = FIELDS
            .iter()
            .zip(self.0)
            .filter_map(|(row, has)| has.then_some(row));
        let (annotation, _) = present.find(|(_, words)| words.iter().all(has_word))?;
        Some(nginx_field(annotation))
    }
}
