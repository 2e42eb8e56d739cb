//! The ConfigMaps whose entries are headers.

use std::collections::BTreeMap;

use crate::compiler::translate::budget;
use crate::compiler::translate::virtual_host::VirtualHost;
use crate::model::Cost;

const MAX_HEADERS: usize = 64;
const MAX_BYTES: usize = 32 * 1024;

/// Who names a ConfigMap.
#[derive(Clone, Copy, PartialEq)]
pub enum NamedBy {
    /// It may name only those of its own namespace.
    Ingress,
    Administrator,
}

/// `written` is `NAMESPACE/NAME`. The error completes a sentence that starts with the setting.
pub fn read<'a>(
    virtual_host: &VirtualHost<'a>,
    written: &str,
    named_by: NamedBy,
) -> Result<&'a BTreeMap<String, String>, &'static str> {
    let own = &*virtual_host.served.source.namespace;
    let (namespace, name) = written.split_once('/').unwrap_or((own, written));
    if namespace != own && named_by == NamedBy::Ingress {
        return Err("names a ConfigMap of another namespace; copy it to this one");
    }
    let found = virtual_host.context.lookups.config_map(namespace, name);
    let headers = found.ok_or("names a ConfigMap that is missing, or that the operator does not read; create it, and set ingress.nginxConfig")?;
    let bytes: usize = headers
        .iter()
        .take(MAX_HEADERS)
        .map(|(name, value)| name.len() + value.len())
        .sum();
    if headers.len() > MAX_HEADERS || bytes > MAX_BYTES {
        return Err("names a ConfigMap with over 64 headers or 32 KiB; shorten it");
    }
    virtual_host
        .budget
        .record(budget::ITEM * headers.len() + Cost::of_bytes(bytes));
    Ok(headers)
}
