//! The page of every CRD field.

use serde_json::Value;

use super::{code, sentence, table, type_of};

const OPENING: &str = "# Fields

This page lists every field of Pointsman's kinds, all of which have `apiVersion: pointsman.dev/v1alpha1`. A cluster gives
the same descriptions:

```sh
kubectl explain pmroute.spec.retry
```

`[]` marks the items of a list. A field that is required is needed only where the object that holds it is given.
[Routing](../concepts/routing.md) says how the kinds work together, and [Status](status.md) what the conditions mean.
";

pub fn page() -> String {
    let mut kinds = Vec::new();
    let mut sections = String::new();
    for crd in crate::api::crds() {
        let names = &crd.spec.names;
        let scope = &crd.spec.scope;
        let schema =
            serde_json::to_value(&crd.spec.versions[0].schema).unwrap()["openAPIV3Schema"].take();
        let link = format!("[{}](#{})", names.kind, names.kind.to_lowercase());
        let short_names: Vec<_> = names
            .short_names
            .iter()
            .flatten()
            .map(|name| format!("`{name}`"))
            .collect();
        kinds.push([link, short_names.join(", "), scope.clone()]);

        let mut rows = Vec::new();
        add_fields(&schema, "", &mut rows);
        sections += &format!(
            "\n## {}\n\n{}\n",
            names.kind,
            sentence(schema["description"].as_str().unwrap())
        );
        sections += &table(["field", "type", "default", "description"], &rows);
    }
    format!(
        "{OPENING}{}{sections}",
        table(["kind", "short name", "scope"], &kinds)
    )
}

fn add_fields(schema: &Value, prefix: &str, rows: &mut Vec<[String; 4]>) {
    let mut fields: Vec<_> = schema["properties"]
        .as_object()
        .into_iter()
        .flatten()
        .collect();
    fields.sort_by_key(|(name, _)| *name);
    for (name, field) in fields {
        let is_required = schema["required"]
            .as_array()
            .is_some_and(|names| names.contains(&name.as_str().into()));
        let default = match &field["default"] {
            Value::Null if is_required => "required".into(),
            // An object's defaults are in the rows of its fields.
            Value::Null | Value::Object(_) => String::new(),
            default => code(default),
        };
        let description = sentence(field["description"].as_str().unwrap());
        rows.push([
            format!("`{prefix}{name}`"),
            type_of(field),
            default,
            description,
        ]);
        add_fields(field, &format!("{prefix}{name}."), rows);
        add_fields(&field["items"], &format!("{prefix}{name}[]."), rows);
    }
}
