//! A Service's port, by its number or its name.

use crate::api;
use crate::compiler::validate::faults::Faults;
use crate::compiler::validate::port::Port;

pub fn port(field: &str, spec: &api::Port, faults: &mut Faults) -> Port {
    let named = |text: &str| {
        let is_plain = text
            .bytes()
            .all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-');
        (is_plain && text.bytes().any(|byte| byte.is_ascii_lowercase()))
            .then(|| text.into())
            .ok_or_else(|| {
                format!(
                    "{text:?} is not a port; write a number from 1 to 65535, or a name such as http"
                )
            })
    };
    match spec {
        api::Port::Number(number) => Port::Number(faults.number(field, *number, 1..=65_535)),
        api::Port::Name(name) => {
            Port::Name(faults.parse(field, name, 63, named).unwrap_or_default())
        }
    }
}
