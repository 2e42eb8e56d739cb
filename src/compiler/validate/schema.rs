//! Checks a spec against its CRD's schema: types, choices, and known and required fields.

use std::{collections::HashMap, sync::LazyLock};

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{
    JSONSchemaProps as Schema, JSONSchemaPropsOrArray, JSONSchemaPropsOrBool,
};
use serde_json::{Map, Value};

use super::nearest;
use crate::model::{Fault, Kind};

/// One spec can hold thousands of bad items, and a status must stay small.
const MAX_FAULTS: usize = 50;

static SPECS: LazyLock<HashMap<Kind, Schema>> = LazyLock::new(|| {
    let specs = crate::api::crds().into_iter().filter_map(|mut crd| {
        let mut fields = crd
            .spec
            .versions
            .pop()?
            .schema?
            .open_api_v3_schema?
            .properties?;
        Some((crd.spec.names.kind.parse().ok()?, fields.remove("spec")?))
    });
    specs.collect()
});

/// What was wrong with a spec's shape.
#[derive(Default)]
pub struct ShapeErrors {
    pub faults: Vec<Fault>,
    /// The fields whose values were replaced with placeholders.
    replaced: Vec<String>,
}

/// Makes `spec` what the API server would store: no nulls, and all defaults. Whatever does not fit is dropped or
/// replaced with a placeholder, so that the rest can still be validated.
pub fn conform(kind: Kind, spec: &mut Value) -> ShapeErrors {
    let mut shape_errors = ShapeErrors::default();
    if let Some(schema) = SPECS.get(&kind) {
        shape_errors.walk(schema, schema, spec, &mut "spec".to_owned());
    }
    shape_errors
}

impl ShapeErrors {
    /// Whether `fault` may only be caused by a placeholder.
    pub fn explains(&self, fault: &Fault) -> bool {
        let within = |inner: &str, outer: &str| {
            inner
                .strip_prefix(outer)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
        };
        self.faults.len() >= MAX_FAULTS
            || self
                .replaced
                .iter()
                .any(|field| within(&fault.field, field) || within(field, &fault.field))
    }

    fn add(&mut self, field: String, replaced: Option<String>, message: impl FnOnce() -> String) {
        if self.faults.len() < MAX_FAULTS {
            self.faults.push(Fault::new(field, message()));
            self.replaced.extend(replaced);
        }
    }

    fn walk(&mut self, root: &Schema, schema: &Schema, value: &mut Value, path: &mut String) {
        if !fits(schema, value) {
            self.add(path.clone(), Some(path.clone()), || mismatch(schema, value));
            *value = stand_in(schema);
            return;
        }
        let length = path.len();
        match value {
            Value::Array(values) => {
                for ((at, value), item) in values
                    .iter_mut()
                    .enumerate()
                    .zip(items(schema).into_iter().cycle())
                {
                    path.push_str(&format!("[{at}]"));
                    self.walk(root, item, value, path);
                    path.truncate(length);
                }
            }
            Value::Object(map) if schema.x_kubernetes_preserve_unknown_fields != Some(true) => {
                map.retain(|_, value| !value.is_null());
                let mut unknown = Vec::new();
                for (name, value) in map.iter_mut() {
                    path.extend([".", name]);
                    match field(schema, name) {
                        Some(field) => self.walk(root, field, value, path),
                        None => unknown.push(name.clone()),
                    }
                    path.truncate(length);
                }
                unknown
                    .iter()
                    .for_each(|name| self.drop_unknown(root, schema, map, name, path));
                self.fill_in(schema, map, path);
            }
            _ => {}
        }
    }

    fn drop_unknown(
        &mut self,
        root: &Schema,
        schema: &Schema,
        map: &mut Map<String, Value>,
        name: &str,
        path: &str,
    ) {
        map.remove(name);
        let meant = nearest(
            name,
            fields(schema)
                .map(|(name, _)| name)
                .filter(|name| !map.contains_key(*name)),
        );
        let shown: String = name.chars().take(64).flat_map(char::escape_debug).collect();
        self.add(
            format!("{path}.{shown}"),
            meant.map(|meant| format!("{path}.{meant}")),
            || match (meant, home_of(root, name, "spec")) {
                (Some(meant), _) => format!("is not a field; did you mean {meant:?}?"),
                (None, Some(home)) => format!("is not a field here; move it under {home}"),
                (None, None) => format!("is not a field; use one of {}", field_names(schema)),
            },
        );
        map.extend(
            meant.and_then(|meant| Some((meant.to_owned(), stand_in(field(schema, meant)?)))),
        );
    }

    fn fill_in(&mut self, schema: &Schema, map: &mut Map<String, Value>, path: &str) {
        for (name, field) in fields(schema) {
            if map.contains_key(name) || (field.default.is_none() && !is_required(schema, name)) {
                continue;
            }
            if field.default.is_none() {
                let path = format!("{path}.{name}");
                let about = field
                    .description
                    .as_deref()
                    .unwrap_or_default()
                    .trim_end_matches('.');
                self.add(path.clone(), Some(path), || {
                    format!("is missing; add it as {} ({about})", form(field))
                });
            }
            map.insert(name.to_owned(), stand_in(field));
        }
    }
}

fn type_of(schema: &Schema) -> &str {
    // Only ports are a number or text.
    let untyped = if schema.x_kubernetes_int_or_string == Some(true) {
        "port"
    } else {
        ""
    };
    schema.type_.as_deref().unwrap_or(untyped)
}

fn fields(schema: &Schema) -> impl Iterator<Item = (&str, &Schema)> {
    schema
        .properties
        .iter()
        .flatten()
        .map(|(name, field)| (name.as_str(), field))
}

fn field_names(schema: &Schema) -> String {
    fields(schema)
        .map(|(name, _)| name)
        .collect::<Vec<_>>()
        .join(", ")
}

fn field<'a>(schema: &'a Schema, name: &str) -> Option<&'a Schema> {
    match &schema.additional_properties {
        Some(JSONSchemaPropsOrBool::Schema(any)) => Some(any),
        _ => schema.properties.as_ref()?.get(name),
    }
}

fn is_required(schema: &Schema, name: &str) -> bool {
    schema
        .required
        .iter()
        .flatten()
        .any(|required| required == name)
}

fn items(schema: &Schema) -> Option<&Schema> {
    match schema.items.as_ref()? {
        JSONSchemaPropsOrArray::Schema(item) => Some(item),
        JSONSchemaPropsOrArray::Schemas(_) => None,
    }
}

fn choices(schema: &Schema) -> impl Iterator<Item = &str> {
    schema
        .enum_
        .iter()
        .flatten()
        .filter_map(|choice| choice.0.as_str())
}

/// The path of the shallowest map that has a field `name`.
fn home_of(schema: &Schema, name: &str, path: &str) -> Option<String> {
    if fields(schema).any(|(known, _)| known == name) {
        return Some(path.to_owned());
    }
    let homes = fields(schema).filter_map(|(known, field)| match items(field) {
        Some(item) => home_of(item, name, &format!("{path}.{known}[]")),
        None => home_of(field, name, &format!("{path}.{known}")),
    });
    homes.min_by_key(|home| home.matches('.').count())
}

fn fits(schema: &Schema, value: &Value) -> bool {
    match (type_of(schema), value) {
        ("string", Value::String(text)) => {
            schema.enum_.is_none() || choices(schema).any(|choice| choice == text)
        }
        ("port", Value::String(text)) => text.trim().parse::<i64>().is_err(),
        ("integer" | "port", _) => value.is_i64(),
        ("number", _) => value.is_number(),
        ("boolean", Value::Bool(_)) | ("array", Value::Array(_)) | ("object", Value::Object(_)) => {
            true
        }
        _ => false,
    }
}

/// A value of the right shape: the default, if there is one.
fn stand_in(schema: &Schema) -> Value {
    match (&schema.default, type_of(schema)) {
        (Some(default), _) => default.0.clone(),
        (_, "string") => choices(schema).next().unwrap_or_default().into(),
        (_, "integer" | "number" | "port") => 1.into(),
        (_, "boolean") => true.into(),
        (_, "array") => items(schema).map(stand_in).into_iter().collect(),
        _ => (fields(schema).filter(|(name, _)| is_required(schema, name)))
            .map(|(name, field)| (name, stand_in(field)))
            .collect(),
    }
}

/// Text is repeated only where a number, truth value or choice belongs: elsewhere it may be a pasted secret.
fn mismatch(schema: &Schema, value: &Value) -> String {
    let wanted = form(schema);
    let short = |text: &str| text.chars().take(64).collect::<String>();
    match (type_of(schema), value) {
        ("integer" | "port", Value::String(text)) if text.trim().parse::<i64>().is_ok() => {
            format!(
                "{:?} is text; write the number without quotes: {}",
                short(text),
                short(text.trim())
            )
        }
        ("integer" | "number" | "boolean", Value::String(text)) => {
            format!("{:?} is text; write {wanted}", short(text))
        }
        ("integer" | "port", Value::Number(number)) => {
            format!("{number} cannot be used; write {wanted}")
        }
        ("string", Value::String(text)) => {
            let meant =
                nearest(text, choices(schema)).map(|meant| format!(" (did you mean {meant:?}?)"));
            format!(
                "{:?} is not allowed{}; write {wanted}",
                short(text),
                meant.unwrap_or_default()
            )
        }
        ("string", Value::Bool(truth)) if schema.enum_.is_none() => {
            format!(
                "is read as {truth}, as YAML reads y, n, yes, no, on and off; put the text in quotes"
            )
        }
        ("string", Value::Number(_)) if schema.enum_.is_none() => {
            let rule = schema
                .x_kubernetes_validations
                .iter()
                .flatten()
                .find_map(|rule| rule.message.as_deref());
            format!(
                "is a number; write text in quotes{}",
                rule.map(|rule| format!(", which {rule}"))
                    .unwrap_or_default()
            )
        }
        _ => format!("is {}; write {wanted}", describe(value)),
    }
}

/// What sort of value it is, in words.
pub fn describe(value: &Value) -> &'static str {
    match value {
        Value::Null => "empty",
        Value::Bool(_) => "true or false",
        Value::Number(_) => "a number",
        Value::String(_) => "text",
        Value::Array(_) => "a list",
        Value::Object(_) => "a map",
    }
}

/// The right form, in words.
fn form(schema: &Schema) -> String {
    match (type_of(schema), schema.minimum.zip(schema.maximum)) {
        ("integer", Some((least, most))) => format!("a whole number from {least} to {most}"),
        ("integer", None) => "a whole number".into(),
        ("number", Some((least, most))) => {
            format!("a number from {least} to {most}, with no quotes or unit")
        }
        ("number", None) => "a number".into(),
        ("port", _) => "a whole number from 1 to 65535, or a port's name".into(),
        ("boolean", _) => "true or false, without quotes".into(),
        ("string", _) if schema.enum_.is_some() => {
            format!("one of {}", choices(schema).collect::<Vec<_>>().join(", "))
        }
        ("string", _) => "text".into(),
        ("array", _)
            if items(schema)
                .is_some_and(|item| type_of(item) == "object" && sketch(item) == "{...}") =>
        {
            format!(
                "a list of maps with fields from {}",
                items(schema).map(field_names).unwrap_or_default()
            )
        }
        ("array", _) => format!("a list, such as {}", sketch(schema)),
        _ if schema.properties.is_none() => "a map, such as {NAME: VALUE}".into(),
        _ if sketch(schema) == "{...}" => format!("a map with fields from {}", field_names(schema)),
        _ => format!("a map, such as {}", sketch(schema)),
    }
}

/// A minimal example of a value, such as `{items: [{ref: ...}]}`.
fn sketch(schema: &Schema) -> String {
    match items(schema) {
        Some(item) => format!("[{}]", sketch(item)),
        None if type_of(schema) == "object" => {
            let only_one = fields(schema)
                .filter(|(_, field)| field.default.is_none())
                .count()
                == 1;
            let needed: Vec<_> = fields(schema)
                .filter(|(name, field)| {
                    is_required(schema, name) || (only_one && field.default.is_none())
                })
                .map(|(name, field)| format!("{name}: {}", sketch(field)))
                .collect();
            format!(
                "{{{}}}",
                if needed.is_empty() {
                    "...".into()
                } else {
                    needed.join(", ")
                }
            )
        }
        None => "...".into(),
    }
}
