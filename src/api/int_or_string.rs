//! Fields that take a number or a string.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::rules::PORT_NAME;

/// A Service's port, by its number or its name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Port {
    Number(i64),
    Name(String),
}

/// A number of bytes, or a quantity such as 10Mi.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Size {
    Bytes(i64),
    Quantity(String),
}

impl JsonSchema for Port {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Port".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "x-kubernetes-int-or-string": true,
            "minimum": 1,
            "maximum": 65535,
            "maxLength": 63,
            "x-kubernetes-validations": [{
                "rule": format!("type(self) == int || self.matches(r'{PORT_NAME}')"),
                "message": "must be a number without quotes, or the name of one of the Service's ports",
            }],
        })
    }
}

impl JsonSchema for Size {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Size".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "x-kubernetes-int-or-string": true,
            "minimum": 1,
            "maxLength": 16,
            "x-kubernetes-validations": [{
                "rule": "type(self) == int || self.matches(r'^[1-9][0-9]{0,8}(k|M|G|Ki|Mi|Gi)?$')",
                "message": "must be a size such as 512Ki or 10Mi",
            }],
        })
    }
}
