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

string_schema!(
    DomainName,
    255,
    (
        r"self.matches(r'^\s*[^\s./:*@?#]+(\.[^\s./:*@?#]+)*\.?\s*$')",
        "must be a bare domain name such as example.com, with no scheme, port, path or wildcard"
    ),
);
string_schema!(
    HostName,
    255,
    (
        r"self.matches(r'^\s*(\*\.)?[^\s./:*@?#]+(\.[^\s./:*@?#]+)*\.?\s*$')",
        "must be a bare host name such as api.example.com or *.example.com, with no scheme, port or path"
    ),
);
string_schema!(
    Subdomain,
    255,
    (
        r"self.matches(r'^\s*((\*|[^\s./:*@?#]+)(\.[^\s./:*@?#]+)*)?\s*$')",
        "must be labels such as api or eu.api, or * for any one label"
    ),
);
string_schema!(
    Prefix,
    256,
    (
        r"self.matches(r'^\s*(/|(/([A-Za-z0-9._~-]|[^\x00-\x7f])+){1,16}/?)\s*$')",
        "must be a path such as /v1/orders: at most 16 segments of letters, digits and - . _ ~"
    ),
    (r"!self.matches(r'/\.\.?(/|\s*$)')", "must not have . or .. segments"),
);
string_schema!(
    BackendPath,
    255,
    (r"self.matches(r'^\s*(/[^?#]*)?$')", "must be a path such as /api, with no query or fragment"),
    (r"!self.matches(r'//|/\.\.?(/|\s*$)')", "must not have empty, . or .. segments"),
);
string_schema!(
    StarPrefix,
    320,
    (
        r"self.matches(r'^\s*(/([A-Za-z0-9._~-]|[^\x00-\x7f])+){1,16}/\*\s*$') && !self.contains('..')",
        "must look like /api/* or /api/v1/*: segments of letters, digits and - . _ ~, ending in /*"
    ),
    ("size(self.trim()) <= 256", "must have at most 256 characters"),
);
string_schema!(
    Url,
    2048,
    (
        r"self.matches(r'^\s*(?i:https?)://[^\s/?#@]+(/[^\s?#]*)?\s*$')",
        "must be an http or https URL such as https://api.example.com/base, with no credentials, query or fragment"
    ),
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
    (r"self.matches(r'^[a-z0-9]([a-z0-9-]*[a-z0-9])?$')", "must be a name of lower-case letters, digits and -"),
);
string_schema!(
    Project,
    63,
    (r"self.matches(r'^(\*|[a-z0-9]([a-z0-9-]*[a-z0-9])?)$')", "must be a namespace, or * for every descendant"),
);
string_schema!(
    Name,
    253,
    (r"self.matches(r'^[a-z0-9]([a-z0-9._-]*[a-z0-9])?$')", "must be a name of lower-case letters, digits and - . _"),
);
string_schema!(Method, 32, (r"self.matches(r'^[A-Z][A-Z-]*$')", "must be an upper-case method such as GET"));
string_schema!(
    HeaderName,
    128,
    (r"self.matches(r'^[A-Za-z0-9_-]+$')", "must be a header name of letters, digits, - and _"),
);
string_schema!(
    HeaderNameOrAny,
    128,
    (r"self.matches(r'^(\*|[A-Za-z0-9_-]+)$')", "must be a header name of letters, digits, - and _, or *"),
);
string_schema!(
    Origin,
    300,
    (
        r"self.matches(r'^(\*|[a-z][a-z0-9+.-]*://[^\s/?#@]+)$')",
        "must be * or an origin such as https://app.example.com or https://*.example.com, with no path"
    ),
);
string_schema!(Word, 128, ("size(self.trim()) > 0", "must not be empty"));
string_schema!(
    GrpcName,
    120,
    (r"self.matches(r'^[A-Za-z_][A-Za-z0-9_.]*$')", "must be a protobuf name such as pkg.Billing or Charge"),
);

/// A header value. A pattern, because CEL over a map of long strings is past the cost budget.
#[derive(JsonSchema)]
#[schemars(inline)]
#[expect(dead_code, reason = "only its schema is used")]
pub struct HeaderValue(#[schemars(length(min = 1, max = 4096), pattern(r"^[^\x00-\x08\x0a-\x1f\x7f]*$"))] String);

/// An object whose fields the API server keeps as they are.
pub fn free_form(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "object", "nullable": true, "x-kubernetes-preserve-unknown-fields": true})
}
