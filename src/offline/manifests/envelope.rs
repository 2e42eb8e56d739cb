//! What the API server asks of an object outside its spec.

use serde_json::{Map, Value};

use crate::api::{GROUP, VERSION};
use crate::compiler::validate::{describe, nearest};
use crate::model::{Fault, Kind};

const MAX_ANNOTATION_BYTES: usize = 256 * 1024;
const TOP_FIELDS: [&str; 5] = ["apiVersion", "kind", "metadata", "spec", "status"];
/// Each with what it holds, in the words of [`describe`].
const METADATA_FIELDS: [(&str, &str); 15] = [
    ("name", "text"),
    ("namespace", "text"),
    ("labels", "a map"),
    ("annotations", "a map"),
    ("generateName", "text"),
    ("uid", "text"),
    ("selfLink", "text"),
    ("resourceVersion", "text"),
    ("generation", "a number"),
    ("creationTimestamp", "text"),
    ("deletionTimestamp", "text"),
    ("deletionGracePeriodSeconds", "a number"),
    ("finalizers", "a list"),
    ("ownerReferences", "a list"),
    ("managedFields", "a list"),
];

/// The Pointsman kind that the object is or was meant to be, with the faults of its `apiVersion` and `kind`.
/// Another product's object has neither.
pub fn identify(object: &Value) -> (Option<Kind>, Vec<Fault>) {
    let version = object["apiVersion"].as_str().unwrap_or_default();
    let kind = object["kind"].as_str().unwrap_or_default();
    let known = kind.parse::<Kind>().ok().filter(|kind| kind.is_own());
    let ours = format!("{GROUP}/{VERSION}");
    let group = version.split('/').next().unwrap_or_default().to_lowercase();
    // The groups of custom resources have a dot, so `v1` with one of our kinds cannot be another product's.
    let meant =
        group.starts_with("pointsman") || nearest(&group, [GROUP]).is_some_and(|_| group.len() > 8);
    let mut faults = Vec::new();
    if !meant && (known.is_none() || group.contains('.')) {
        // Chart.yaml and kustomization.yaml have an apiVersion or a kind, and no spec.
        if object.get("spec").is_none() {
            return (None, Vec::new());
        }
        let missing = [("apiVersion", version), ("kind", kind)]
            .into_iter()
            .filter(|(_, text)| text.is_empty());
        return (
            None,
            missing
                .map(|(field, _)| Fault::new(field, "is missing; add it"))
                .collect(),
        );
    }
    if version != ours {
        let what = if version.is_empty() {
            "is missing".into()
        } else {
            format!("{version:?} is not served")
        };
        faults.push(Fault::new("apiVersion", format!("{what}; write {ours}")));
    }
    let names = Kind::OWN.map(Kind::as_str);
    let guess = known.or_else(|| nearest(kind, names)?.parse().ok());
    if known.is_none() {
        let fix = guess.map_or_else(
            || format!("use one of {}", names.join(", ")),
            |kind| format!("did you mean \"{kind}\"?"),
        );
        let what = if kind.is_empty() {
            "is missing".into()
        } else {
            format!("{kind:?} is not a kind of {GROUP}")
        };
        faults.push(Fault::new("kind", format!("{what}; {fix}")));
    }
    (guess, faults)
}

/// The kind, if it is an Ingress or one of Gateway API's that is served.
pub fn foreign_kind(object: &Value) -> Option<Kind> {
    let (group, version) = object["apiVersion"].as_str()?.split_once('/')?;
    let kind: Kind = object["kind"].as_str()?.parse().ok()?;
    (!kind.is_own() && kind.group() == group && (kind.is_gateway_api() || version == "v1"))
        .then_some(kind)
}

pub fn faults(kind: Kind, object: &Value) -> Vec<Fault> {
    let mut faults = Vec::new();
    let empty = Map::new();
    for name in object
        .as_object()
        .unwrap_or(&empty)
        .keys()
        .filter(|name| !TOP_FIELDS.contains(&name.as_str()))
    {
        let home = if METADATA_FIELDS.iter().any(|(known, _)| known == name) {
            "metadata"
        } else {
            "spec"
        };
        faults.push(unknown(
            name.clone(),
            nearest(name, TOP_FIELDS),
            &format!("indent it under {home}, or remove it"),
        ));
    }
    let metadata = object["metadata"].as_object().unwrap_or(&empty);
    for (name, value) in metadata {
        let field = format!("metadata.{name}");
        match METADATA_FIELDS.iter().find(|(known, _)| known == name) {
            None => faults.push(unknown(
                field,
                nearest(name, METADATA_FIELDS.map(|(name, _)| name)),
                "remove it",
            )),
            Some((_, form)) if *form != describe(value) => {
                faults.push(wrong_type(field, value, form))
            }
            Some(_) => {}
        }
    }
    match metadata.get("name").map(Value::as_str) {
        None => faults.push(Fault::new("metadata.name", "is missing; name the object")),
        Some(Some(name)) if !is_subdomain(name) => {
            let message = format!(
                "{name:?} is not a name; use at most 253 lower-case letters and digits, with - or . between them"
            );
            faults.push(Fault::new("metadata.name", message));
        }
        Some(_) => {}
    }
    let namespace = object["metadata"]["namespace"]
        .as_str()
        .filter(|name| !name.is_empty() && kind != Kind::Tenant);
    faults.extend(
        namespace
            .and_then(|name| self::namespace(name).err())
            .map(|why| Fault::new("metadata.namespace", why)),
    );
    for map in ["labels", "annotations"] {
        check_pairs(
            map,
            object["metadata"][map].as_object().unwrap_or(&empty),
            &mut faults,
        );
    }
    for (at, finalizer) in object["metadata"]["finalizers"]
        .as_array()
        .into_iter()
        .flatten()
        .enumerate()
    {
        if !finalizer.as_str().is_some_and(is_qualified) {
            faults.push(Fault::new(
                format!("metadata.finalizers[{at}]"),
                "is not a name; write one such as example.com/hold",
            ));
        }
    }
    faults
}

pub fn namespace(name: &str) -> Result<String, String> {
    if is_subdomain(name) && name.len() <= 63 && !name.contains('.') {
        return Ok(name.into());
    }
    Err(format!(
        "{name:?} is not a namespace; use at most 63 lower-case letters and digits, with - between them"
    ))
}

fn check_pairs(map: &str, pairs: &Map<String, Value>, faults: &mut Vec<Fault>) {
    const WORD: &str = "at most 63 letters and digits, with - _ or . between them";
    let is_labels = map == "labels";
    for (key, value) in pairs {
        let field = format!("metadata.{map}.{key}");
        if !is_qualified(&if is_labels {
            key.clone()
        } else {
            key.to_lowercase()
        }) {
            faults.push(Fault::new(
                &field,
                format!("is not a key; after an optional DOMAIN/, use {WORD}"),
            ));
        }
        match value.as_str() {
            None => faults.push(wrong_type(field, value, "text")),
            Some(text) if is_labels && !text.is_empty() && !is_word(text) => {
                faults.push(Fault::new(
                    field,
                    format!("{text:?} is not a label's value; use {WORD}"),
                ));
            }
            Some(_) => {}
        }
    }
    let bytes: usize = pairs
        .iter()
        .map(|(key, value)| key.len() + value.as_str().map_or(0, str::len))
        .sum();
    if !is_labels && bytes > MAX_ANNOTATION_BYTES {
        faults.push(Fault::new(
            "metadata.annotations",
            format!("have {bytes} bytes; the limit is {MAX_ANNOTATION_BYTES}"),
        ));
    }
}

fn unknown(field: String, meant: Option<&str>, otherwise: &str) -> Fault {
    let fix = meant.map_or_else(
        || otherwise.to_owned(),
        |meant| format!("did you mean {meant:?}?"),
    );
    Fault::new(field, format!("is not a field; {fix}"))
}

fn wrong_type(field: String, value: &Value, form: &str) -> Fault {
    let quotes = if form == "text" { ", in quotes" } else { "" };
    Fault::new(
        field,
        format!("is {}; write {form}{quotes}", describe(value)),
    )
}

/// Starts and ends with a `plain` character, and has only those and `inner` ones.
fn is_made_of(text: &str, plain: fn(char) -> bool, inner: &str) -> bool {
    text.starts_with(plain)
        && text.ends_with(plain)
        && text.chars().all(|c| plain(c) || inner.contains(c))
}

fn is_subdomain(name: &str) -> bool {
    name.len() <= 253
        && name
            .split('.')
            .all(|label| is_made_of(label, |c| c.is_ascii_lowercase() || c.is_ascii_digit(), "-"))
}

fn is_word(text: &str) -> bool {
    text.len() <= 63 && is_made_of(text, |c| c.is_ascii_alphanumeric(), "-_.")
}

fn is_qualified(key: &str) -> bool {
    key.split_once('/').map_or_else(
        || is_word(key),
        |(domain, name)| is_subdomain(domain) && is_word(name),
    )
}
