//! How annotations are named and written.

use std::collections::BTreeMap;

pub const NGINX_PREFIX: &str = "nginx.ingress.kubernetes.io/";
pub const TRAEFIK_PREFIX: &str = "traefik.ingress.kubernetes.io/";

#[derive(Clone, Copy)]
pub struct Annotations<'a>(pub &'a BTreeMap<String, String>);

impl<'a> Annotations<'a> {
    /// An empty one counts as absent.
    pub fn get(self, prefix: &str, name: &str) -> Option<&'a str> {
        let value = self.0.get(&[prefix, name].concat());
        value.map(String::as_str).filter(|value| !value.is_empty())
    }
}

/// The field that a message names for an annotation.
pub fn field(prefix: &str, name: &str) -> String {
    format!("metadata.annotations.{prefix}{name}")
}

pub fn nginx_field(name: &str) -> String {
    field(NGINX_PREFIX, name)
}

pub fn traefik_field(name: &str) -> String {
    field(TRAEFIK_PREFIX, name)
}

pub fn items(text: &str) -> impl Iterator<Item = &str> {
    text.split(',')
        .map(str::trim)
        .filter(|item| !item.is_empty())
}

pub fn owned_items(text: &str) -> Vec<String> {
    items(text).map(String::from).collect()
}

/// As Go reads one.
pub fn boolean(text: &str) -> Option<bool> {
    match text {
        "1" | "t" | "T" | "true" | "TRUE" | "True" => Some(true),
        "0" | "f" | "F" | "false" | "FALSE" | "False" => Some(false),
        _ => None,
    }
}
