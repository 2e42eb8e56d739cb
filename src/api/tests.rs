use std::path::Path;

use serde_json::Value;

use super::*;

/// Calls `visit` with each field's path, its schema, and whether it is inside a list.
fn each_field(
    schema: &Value,
    path: &str,
    in_list: bool,
    visit: &mut dyn FnMut(&str, &Value, bool),
) {
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let path = format!("{path}.{name}");
        visit(&path, field, in_list);
        each_field(field, &path, in_list, visit);
        each_field(&field["items"], &path, true, visit);
    }
}

fn each_field_of_every_kind(mut visit: impl FnMut(&str, &Value, bool)) {
    for crd in crds() {
        let schema = serde_json::to_value(&crd.spec.versions[0].schema).unwrap();
        each_field(
            &schema["openAPIV3Schema"],
            &crd.spec.names.kind,
            false,
            &mut visit,
        );
    }
}

#[test]
fn the_crds_folder_and_the_charts_copy_are_current() {
    for (crd, folder) in crds()
        .iter()
        .flat_map(|crd| [(crd, "crds"), (crd, "charts/pointsman/definitions")])
    {
        let file = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join(format!("{folder}/{}.yaml", crd.spec.names.plural));
        let generated = crd_yaml(crd).unwrap();
        if std::env::var_os("UPDATE_CRDS").is_some() {
            std::fs::write(&file, &generated).unwrap();
        }
        let stored = std::fs::read_to_string(&file).unwrap_or_default();
        assert!(
            stored == generated,
            "{} is stale: run UPDATE_CRDS=1 cargo test --lib crds",
            file.display()
        );
    }
}

#[test]
fn every_field_has_a_description() {
    each_field_of_every_kind(|path, field, _| assert!(field["description"].is_string(), "{path}"));
}

#[test]
fn no_default_stands_inside_a_list() {
    each_field_of_every_kind(|path, field, in_list| {
        assert!(!in_list || field.get("default").is_none(), "{path}")
    });
}

#[test]
fn every_list_and_string_of_a_spec_has_a_limit() {
    each_field_of_every_kind(|path, field, _| {
        let bounded = |schema: &Value| match schema["type"].as_str() {
            Some("array") => schema["maxItems"].is_number(),
            Some("string") => schema["maxLength"].is_number() || schema["enum"].is_array(),
            _ => true,
        };
        assert!(
            !path.contains(".spec.") || (bounded(field) && bounded(&field["items"])),
            "{path}"
        );
    });
}
