mod one_pod;
mod together;

use crate::model::{BoundLimit, FilterChain, Kind, LimitScope, ObjectKey, RateLimit, Sharing};

/// One request a minute, after the burst.
fn limited(mut chain: FilterChain, owner: &str, burst: u32, scope: LimitScope) -> FilterChain {
    let header = (scope == LimitScope::Header).then(|| "X-Org".into());
    let limit = RateLimit {
        sharing: Sharing::Enforce,
        rate: 1,
        window_seconds: 60,
        burst,
        scope,
        header,
    };
    chain.limits.push(BoundLimit {
        declared_by: ObjectKey::new(Kind::Upstream, owner, "billing"),
        limit,
    });
    chain
}
