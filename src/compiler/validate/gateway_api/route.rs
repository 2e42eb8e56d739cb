//! Routes of every kind.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::Value;

use super::rule::{self, RouteRule};
use crate::api::foreign::gateway::{Reference, RouteSpec, Rule};
use crate::api::foreign::lenient::Part;
use crate::model::{Fault, Host, Kind, ObjectKey};

#[derive(Debug)]
pub struct GatewayRoute {
    pub parents: Vec<ParentRef>,
    /// [`Host::any`] alone if it names none.
    pub hostnames: Vec<Host>,
    pub rules: Vec<RouteRule>,
    /// What is not served as written.
    pub faults: Vec<Fault>,
}

#[derive(Debug)]
pub struct ParentRef {
    pub reference: Reference,
    /// As JSON, which the status repeats.
    pub written: Arc<str>,
}

pub fn read(key: &ObjectKey, spec: &Value) -> Result<GatewayRoute, Vec<Fault>> {
    let kind = key.kind;
    let RouteSpec {
        parent_refs,
        hostnames,
        rules,
        use_default_gateways,
        unknown,
    } = RouteSpec::deserialize(spec).unwrap_or_default();
    let parents = parent_refs
        .iter()
        .map(parent)
        .collect::<Result<_, _>>()
        .map_err(|fault| vec![fault])?;
    let mut faults = Vec::new();
    let hostnames = hosts(hostnames, &mut faults);
    for name in unknown.0.keys() {
        faults.push(Fault::new(
            format!("spec.{name}"),
            "is not a known field; correct or remove it",
        ));
    }
    if use_default_gateways == "All" {
        faults.push(Fault::new(
            "spec.useDefaultGateways",
            "is not supported; name each Gateway in parentRefs",
        ));
    }
    let written = match rules {
        Some(rules) => rules.0.into_iter().map(|rule| rule.0).collect(),
        None if kind == Kind::HTTPRoute => vec![Rule::default()],
        None => Vec::new(),
    };
    if kind.is_stream() && written.len() > 1 {
        let why = "has several, and nothing tells their connections apart; keep one";
        faults.push(Fault::new("spec.rules", why));
    }
    let mut rules = Vec::new();
    for (at, written) in written.into_iter().enumerate() {
        rules.push(rule::read(
            key,
            written,
            &format!("spec.rules[{at}]"),
            &mut faults,
        ));
    }
    Ok(GatewayRoute {
        parents,
        hostnames,
        rules,
        faults,
    })
}

fn parent(written: &Value) -> Result<ParentRef, Fault> {
    let reference = Reference::deserialize(written)
        .map_err(|error| Fault::new("spec.parentRefs", error.to_string()))?;
    Ok(ParentRef {
        reference,
        written: written.to_string().into(),
    })
}

fn hosts(written: Vec<Part<String>>, faults: &mut Vec<Fault>) -> Vec<Host> {
    if written.is_empty() {
        return vec![Host::any()];
    }
    let mut hosts = Vec::new();
    for name in written.into_iter().filter_map(|name| name.0.ok()) {
        match Host::parse(&name) {
            Ok(host) => hosts.push(host),
            Err(why) => faults.push(Fault::new("spec.hostnames", why)),
        }
    }
    hosts.sort();
    hosts.dedup();
    hosts
}
