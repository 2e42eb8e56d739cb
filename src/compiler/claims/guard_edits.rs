//! Whether a refused edit would have guarded more, which its author must be told.

use serde_json::Value;

use crate::compiler::Object;
use crate::compiler::validate::list;
use crate::model::{Kind, Phase};
use crate::plugin::builtin_phase;

/// The fields that say which requests an object's guards check.
const PLACES: [&str; 11] = [
    "/targetRefs",
    "/sharing",
    "/hosts",
    "/match",
    "/priority",
    "/domain",
    "/subdomain",
    "/basePath",
    "/gateway",
    "/alias",
    "/plugins/sharing",
];
const OTHER_GUARDS: [&str; 2] = ["/tls/clientCA", "/match/http/queryAllowlist"];

/// Whether `edit` has a guard that `last` lacks, or has it for other requests.
pub(super) fn has_new_guard(edit: &Object, last: &Object) -> bool {
    let [new, old] =
        [edit, last].map(|object| serde_json::from_str::<Value>(&object.spec).unwrap_or_default());
    if edit.key.kind == Kind::Plugin {
        return new["type"] == "guard" && new["source"] != old["source"];
    }
    let is_moved = PLACES
        .iter()
        .any(|place| new.pointer(place) != old.pointer(place));
    let known = guards(&old);
    guards(&new)
        .iter()
        .any(|guard| is_moved || !known.contains(guard))
}

fn guards(spec: &Value) -> Vec<&Value> {
    let may_guard = |item: &&Value| {
        item["ref"]
            .as_str()
            .and_then(builtin_phase)
            .is_none_or(|it| it == Phase::Guard)
    };
    let plugins = list(&spec["plugins"]["items"]).iter().filter(may_guard);
    plugins
        .chain(OTHER_GUARDS.iter().filter_map(|field| spec.pointer(field)))
        .collect()
}
