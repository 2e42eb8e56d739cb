//! The settings that spread requests over a backend's pods, and protect those.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum LoadBalancer {
    RoundRobin,
    LeastRequest,
    Hash(HashKey),
}

/// The part of a request that decides its pod.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum HashKey {
    Header(String),
    Cookie(String),
    Query(String),
    ClientAddress,
    Uri,
}

/// For each gateway pod.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Concurrency {
    pub max: u32,
    pub queue: u32,
    pub queue_timeout_ms: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CircuitBreaker {
    /// In a row.
    pub failures: u32,
    pub eject_for_ms: u64,
}
