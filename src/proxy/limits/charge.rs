//! Which buckets a request is counted in.

use std::{
    net::{IpAddr, Ipv6Addr},
    time::Duration,
};

use serde::{Deserialize, Serialize};

use crate::model::{BoundLimit, FilterChain, Kind, LimitScope, Name, ObjectKey, RateLimit};
use crate::plugin::{Call, hashed, joined};

/// One request, against one limit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Charge {
    pub(super) bucket: BucketId,
    pub(super) quota: Quota,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct BucketId {
    pub owner: Owner,
    pub key: Key,
}

/// Whose room a bucket takes. The names that a tenant makes up under a limit that it inherits take
/// its own, so they cannot crowd out other tenants'.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Owner {
    /// The object that declares the limit.
    pub limit: ObjectKey,
    pub namespace: Name,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) enum Key {
    Everyone,
    Tenant(Name),
    Route(ObjectKey),
    Address(IpAddr),
    /// Of a consumer or a header's value, which may be long, or secret.
    Digest([u8; 16]),
    /// For the keys that a limit has no room for.
    Overflow(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Quota {
    pub rate: u32,
    pub window_seconds: u32,
    pub burst: u32,
}

impl Quota {
    pub fn per_second(self) -> f64 {
        f64::from(self.rate.max(1)) / f64::from(self.window_seconds.max(1))
    }

    /// How many more requests fit in a bucket that is filled to `level`.
    pub fn room(self, level: f64) -> f64 {
        f64::from(self.burst) - level
    }

    /// The time until one more request fits. Zero if it does now.
    pub fn wait(self, level: f64) -> Duration {
        let seconds = (1.0 - self.room(level)).max(0.0) / self.per_second();
        Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
    }
}

impl Charge {
    pub fn before_plugins(chain: &FilterChain, call: &Call) -> Vec<Self> {
        Self::all(chain, call, |bound| !bound.limit.scope.follows_plugins())
    }

    pub fn after_plugins(chain: &FilterChain, call: &Call) -> Vec<Self> {
        Self::all(chain, call, |bound| bound.limit.scope.follows_plugins())
    }

    /// A retry counts only against the limits of the Upstream that gets it.
    pub fn for_retry(chain: &FilterChain, call: &Call) -> Vec<Self> {
        Self::all(chain, call, |bound| {
            bound.declared_by.kind == Kind::Upstream
        })
    }

    fn all(chain: &FilterChain, call: &Call, is_due: fn(&BoundLimit) -> bool) -> Vec<Self> {
        let due = chain.limits.iter().filter(|bound| is_due(bound));
        due.map(|bound| Self::of(bound, chain, call)).collect()
    }

    fn of(bound: &BoundLimit, chain: &FilterChain, call: &Call) -> Self {
        let RateLimit {
            rate,
            window_seconds,
            burst,
            ..
        } = bound.limit;
        Self {
            bucket: BucketId::of(bound, chain, call),
            quota: Quota {
                rate,
                window_seconds,
                burst,
            },
        }
    }
}

impl BucketId {
    fn of(bound: &BoundLimit, chain: &FilterChain, call: &Call) -> Self {
        let limit = &bound.declared_by;
        let shared = |key| Self::new(limit, &limit.namespace, key);
        let of_address = || shared(Key::of_address(call.client));
        let of_consumer = || Self::of_consumer(limit, call).unwrap_or_else(of_address);
        match bound.limit.scope {
            LimitScope::Global => shared(Key::Everyone),
            LimitScope::Tenant => shared(Key::Tenant(chain.tenant.namespace.clone())),
            LimitScope::Route => shared(Key::Route(chain.route.clone())),
            LimitScope::Ip => of_address(),
            LimitScope::Consumer => of_consumer(),
            LimitScope::Header => Self::of_header(bound, call).unwrap_or_else(of_consumer),
        }
    }

    fn new(limit: &ObjectKey, namespace: &Name, key: Key) -> Self {
        let owner = Owner {
            limit: limit.clone(),
            namespace: namespace.clone(),
        };
        Self { owner, key }
    }

    /// Each namespace's names are apart, or one could name another's consumer and use up its
    /// allowance under a limit that both inherit.
    fn of_consumer(limit: &ObjectKey, call: &Call) -> Option<Self> {
        let consumer = call.consumer_for(limit)?;
        let named_by = consumer.named_by.map_or("", |namespace| namespace);
        let key = Key::digest("consumer", named_by, consumer.name.as_bytes());
        Some(Self::new(
            limit,
            consumer.named_by.unwrap_or(&call.tenant),
            key,
        ))
    }

    fn of_header(bound: &BoundLimit, call: &Call) -> Option<Self> {
        let value = joined(&call.headers, bound.limit.header.as_ref()?)?;
        let key = (!value.is_empty()).then(|| Key::digest("header", &call.tenant, &value))?;
        Some(Self::new(&bound.declared_by, &call.tenant, key))
    }
}

impl Key {
    /// Whether clients decide how many there are. Objects do for the others.
    pub fn is_chosen_by_clients(&self) -> bool {
        matches!(self, Self::Address(_) | Self::Digest(_))
    }

    fn of_address(client: IpAddr) -> Self {
        match client {
            IpAddr::V4(_) => Self::Address(client),
            // One subscriber has a whole /64.
            IpAddr::V6(v6) => Self::Address(Ipv6Addr::from(v6.to_bits() >> 64 << 64).into()),
        }
    }

    fn digest(kind: &str, namespace: &str, value: &[u8]) -> Self {
        let hash = hashed(&[kind.as_bytes(), namespace.as_bytes(), value]);
        Self::Digest(std::array::from_fn(|at| hash[at]))
    }
}
