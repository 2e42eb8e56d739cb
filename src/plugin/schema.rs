//! JSON Schemas for plugin config. Tenants write them, and they run in the loop that serves everyone, so their cost
//! is worked out before they are used.

use std::{num::NonZeroUsize, sync::OnceLock};

use jsonschema::{
    PatternOptions, ValidationError, Validator, error::ValidationErrorKind, paths::LocationSegment,
};
use lru::LruCache;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::{Hashed, hashed};
use crate::model::{Cost, Fault, Pattern, to_json};

/// In JSON values, with references written out.
const MAX_COST: usize = 4000;
const MAX_DEPTH: usize = 48;
const PATTERN_COST: usize = 100;
const MAX_PATTERN_BYTES: usize = 512;
/// Above that of any pattern whose syntax tree is small enough.
const MAX_COMPILED_PATTERN_BYTES: usize = 2 * 1024 * 1024;
const MAX_PATTERN_CACHE_BYTES: usize = 32 * 1024;
/// A schema's cost times a config's size bounds the work of a check. Collecting errors costs far more than a verdict.
const MAX_WORK: usize = 1_000_000;
const MAX_EXPLAINED_WORK: usize = 100_000;
const MAX_FAULTS: usize = 8;
const MAX_MESSAGE_CHARACTERS: usize = 300;
const MAX_VERDICTS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

const KEYWORD: Cost = Cost::of_thousandths(100);
/// Beyond its automaton: the cache, and the engines that the validator adds.
const PATTERN: Cost = Cost::of_rules(20);
const PATTERN_HINT: &str = "patterns must be small, without look-around or back-references";

#[derive(Debug)]
pub struct ConfigSchema {
    schema: Value,
    /// A schema with patterns is compiled only when a config is checked, so one that its
    /// namespace cannot afford never is.
    validator: OnceLock<Result<Validator, String>>,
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
        let mut price = Price::default();
        price.add(schema, Role::Schema)?;
        let validator = OnceLock::new();
        if price.has_patterns {
            jsonschema::meta::validate(schema).map_err(|error| not_a_schema(&error))?;
        } else {
            let built = build(schema)?;
            validator.get_or_init(|| Ok(built));
        }
        let options = schema
            .get("properties")
            .and_then(Value::as_object)
            .into_iter()
            .flatten();
        let options = options.map(|(name, _)| name.clone()).collect();
        Ok(Self {
            schema: if price.has_patterns {
                schema.clone()
            } else {
                Value::Null
            },
            validator,
            cost,
            config_cost: price.total,
            options,
            verdicts: Mutex::new(LruCache::sparse(MAX_VERDICTS)),
        })
    }

    /// What keeping it costs its namespace.
    pub fn cost(&self) -> Cost {
        self.config_cost
    }

    /// The most memory that it may come to take.
    pub fn max_bytes(&self) -> usize {
        (self.config_cost.rules() * Cost::AGENT_BYTES_PER_RULE) as usize
    }

    /// Faults name fields within the config. They repeat no value: it may be a key that was pasted by mistake.
    pub fn check(&self, config: &Value) -> Vec<Fault> {
        self.verdicts
            .lock()
            .get_or_insert(hashed(&[&to_json(config)]), || self.find_faults(config))
            .clone()
    }

    fn find_faults(&self, config: &Value) -> Vec<Fault> {
        let validator = match self.validator.get_or_init(|| build(&self.schema)) {
            Ok(validator) => validator,
            Err(why) => {
                let message = format!("cannot be checked, as the plugin's configSchema {why}");
                return vec![Fault::new("", message)];
            }
        };
        let work = self.cost * size(config);
        if work > MAX_WORK {
            vec![Fault::new(
                "",
                "is too large to check against so large a schema; make one of them smaller",
            )]
        } else if validator.is_valid(config) {
            Vec::new()
        } else if work > MAX_EXPLAINED_WORK {
            vec![Fault::new(
                "",
                "does not meet the plugin's schema; try a part of it to see where",
            )]
        } else {
            validator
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

fn build(schema: &Value) -> Result<Validator, String> {
    let patterns = PatternOptions::regex()
        .size_limit(MAX_COMPILED_PATTERN_BYTES)
        .dfa_size_limit(MAX_PATTERN_CACHE_BYTES);
    jsonschema::options()
        .offline()
        .should_validate_formats(false)
        .with_pattern_options(patterns)
        .build(schema)
        .map_err(|error| not_a_schema(&error))
}

fn not_a_schema(error: &ValidationError<'_>) -> String {
    let place = error.instance_path();
    let message = format!("is not a JSON Schema: at #{place}, {}", shortened(error));
    match error.kind() {
        ValidationErrorKind::Format { format } if format == "regex" => {
            format!("{message}; {PATTERN_HINT}")
        }
        _ => message,
    }
}

#[derive(Default)]
struct Price {
    total: Cost,
    has_patterns: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Schema,
    /// Under a keyword such as `default`, or under a property of that name.
    PerhapsData,
}

impl Price {
    fn add(&mut self, part: &Value, role: Role) -> Result<(), String> {
        self.total += KEYWORD;
        match part {
            Value::String(text) => self.total += Cost::of_bytes(text.len()),
            Value::Array(items) => items.iter().try_for_each(|item| self.add(item, role))?,
            Value::Object(fields) => {
                self.total += KEYWORD;
                for (name, value) in fields {
                    self.add_field(name, value, role)?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn add_field(&mut self, name: &str, value: &Value, mut role: Role) -> Result<(), String> {
        self.total += Cost::of_bytes(name.len());
        match (name, value) {
            ("pattern", Value::String(text)) => self.add_pattern(text, role)?,
            ("patternProperties", Value::Object(patterns)) => {
                patterns
                    .keys()
                    .try_for_each(|text| self.add_pattern(text, role))?;
            }
            ("const" | "default" | "enum" | "examples", _) => role = Role::PerhapsData,
            _ => {}
        }
        self.add(value, role)
    }

    fn add_pattern(&mut self, text: &str, role: Role) -> Result<(), String> {
        let translated = jsonschema_regex::to_rust_regex(text).ok();
        let cost = match translated.and_then(|source| Pattern::cost_of_compiling(&source)) {
            Some(cost) => cost,
            None if role == Role::PerhapsData => Cost::of_memory(MAX_COMPILED_PATTERN_BYTES),
            None => {
                return Err(format!(
                    "has the pattern {:?}; {PATTERN_HINT}",
                    shortened(&text)
                ));
            }
        };
        self.total += PATTERN + cost;
        self.has_patterns = true;
        Ok(())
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
    fn patterns_are_priced_first_and_compiled_only_to_check_a_config() {
        let small = ConfigSchema::compile(&json!({"pattern": r"^\d\cA?[\b]?$"})).unwrap();
        let large = ConfigSchema::compile(&json!({"pattern": r"\p{Greek}{10}"})).unwrap();
        assert!(large.cost() > small.cost() * 5);
        assert!(small.validator.get().is_none() && large.validator.get().is_none());
        assert!(small.check(&json!("1")).is_empty());
        assert_eq!(small.check(&json!("a")).len(), 1);
        assert!(refusal(&json!({"pattern": "a", "type": 1})).contains("not a JSON Schema"));
        assert!(ConfigSchema::compile(&json!({"default": {"pattern": "("}})).is_ok());

        let unknown = ConfigSchema::compile(&json!({"pattern": r"\p{Martian}"})).unwrap();
        assert!(
            unknown.check(&json!("a"))[0]
                .message
                .contains("cannot be checked")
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
