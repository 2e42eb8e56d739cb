//! Specs as a person would write them, without the fields that only repeat a default.

use serde_json::{Value, json};

use crate::api::{RouteSpec, UpstreamSpec};
use crate::compiler::translate::Draft;

/// `spec` is one of `draft`'s.
pub fn route(spec: &RouteSpec, draft: &Draft) -> Value {
    let mut printed = json!(spec);
    let defaults = [
        ("/enabled", json!(true)),
        ("/priority", json!(0)),
        ("/match/http/pathSuffixMode", json!("append")),
        ("/protocolConfig/httpEnabled", json!(true)),
        ("/protocolConfig/httpsEnabled", json!(true)),
        ("/protocolConfig/autoRedirectToHttps", json!(true)),
        ("/tls/clientCA/optional", json!(false)),
        ("/rateLimit/sharing", json!("private")),
        ("/plugins/sharing", json!("private")),
    ];
    remove_defaults(&mut printed, &defaults);
    if draft
        .plan
        .options
        .cors
        .as_ref()
        .is_some_and(|cors| cors.max_age.is_none())
    {
        remove(&mut printed, "/cors/maxAge");
    }
    printed
}

pub fn upstream(spec: &UpstreamSpec) -> Value {
    let mut printed = json!(spec);
    let defaults = [
        ("/enabled", json!(true)),
        ("/protocol", json!("http")),
        ("/tls/insecureSkipVerify", json!(false)),
    ];
    remove_defaults(&mut printed, &defaults);
    printed
}

fn remove_defaults(spec: &mut Value, defaults: &[(&str, Value)]) {
    for (pointer, default) in defaults {
        if spec.pointer(pointer) == Some(default) {
            remove(spec, pointer);
        }
    }
}

fn remove(spec: &mut Value, pointer: &str) {
    if let Some((parent, name)) = pointer.rsplit_once('/')
        && let Some(Value::Object(fields)) = spec.pointer_mut(parent)
    {
        fields.remove(name);
    }
}
