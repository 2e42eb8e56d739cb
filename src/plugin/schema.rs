//! JSON Schemas for plugin config. Tenants write them, and they run in the loop that serves everyone, so their cost
//! is worked out before they are used.

use std::num::NonZeroUsize;

use jsonschema::{
    PatternOptions, ValidationError, Validator, error::ValidationErrorKind, paths::LocationSegment,
};
use lru::LruCache;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::{Hashed, hashed};
use crate::model::{Cost, Fault, to_json};

/// In JSON values, with references written out.
const MAX_COST: usize = 4000;
const MAX_DEPTH: usize = 48;
const PATTERN_COST: usize = 100;
const MAX_PATTERN_BYTES: usize = 512;
const MAX_COMPILED_PATTERN_BYTES: usize = 128 * 1024;
const MAX_PATTERN_CACHE_BYTES: usize = 256 * 1024;
/// A schema's cost times a config's size bounds the work of a check. Collecting errors costs far more than a verdict.
const MAX_WORK: usize = 1_000_000;
const MAX_EXPLAINED_WORK: usize = 100_000;
const MAX_FAULTS: usize = 8;
const MAX_MESSAGE_CHARACTERS: usize = 300;
const MAX_VERDICTS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

const KEYWORD: Cost = Cost::of_thousandths(100);
/// Its compiled form and its cache, at their limits.
const PATTERN: Cost = Cost::of_rules(75);

#[derive(Debug)]
pub struct ConfigSchema {
    validator: Validator,
    cost: usize,
    config_cost: Cost,
    /// The top-level options, for messages.
    options: Vec<String>,
    /// Each pass of the compiler checks the same configs again.
    verdicts: Mutex<LruCache<Hashed, Vec<Fault>>>,
}

impl ConfigSchema {
    pub fn compile(schema: &Value) -> Result<Self, String> {
        let cost = cost(schema, schema, 0)?;
        let patterns = PatternOptions::regex()
            .size_limit(MAX_COMPILED_PATTERN_BYTES)
            .dfa_size_limit(MAX_PATTERN_CACHE_BYTES);
        let options = jsonschema::options()
            .offline()
            .should_validate_formats(false)
            .with_pattern_options(patterns);
        let validator = options.build(schema).map_err(|error| {
            let is_pattern =
                matches!(error.kind(), ValidationErrorKind::Format { format } if format == "regex");
            let hint = if is_pattern {
                "; patterns must be small, without look-around or back-references"
            } else {
                ""
            };
            format!(
                "is not a JSON Schema: at #{}, {}{hint}",
                error.instance_path(),
                shortened(&error)
            )
        })?;
        let options = schema
            .get("properties")
            .and_then(Value::as_object)
            .into_iter()
            .flatten();
        let options = options.map(|(name, _)| name.clone()).collect();
        Ok(Self {
            validator,
            cost,
            config_cost: Self::cost_of(schema),
            options,
            verdicts: Mutex::new(LruCache::sparse(MAX_VERDICTS)),
        })
    }

    /// What keeping it costs its namespace.
    pub fn cost(&self) -> Cost {
        self.config_cost
    }

    /// The same, before anything is compiled.
    pub fn cost_of(schema: &Value) -> Cost {
        match schema {
            Value::Array(items) => items.iter().map(Self::cost_of).sum(),
            Value::Object(fields) => {
                let of_field = |(name, value): (&String, &Value)| {
                    let patterns = match (name.as_str(), value) {
                        ("pattern", Value::String(_)) => 1,
                        ("patternProperties", Value::Object(patterns)) => patterns.len(),
                        _ => 0,
                    };
                    KEYWORD + Cost::of_bytes(name.len()) + PATTERN * patterns + Self::cost_of(value)
                };
                fields.iter().map(of_field).sum()
            }
            Value::String(text) => KEYWORD + Cost::of_bytes(text.len()),
            _ => KEYWORD,
        }
    }

    /// The most memory that it may come to take, were all its cost in patterns.
    pub fn max_bytes(&self) -> usize {
        self.cost * (MAX_COMPILED_PATTERN_BYTES + MAX_PATTERN_CACHE_BYTES) / PATTERN_COST
    }

    /// Faults name fields within the config. They repeat no value: it may be a key that was pasted by mistake.
    pub fn check(&self, config: &Value) -> Vec<Fault> {
        self.verdicts
            .lock()
            .get_or_insert(hashed(&[&to_json(config)]), || self.find_faults(config))
            .clone()
    }

    fn find_faults(&self, config: &Value) -> Vec<Fault> {
        let work = self.cost * size(config);
        if work > MAX_WORK {
            vec![Fault::new(
                "",
                "is too large to check against so large a schema; make one of them smaller",
            )]
        } else if self.validator.is_valid(config) {
            Vec::new()
        } else if work > MAX_EXPLAINED_WORK {
            vec![Fault::new(
                "",
                "does not meet the plugin's schema; try a part of it to see where",
            )]
        } else {
            self.validator
                .iter_errors(config)
                .flat_map(|error| self.explain(&error))
                .take(MAX_FAULTS)
                .collect()
        }
    }

    fn explain(&self, error: &ValidationError<'_>) -> Vec<Fault> {
        let mut field = String::new();
        for segment in error.instance_path().segments() {
            field = match segment {
                LocationSegment::Property(name) => child(&field, &name),
                LocationSegment::Index(at) => format!("{field}[{at}]"),
            };
        }
        match error.kind() {
            ValidationErrorKind::Required { property } => {
                vec![Fault::new(
                    child(&field, property.as_str().unwrap_or_default()),
                    "is required; add it",
                )]
            }
            ValidationErrorKind::AdditionalProperties { unexpected } => {
                let message = if field.is_empty() && !self.options.is_empty() {
                    shortened(&format!(
                        "is not an option; the options are {}",
                        self.options.join(", ")
                    ))
                } else {
                    "is not an option; remove it".into()
                };
                unexpected
                    .iter()
                    .map(|name| Fault::new(child(&field, name), &message))
                    .collect()
            }
            _ => vec![Fault::new(
                field,
                shortened(&error.masked_with("the value")),
            )],
        }
    }
}

fn child(parent: &str, name: &str) -> String {
    if parent.is_empty() {
        name.into()
    } else {
        format!("{parent}.{name}")
    }
}

fn shortened(message: &impl ToString) -> String {
    message
        .to_string()
        .chars()
        .take(MAX_MESSAGE_CHARACTERS)
        .collect()
}

fn size(config: &Value) -> usize {
    1 + match config {
        Value::String(text) => text.len() / 4,
        Value::Array(items) => items.iter().map(size).sum(),
        Value::Object(fields) => fields
            .iter()
            .map(|(name, value)| name.len() / 4 + size(value))
            .sum(),
        _ => 0,
    }
}

/// Takes every object for a schema, which can only overestimate.
fn cost(root: &Value, part: &Value, depth: usize) -> Result<usize, String> {
    if depth > MAX_DEPTH {
        return Err(format!(
            "refers to itself or is nested over {MAX_DEPTH} deep; write it without recursion"
        ));
    }
    let mut total = 1;
    let mut add = |more: usize| {
        total += more;
        if total > MAX_COST {
            return Err(format!(
                "is too large; the limit is {MAX_COST} values with references written out, of which a pattern is \
                 {PATTERN_COST}"
            ));
        }
        Ok(())
    };
    match part {
        Value::Array(items) => items
            .iter()
            .try_for_each(|item| add(cost(root, item, depth + 1)?))?,
        Value::Object(fields) => {
            // These two run their neighbours again, to learn what those looked at.
            let runs = if fields.keys().any(|name| name.starts_with("unevaluated")) {
                4
            } else {
                1
            };
            for (name, value) in fields {
                add(runs
                    * (keyword_cost(root, name, value, depth)? + cost(root, value, depth + 1)?))?;
            }
        }
        _ => {}
    }
    Ok(total)
}

fn keyword_cost(root: &Value, name: &str, value: &Value, depth: usize) -> Result<usize, String> {
    let pattern = |text: &String| {
        (text.len() <= MAX_PATTERN_BYTES)
            .then_some(PATTERN_COST)
            .ok_or_else(|| format!("has a pattern of over {MAX_PATTERN_BYTES} bytes; shorten it"))
    };
    let is_draft_4 = || {
        root.get("$schema")
            .and_then(Value::as_str)
            .is_some_and(|draft| draft.contains("draft-04"))
    };
    let moves_references = ["$id", "$schema"].contains(&name) || (name == "id" && is_draft_4());
    match (name, value) {
        ("$ref", Value::String(reference)) => {
            let pointer = reference
                .strip_prefix('#')
                .and_then(|pointer| percent_decode_str(pointer).decode_utf8().ok());
            let target = pointer.and_then(|pointer| root.pointer(&pointer)).ok_or_else(|| {
                format!(
                    "has a $ref to {:?}; refer only to a part of this schema, as in #/$defs/NAME",
                    shortened(reference)
                )
            })?;
            cost(root, target, depth + 1)
        }
        ("$dynamicRef" | "$recursiveRef", Value::String(_)) => Err(format!("has {name}; use $ref")),
        (_, Value::String(_)) if moves_references && depth > 0 => {
            Err(format!("has {name} below its top; remove it"))
        }
        ("pattern", Value::String(text)) => pattern(text),
        ("patternProperties", Value::Object(patterns)) => patterns.keys().map(pattern).sum(),
        _ => Ok(0),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn refusal(schema: &Value) -> String {
        ConfigSchema::compile(schema).unwrap_err()
    }

    #[test]
    fn faults_name_the_field_and_never_the_value() {
        let schema = ConfigSchema::compile(&json!({
            "required": ["plans"],
            "additionalProperties": false,
            "properties": {"plans": {"type": "array"}, "caps": {"items": {"$ref": "#/$defs/cap"}}},
            "$defs": {"cap": {"properties": {"max": {"type": "integer"}}}},
        }))
        .unwrap();
        assert_eq!(schema.check(&json!({"plans": []})), []);
        let faults = schema.check(&json!({"caps": [{"max": "hunter2"}], "plan": "hunter2"}));
        let mut faults: Vec<_> = faults.iter().map(ToString::to_string).collect();
        faults.sort();
        assert_eq!(
            faults,
            [
                "caps[0].max: the value is not of type \"integer\"",
                "plan: is not an option; the options are caps, plans",
                "plans: is required; add it",
            ]
        );
    }

    #[test]
    fn references_stay_inside_the_schema() {
        for reference in [
            "https://schemas.invalid/a.json",
            "other.json#/a",
            "#anchor",
            "#/$defs/missing",
        ] {
            assert!(
                refusal(&json!({"$ref": reference})).contains("refer only to a part"),
                "{reference}"
            );
        }
        assert!(refusal(&json!({"items": {"$id": "urn:other"}})).contains("$id"));
        assert!(refusal(&json!({"$dynamicRef": "#a"})).contains("use $ref"));
        assert!(
            ConfigSchema::compile(&json!({"$schema": "https://schemas.invalid/draft"})).is_err()
        );
        assert!(
            ConfigSchema::compile(&json!({"$schema": "http://json-schema.org/draft-07/schema#"}))
                .is_ok()
        );
    }

    #[test]
    fn cycles_are_refused() {
        let indirect = json!({"$defs": {"a": {"$ref": "#/$defs/b"}, "b": {"allOf": [{"$ref": "#/%24defs/a"}]}}});
        for schema in [json!({"$ref": "#"}), indirect] {
            assert!(refusal(&schema).contains("refers to itself"));
        }
    }

    #[test]
    fn schemas_whose_work_multiplies_are_refused() {
        let mut doubling = json!({"$defs": {"d0": {"type": "string"}}});
        for level in 1..14 {
            let below = json!({"$ref": format!("#/$defs/d{}", level - 1)});
            doubling["$defs"][format!("d{level}")] = json!({"anyOf": [below, below]});
        }
        let nested = (0..12).fold(
            json!({}),
            |inner, _| json!({"unevaluatedProperties": false, "allOf": [inner]}),
        );
        for schema in [doubling, nested] {
            assert!(refusal(&schema).contains("too large"));
        }
        let wide = ConfigSchema::compile(
            &json!({"items": {"anyOf": vec![json!({"type": "string"}); 1500]}}),
        )
        .unwrap();
        assert!(
            wide.check(&json!(vec![0; 5000]))[0]
                .message
                .contains("too large to check")
        );
    }

    #[test]
    fn patterns_never_backtrack_or_grow() {
        let schema = ConfigSchema::compile(&json!({"pattern": "^(a+)+$"})).unwrap();
        assert_eq!(schema.check(&json!("a".repeat(200) + "b")).len(), 1);
        assert!(ConfigSchema::compile(&json!({"pattern": "^[a-z0-9-]{1,253}$"})).is_ok());
        for pattern in ["((a{1000}){1000}){1000}", "(a)\\1", "(?=a)a"] {
            assert!(
                refusal(&json!({"pattern": pattern})).contains("patterns must be small"),
                "{pattern}"
            );
        }
    }
}
