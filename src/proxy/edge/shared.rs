//! What all of clients' connections have in common.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use ipnet::IpNet;

use super::tls::Tls;
use crate::proxy::Relay;

pub struct Shared {
    pub relay: Arc<Relay>,
    pub tls: Tls,
    pub trusted_proxies: Vec<IpNet>,
    pub proxy_protocol: bool,
    pub proof: ArcSwapOption<String>,
}
