//! How ingress-nginx reads the values of its settings.

use super::snippet::Scope;
use crate::compiler::translate::annotations::nginx_field as field;
use crate::compiler::translate::note::Loss;
use crate::compiler::translate::plan::Plan;
use crate::compiler::translate::served::Served;
use crate::compiler::translate::virtual_host::VirtualHost;
use crate::compiler::validate::{IngressPath, Port};
use crate::model::Template;

/// The annotation, or else the ConfigMap's key. ingress-nginx passes over an annotation that it
/// cannot read. `example` is a value that it can.
pub fn setting<T>(
    served: &Served<'_>,
    plan: &mut Plan,
    name: &str,
    example: &str,
    read: impl Fn(&str) -> Option<T>,
) -> Option<T> {
    if let Some(text) = served.annotation(name) {
        if let Some(value) = read(text) {
            return Some(value);
        }
        let (loss, fate) = if served.is_own {
            (Loss::Detail, "is left out")
        } else {
            (Loss::Ignored, "ingress-nginx ignored it too")
        };
        plan.lose(
            loss,
            &field(name),
            format!("cannot be read, and {fate}; write a value such as {example}"),
        );
    }
    read(served.config?.get(name)?)
}

pub fn number(text: &str) -> Option<u32> {
    text.parse().ok()
}

/// In bytes.
pub fn size(text: &str) -> Option<u64> {
    let (digits, unit) = text.split_at(
        text.find(|c: char| !c.is_ascii_digit())
            .unwrap_or(text.len()),
    );
    let power = ["", "k", "m", "g"]
        .iter()
        .position(|known| unit.eq_ignore_ascii_case(known))?;
    digits.parse::<u64>().ok()?.checked_mul(1 << (10 * power))
}

/// The variables that ingress-nginx sets for a server, and with `path` for one of its locations.
pub fn scope(virtual_host: &VirtualHost<'_>, path: Option<&IngressPath>) -> Scope {
    let mut scope = Scope::default();
    let mut define = |name: &str, text: &str| scope.define(name, Template::literal(text));
    define("server_name", virtual_host.host.as_str());
    if let Some(path) = path {
        let source = &virtual_host.served.source;
        define("namespace", &source.namespace);
        define("ingress_name", &source.name);
        define("location_path", &path.path);
        if let Some((name, port)) = &path.service {
            define("service_name", name);
            match port {
                Port::Number(number) => define("service_port", &number.to_string()),
                Port::Name(name) => define("service_port", name),
            }
        }
    }
    scope
}
