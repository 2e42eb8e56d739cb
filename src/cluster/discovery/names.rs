//! Which host names belong to the cluster, and which are outside names.

use super::ServiceKey;

/// They are in no public registry, and private networks use them.
const PRIVATE_TOP_LEVEL_DOMAINS: [&str; 12] = [
    "corp",
    "example",
    "home",
    "internal",
    "intra",
    "intranet",
    "invalid",
    "lan",
    "local",
    "localdomain",
    "private",
    "test",
];

/// Whether outside names can end in `label`. Namespaces such as `app`, `dev` and `shop` share their names with one.
fn is_top_level_domain(label: &str) -> bool {
    PRIVATE_TOP_LEVEL_DOMAINS.contains(&label)
        || psl::suffix(label.as_bytes()).is_some_and(|suffix| suffix.is_known())
}

/// Whether `namespace` can mean the namespace `owner` by a name that ends in it. If others could mean it by a name such
/// as `run.app`, its Services would take over their outside names.
pub fn is_short_for(owner: &str, namespace: &str) -> bool {
    owner == namespace || !is_top_level_domain(owner)
}

/// The Service that `host` is a name for in an object of `namespace`, if it exists. One pod's name, or a Service's in
/// another cluster, is none.
pub fn service_for(host: &str, namespace: &str) -> Option<ServiceKey> {
    let mut parts = host.splitn(3, '.');
    let name = parts.next()?;
    let owner = parts.next()?;
    let is_service = match parts.next() {
        Some(suffix) => matches!(suffix, "svc" | "svc.cluster.local" | "svc.cluster.local."),
        None => is_short_for(owner, namespace),
    };
    is_service.then(|| (owner.into(), name.into()))
}

/// The Service that `host` is a name for in every namespace, if it exists.
pub fn service_in(host: &str) -> Option<ServiceKey> {
    service_for(host, "")
}
