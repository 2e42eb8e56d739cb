//! The OpenAPI document, made from the operations that are served.

use schemars::{JsonSchema, Schema, SchemaGenerator, generate::SchemaSettings};
use serde_json::{Value, json};

use super::operation::{Operation, Paging, ROOT};
use crate::operator::server::caller::Access;
use crate::operator::server::failure::Envelope;

pub fn document(operations: &[Operation]) -> Value {
    let settings = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into());
    let mut schemas = settings.into_generator();
    let mut paths = json!({});
    for operation in operations {
        paths[operation.path][operation.method.as_str().to_lowercase()] =
            describe(operation, &mut schemas);
    }
    json!({
        "openapi": "3.1.0",
        "info": {"title": "Pointsman", "version": env!("CARGO_PKG_VERSION")},
        "servers": [{"url": ROOT}],
        "security": [{"apiKey": []}],
        "paths": paths,
        "components": {
            "securitySchemes": {"apiKey": {"type": "apiKey", "in": "header", "name": "X-API-Key"}},
            "schemas": schemas.take_definitions(true),
        },
    })
}

fn describe(operation: &Operation, schemas: &mut SchemaGenerator) -> Value {
    let Operation {
        method,
        path,
        access,
        summary,
        shape,
        input,
        output,
        ..
    } = operation;
    let content = |schema: Schema| json!({"application/json": {"schema": schema}});
    let in_path = path
        .split('/')
        .filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'));
    let mut parameters: Vec<_> = in_path
        .map(|name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}}))
        .collect();
    let queries = [
        (!shape.has_body).then(|| input(schemas)),
        shape.is_paged.then(|| Paging::json_schema(schemas)),
    ];
    parameters.extend(
        queries
            .into_iter()
            .flatten()
            .flat_map(|query| in_query(query.as_value())),
    );
    let words = path
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty());
    let mut described = json!({
        "operationId": words.fold(method.as_str().to_lowercase(), |id, word| format!("{id}_{word}")),
        "summary": summary,
        "description": match access {
            Access::Read => "Any role.",
            Access::EditTasks | Access::Undo => "The operator or admin role.",
            Access::Publish => "The operator or admin role, with a key that is not limited to a tenant.",
            Access::Admin => "The admin role, with a key that is not limited to a tenant.",
        },
        "parameters": parameters,
        "responses": {
            shape.success.as_str(): {"description": shape.success.canonical_reason()},
            "default": {"description": "An error", "content": content(schemas.subschema_for::<Envelope>())},
        },
    });
    if shape.success != http::StatusCode::NO_CONTENT {
        described["responses"][shape.success.as_str()]["content"] = content(output(schemas));
    }
    if shape.has_body {
        described["requestBody"] = json!({"required": true, "content": content(input(schemas))});
    }
    described
}

fn in_query(query: &Value) -> Vec<Value> {
    let is_required = |name: &String| {
        query["required"]
            .as_array()
            .is_some_and(|names| names.contains(&json!(name)))
    };
    let fields = query["properties"].as_object().into_iter().flatten();
    fields
        .map(|(name, schema)| json!({"name": name, "in": "query", "required": is_required(name), "schema": schema}))
        .collect()
}
