//! The page of every chart value. Its text is the comments of `values.yaml`, and its types are the chart's schema.

use std::collections::BTreeMap;

use serde_json::Value;

use super::{code, root, sentence, table, type_of};
use crate::model::yaml;

const OPENING: &str = "# Chart values

This page lists every value of the Helm chart. Give them with `--set` or in a file; an unknown one is refused.

```sh
helm upgrade pointsman charts/pointsman -n pointsman-system --reset-then-reuse-values --set gateway.replicas=3
```

[Preparing for production](../operations/production.md) has a set of values for production.
";

pub fn page() -> String {
    let read = |name| std::fs::read_to_string(root().join("charts/pointsman").join(name)).unwrap();
    let text = read("values.yaml");
    let chart = Chart {
        keys: keys(&text),
        schema: serde_json::from_str(&read("values.schema.json")).unwrap(),
    };
    let mut general = Vec::new();
    let mut sections = String::new();
    let head = ["value", "type", "default", "description"];
    let values: Value = yaml::from_str(&text).unwrap();
    for (name, default) in chart.as_written("", &values) {
        let schema = &chart.schema["properties"][name];
        let mut rows = Vec::new();
        chart.add_values(name, default, schema, &mut rows);
        if schema["properties"].is_object() {
            sections += &format!("\n## {name}\n");
            sections.extend(
                chart
                    .comment(name)
                    .map(|comment| format!("\n{}\n", sentence(comment))),
            );
            sections += &table(head, &rows);
        } else {
            general.append(&mut rows);
        }
    }
    format!("{OPENING}\n## General\n{}{sections}", table(head, &general))
}

struct Chart {
    /// By their paths.
    keys: BTreeMap<String, Key>,
    schema: Value,
}

struct Key {
    line: usize,
    /// The one just above it, and the one at the end of its line.
    comment: Option<String>,
}

impl Chart {
    fn comment(&self, path: &str) -> Option<&str> {
        self.keys.get(path)?.comment.as_deref()
    }

    /// The members of a group, in the order of the file.
    fn as_written<'a>(&self, prefix: &str, group: &'a Value) -> Vec<(&'a String, &'a Value)> {
        let mut members = Vec::from_iter(group.as_object().unwrap());
        members.sort_by_key(|(name, _)| {
            self.keys
                .get(&format!("{prefix}{name}"))
                .map(|key| key.line)
        });
        members
    }

    /// A map whose keys the schema lists is a group of values. Any other, such as `resources`, is one value.
    fn add_values(&self, path: &str, default: &Value, schema: &Value, rows: &mut Vec<[String; 4]>) {
        assert!(schema.is_object(), "add {path} to values.schema.json");
        let schema = schema["$ref"]
            .as_str()
            .map_or(schema, |place| self.schema.pointer(&place[1..]).unwrap());
        let comment = self.comment(path).map(sentence);
        let Some(known) = schema["properties"].as_object() else {
            let comment = comment
                .unwrap_or_else(|| panic!("describe {path} in a comment above it in values.yaml"));
            let default = match code(default) {
                long if long.len() > 100 => {
                    "see [values.yaml](../../charts/pointsman/values.yaml)".into()
                }
                short => short,
            };
            return rows.push([format!("`{path}`"), type_of(schema), default, comment]);
        };
        known.keys().for_each(|name| {
            assert!(
                default.get(name).is_some(),
                "add {path}.{name} to values.yaml"
            )
        });
        if let Some(comment) = comment
            && path.contains('.')
        {
            rows.push([format!("`{path}`"), "object".into(), String::new(), comment]);
        }
        for (name, default) in self.as_written(&format!("{path}."), default) {
            self.add_values(
                &format!("{path}.{name}"),
                default,
                &schema["properties"][name],
                rows,
            );
        }
    }
}

fn keys(yaml: &str) -> BTreeMap<String, Key> {
    let mut found = BTreeMap::new();
    let mut path = Vec::new();
    let mut comment = Vec::new();
    for (number, line) in yaml.lines().enumerate() {
        let text = line.trim_start();
        if let Some(words) = text.strip_prefix('#') {
            comment.push(words.trim());
            continue;
        }
        if let Some((key, rest)) = text.split_once(':') {
            path.truncate((line.len() - text.len()) / 2);
            path.push(key);
            comment.extend(rest.split_once(" # ").map(|(_, words)| words));
            let key = Key {
                line: number,
                comment: (!comment.is_empty()).then(|| comment.join(" ")),
            };
            found.insert(path.join("."), key);
        }
        comment.clear();
    }
    found
}

#[test]
#[should_panic(expected = "describe a.c in a comment")]
fn a_value_does_not_borrow_its_neighbours_comment() {
    let text = "# The group.\na:\n  # The first.\n  b: 1\n  c: 2\n";
    let chart = Chart {
        keys: keys(text),
        schema: serde_json::json!({"properties": {"b": {}, "c": {}}}),
    };
    let values: Value = yaml::from_str(text).unwrap();
    chart.add_values("a", &values["a"], &chart.schema, &mut Vec::new());
}
