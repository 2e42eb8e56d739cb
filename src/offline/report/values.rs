//! Says which values differ between two specs or configs, without those that may be secret.

use std::collections::BTreeSet;

use serde_json::Value;

const MAX_CHANGES: usize = 20;
const MAX_VALUE_CHARACTERS: usize = 160;
/// A field, header or annotation with one of these in its name may hold a secret.
const SECRET_WORDS: [&str; 10] = [
    "secret",
    "password",
    "passwd",
    "token",
    "key",
    "credential",
    "authorization",
    "cookie",
    "snippet",
    "setheaders",
];
/// The names of Secrets and of their keys are no secrets.
const REFERENCES: [&str; 2] = ["secretRef", "secretName"];
const HIDDEN: &str = "(hidden)";

#[derive(Clone, Copy, PartialEq)]
enum Secrecy {
    ByName,
    Public,
    Secret,
}

impl Secrecy {
    fn within(self, field: &str, parent: &Value) -> Self {
        let is_secret = |name: &str| {
            let name = name.to_ascii_lowercase();
            SECRET_WORDS.iter().any(|word| name.contains(word))
        };
        // As in {name: Authorization, value: ...}.
        let is_named_secret = field == "value" && parent["name"].as_str().is_some_and(is_secret);
        match self {
            Self::ByName if REFERENCES.contains(&field) => Self::Public,
            Self::ByName if is_secret(field) || is_named_secret => Self::Secret,
            same => same,
        }
    }
}

/// Such as `internalPort: 80 → 8080`.
pub fn changed_values(was: &Value, is: &Value) -> Vec<String> {
    changes(was, is, Secrecy::ByName)
}

/// Such as `allow changes`, where any value may be secret.
pub fn changed_fields(was: &Value, is: &Value) -> Vec<String> {
    changes(was, is, Secrecy::Secret)
}

fn changes(was: &Value, is: &Value, secrecy: Secrecy) -> Vec<String> {
    let mut lines = Vec::new();
    compare("", was, is, secrecy, &mut lines);
    if lines.len() > MAX_CHANGES {
        let more = lines.len() - MAX_CHANGES;
        lines.truncate(MAX_CHANGES);
        lines.push(format!("and {more} more"));
    }
    lines
}

fn compare(path: &str, was: &Value, is: &Value, secrecy: Secrecy, lines: &mut Vec<String>) {
    match (was, is) {
        _ if was == is => {}
        (Value::Object(old), Value::Object(new))
            if secrecy != Secrecy::Secret || path.is_empty() =>
        {
            for field in old.keys().chain(new.keys()).collect::<BTreeSet<_>>() {
                let inner = if path.is_empty() {
                    field.clone()
                } else {
                    format!("{path}.{field}")
                };
                let secrecy = secrecy.within(field, was).within(field, is);
                compare(&inner, &was[field], &is[field], secrecy, lines);
            }
        }
        _ if secrecy == Secrecy::Secret => lines.push(format!("{path} changes")),
        (Value::Array(old), Value::Array(new))
            if old.len() == new.len() && old.iter().any(Value::is_object) =>
        {
            for (place, (was, is)) in old.iter().zip(new).enumerate() {
                compare(&format!("{path}[{place}]"), was, is, secrecy, lines);
            }
        }
        _ => lines.push(format!(
            "{path}: {} → {}",
            shown(was, secrecy),
            shown(is, secrecy)
        )),
    }
}

fn shown(value: &Value, secrecy: Secrecy) -> String {
    if value.is_null() {
        return "(none)".into();
    }
    let text = masked(value, secrecy).to_string();
    match text.char_indices().nth(MAX_VALUE_CHARACTERS) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text,
    }
}

fn masked(value: &Value, secrecy: Secrecy) -> Value {
    match value {
        _ if secrecy == Secrecy::Secret => HIDDEN.into(),
        Value::Object(fields) => fields
            .iter()
            .map(|(field, inner)| (field.clone(), masked(inner, secrecy.within(field, value))))
            .collect(),
        Value::Array(items) => items.iter().map(|item| masked(item, secrecy)).collect(),
        // A URL's password or query.
        Value::String(text) if text.contains("://") && text.contains(['@', '?']) => HIDDEN.into(),
        other => other.clone(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn each_changed_value_is_named_by_its_path() {
        let was = json!({"port": 80, "rules": [{"path": "/a"}], "cidrs": ["10.0.0.0/8"], "secretRef": {"key": "a"}});
        let is =
            json!({"rules": [{"path": "/b"}], "cidrs": ["0.0.0.0/0"], "secretRef": {"key": "b"}});
        let expected = [
            r#"cidrs: ["10.0.0.0/8"] → ["0.0.0.0/0"]"#,
            "port: 80 → (none)",
            r#"rules[0].path: "/a" → "/b""#,
            r#"secretRef.key: "a" → "b""#,
        ];
        assert_eq!(changed_values(&was, &is), expected);
        assert_eq!(changed_fields(&was, &is)[0], "cidrs changes");
    }

    #[test]
    fn no_value_that_may_be_secret_is_shown() {
        let spec = |value: &str| {
            json!({
                "config": {"apiKey": value, "url": format!("https://a.example/?t={value}")},
                "set": {"Authorization": value},
                "add": [{"name": "X-Token", "value": value}],
            })
        };
        for was in [json!({}), spec("s3cret-old")] {
            let lines = changed_values(&was, &spec("s3cret-new"));
            assert!(
                lines.len() >= 3 && !lines.concat().contains("s3cret"),
                "{lines:?}"
            );
        }
    }
}
