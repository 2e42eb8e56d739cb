//! The claims of a token, as `jwt` and `oidc` read them.

use std::collections::BTreeMap;

use serde_json::Value;

use super::config_check::ConfigCheck;
use crate::plugin::Call;

/// Each claim, and the value that it must have, or a list of which it must have one.
pub type RequiredClaims = BTreeMap<String, Value>;
/// Each header, and the claim that fills it.
pub type ClaimHeaders = BTreeMap<String, String>;

pub struct Claims(pub Value);

pub fn validate(required: &RequiredClaims, headers: &ClaimHeaders, check: &mut ConfigCheck) {
    for (name, wanted) in required {
        let field = format!("requiredClaims.{name}");
        let values = items(wanted);
        if values.is_empty() || !values.iter().all(is_scalar) {
            let message = "must be text, a number, true or false, or a list of those; name a nested claim as a.b";
            check.fault(&field, message);
        }
        check_pointer(&field, name, check);
    }
    for (header, name) in headers {
        let field = format!("claimHeaders.{header}");
        check.changed_header(&field, header);
        check_pointer(&field, name, check);
    }
}

fn check_pointer(field: &str, name: &str, check: &mut ConfigCheck) {
    let mut escapes = name.split('~').skip(1);
    if name.starts_with('/') && !escapes.all(|rest| rest.starts_with(['0', '1'])) {
        check.fault(
            field,
            "is no JSON pointer; write ~ as ~0, and a / within a name as ~1",
        );
    }
}

impl Claims {
    /// A list is joined with commas.
    pub fn text(&self, name: &str) -> String {
        let values: Vec<_> = self.values(name).iter().map(text).collect();
        values.join(",")
    }

    pub fn satisfy(&self, required: &RequiredClaims) -> bool {
        required.iter().all(|(name, wanted)| self.has(name, wanted))
    }

    /// An absent claim removes its header, or a client could send its own.
    pub fn fill(&self, headers: &ClaimHeaders, call: &mut Call) -> Result<(), &'static str> {
        let mut all = headers.iter();
        all.try_for_each(|(header, name)| call.change(header, self.text(name).as_bytes()))
    }

    /// The values of the claim of that name or, failing that, at that JSON pointer or dotted path.
    fn values(&self, name: &str) -> &[Value] {
        let nested = || {
            if name.starts_with('/') {
                return self.0.pointer(name);
            }
            name.split('.')
                .try_fold(&self.0, |value, part| value.get(part))
        };
        let found = self.0.get(name).or_else(nested);
        found.filter(|value| !value.is_null()).map_or(&[], items)
    }

    /// Values are compared as text, since some issuers write `true` as `"true"`.
    fn has(&self, name: &str, wanted: &Value) -> bool {
        let wanted: std::collections::HashSet<_> = items(wanted).iter().map(text).collect();
        let is_wanted = |held: &str| wanted.contains(held);
        // OAuth parts scopes with spaces.
        let has_words = matches!(name, "scope" | "scp" | "/scope" | "/scp");
        let mut held = self
            .values(name)
            .iter()
            .filter(|value| is_scalar(value))
            .map(text);
        held.any(|held| is_wanted(&held) || (has_words && held.split_whitespace().any(is_wanted)))
    }
}

fn items(value: &Value) -> &[Value] {
    value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice)
}

fn is_scalar(value: &Value) -> bool {
    value.is_string() || value.is_number() || value.is_boolean()
}

fn text(value: &Value) -> String {
    value
        .as_str()
        .map_or_else(|| value.to_string(), str::to_owned)
}
