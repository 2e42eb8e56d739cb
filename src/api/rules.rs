//! Schemas of the strings that several kinds share. `validate` checks all of this again.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};

/// Declares a stand-in type for `#[schemars(with = "...")]`: a bounded string with CEL rules.
macro_rules! string_schema {
    ($name:ident, $max:expr, $(($rule:expr, $message:expr)),+ $(,)?) => {
        pub struct $name;

        impl JsonSchema for $name {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({
                    "type": "string",
                    "maxLength": $max,
                    "x-kubernetes-validations": [$({"rule": $rule, "message": $message}),+],
                })
            }
        }
    };
}

/// One label of a host name. What is not ASCII is left to `validate`.
const LABEL: &str = "[[:alnum:][:^ascii:]]+(-+[[:alnum:][:^ascii:]]+)*";
const SEGMENT: &str = r"/[[:alnum:][:^ascii:]!$&\x27()+,=:@._~-]+";
const PORT: &str =
    "0*([1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5])";
const SHORT_LABELS: (&str, &str) = (
    "!self.matches(r'[[:alnum:]-]{64}')",
    "must have labels of at most 63 characters",
);
const NO_ADDRESS: (&str, &str) = (
    r"!self.trim().matches(r'(^|\.)[0-9]+\.?$')",
    "must be a name, not an IP address",
);
const WHOLE_ESCAPES: (&str, &str) = (
    "!self.matches(r'%[[:xdigit:]]?([[:^xdigit:]]|$)')",
    "must write a % that starts no escape as %25",
);
const MANAGED_HEADER: &str = "^(?i:accept-encoding|connection|content-length|date|expect|host|keep-alive|\
    proxy-authenticate|proxy-authorization|proxy-connection|te|trailer|transfer-encoding|upgrade|\
    x-forwarded-for|x-forwarded-host|x-forwarded-proto|x-pointsman-.*)$";

string_schema!(
    DomainName,
    255,
    (
        format!(r"self.trim().matches(r'^{LABEL}(\.{LABEL})*\.?$')"),
        "must be a bare domain name such as example.com, with no scheme, port, path or wildcard"
    ),
    (SHORT_LABELS.0, SHORT_LABELS.1),
    (NO_ADDRESS.0, NO_ADDRESS.1),
);
string_schema!(
    HostName,
    255,
    (
        format!(r"self.trim().matches(r'^(\*\.)?{LABEL}(\.{LABEL})*\.?$')"),
        "must be a bare host name such as api.example.com or *.example.com, with no scheme, port or path"
    ),
    (SHORT_LABELS.0, SHORT_LABELS.1),
    (NO_ADDRESS.0, NO_ADDRESS.1),
);
string_schema!(
    Subdomain,
    255,
    (
        format!(r"self.trim().matches(r'^((\*|{LABEL})(\.{LABEL})*)?$')"),
        "must be labels such as api or eu.api, or * for any one label"
    ),
    (SHORT_LABELS.0, SHORT_LABELS.1),
);
string_schema!(
    Prefix,
    256,
    (
        format!("self.trim().matches(r'^(/|({SEGMENT}){{1,16}}/?)$')"),
        "must be a path such as /v1/orders: at most 16 segments of letters, digits and - . _ ~ ! $ & ' ( ) + , = : @"
    ),
    (
        r"!self.trim().matches(r'/\.\.?(/|$)')",
        "must not have . or .. segments"
    ),
);
string_schema!(
    BackendPath,
    255,
    (
        r"self.trim().matches(r'^(/[^?#]*)?$')",
        "must be a path such as /api, with no query or fragment"
    ),
    (
        r"!self.trim().matches(r'//|/\.\.?(/|$)')",
        "must not have empty, . or .. segments"
    ),
    (WHOLE_ESCAPES.0, WHOLE_ESCAPES.1),
);
string_schema!(
    StarPrefix,
    320,
    (
        format!(
            r"self.trim().matches(r'^({SEGMENT}){{1,16}}/\*$') && !self.contains('..') && !self.contains('/./')"
        ),
        "must look like /api/* or /api/v1/*: segments of letters, digits and - . _ ~ ! $ & ' ( ) + , = : @, ending in /*"
    ),
    (
        "size(self.trim()) <= 256",
        "must have at most 256 characters"
    ),
);
string_schema!(
    Url,
    2048,
    (
        format!(
            r"self.trim().matches(r'^(?i:https?)://(\[[[:xdigit:]:.]+\]|[^\s/?#@:\[\]\\]+)(:({PORT})?)?(/[^\s?#\\]*)?$')"
        ),
        "must be an http or https URL such as https://api.example.com/base, with no credentials, query or fragment"
    ),
    (
        r"!self.trim().matches(r'[^:]//|/\.\.?(/|$)')",
        "must not have empty, . or .. segments"
    ),
    (WHOLE_ESCAPES.0, WHOLE_ESCAPES.1),
);
string_schema!(
    Duration,
    32,
    (
        r"self.matches(r'^([0-9]{1,6}(ms|s|m|h)){1,4}$') && duration(self) > duration('0s') && duration(self) <= duration('24h')",
        "must be a duration between 1ms and 24h, such as 500ms, 30s or 1m30s"
    ),
);
string_schema!(
    Label,
    63,
    (
        r"self.matches(r'^[a-z0-9]([a-z0-9-]*[a-z0-9])?$')",
        "must be a name of lower-case letters, digits and -"
    ),
);
string_schema!(
    Project,
    63,
    (
        r"self.matches(r'^(\*|[a-z0-9]([a-z0-9-]*[a-z0-9])?)$')",
        "must be a namespace, or * for every descendant"
    ),
);
string_schema!(
    Name,
    253,
    (
        r"self.matches(r'^[a-z0-9]([a-z0-9._-]*[a-z0-9])?$')",
        "must be a name of lower-case letters, digits and - . _"
    ),
);
string_schema!(
    Method,
    32,
    (
        r"self.matches(r'^[A-Z][A-Z-]*$')",
        "must be an upper-case method such as GET"
    )
);
string_schema!(
    HeaderName,
    128,
    (
        r"self.matches(r'^[A-Za-z0-9_-]+$')",
        "must be a header name of letters, digits, - and _"
    ),
    (
        format!("!self.matches(r'{MANAGED_HEADER}')"),
        "must not be a header that the gateway manages, such as Host"
    ),
);
string_schema!(
    HeaderNameOrAny,
    128,
    (
        r"self.matches(r'^(\*|[A-Za-z0-9_-]+)$')",
        "must be a header name of letters, digits, - and _, or *"
    ),
);
string_schema!(
    Origin,
    300,
    (
        r"self.matches(r'^(\*|[a-z][a-z0-9+.-]*://[^\s/?#@]+)$')",
        "must be * or an origin such as https://app.example.com or https://*.example.com, with no path"
    ),
);
string_schema!(
    Word,
    128,
    (
        r"size(self.trim()) > 0 && !self.matches(r'\p{Cc}')",
        "must not be empty or have a control character"
    )
);
string_schema!(
    GrpcName,
    120,
    (
        r"self.matches(r'^[A-Za-z_][A-Za-z0-9_.]*$')",
        "must be a protobuf name such as pkg.Billing or Charge"
    ),
);

pub(super) const PORT_NAME: &str = "^[0-9-]*[a-z][a-z0-9-]*$";

/// For a port in a list. Kubernetes 1.30 ignores `maxLength` when it costs a rule on an int-or-string, and would refuse
/// the CRD.
pub fn port_by_pattern(schema: &mut Schema) {
    schema.remove("x-kubernetes-validations");
    schema.insert("pattern".into(), PORT_NAME.into());
}

/// A header value. A pattern, because CEL over a map of long strings is past the cost budget.
#[derive(JsonSchema)]
#[schemars(inline)]
#[expect(dead_code, reason = "only its schema is used")]
pub struct HeaderValue(
    #[schemars(length(min = 1, max = 4096), pattern(r"^[^\x00-\x08\x0a-\x1f\x7f]*$"))] String,
);

/// The rules of [`HeaderName`], for the keys of a map.
pub fn header_keys() -> serde_json::Value {
    serde_json::json!([{
        "rule": "self.all(name, name.matches(r'^[A-Za-z0-9_-]{1,128}$'))",
        "message": "must have header names of letters, digits, - and _",
    }, {
        "rule": format!("self.all(name, !name.matches(r'{MANAGED_HEADER}'))"),
        "message": "must not have a header that the gateway manages, such as Host",
    }])
}

/// An object whose fields the API server keeps as they are.
pub fn free_form(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "object", "nullable": true, "x-kubernetes-preserve-unknown-fields": true})
}
