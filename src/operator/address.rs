//! Where clients reach the chart's own pods, and each Gateway.

use super::provisioner::workload_name;
use crate::cluster::discovery::ServiceKey;
use crate::model::{Name, ObjectKey};
use crate::operator::view::View;

#[derive(Clone)]
pub struct GatewayAddress {
    /// Configured addresses, which take precedence over the Service's.
    pub given: Vec<Name>,
    pub service: ServiceKey,
}

impl GatewayAddress {
    /// IP addresses and host names. None while the Service waits for its load balancer.
    pub fn in_view<'a>(&'a self, view: &'a View, gateway: Option<&ObjectKey>) -> &'a [Name] {
        if gateway.is_none() && !self.given.is_empty() {
            return &self.given;
        }
        view.snapshot
            .services
            .get(&self.service_of(gateway))
            .map_or(&[], |service| &service.public_addresses)
    }

    pub fn service_of(&self, gateway: Option<&ObjectKey>) -> ServiceKey {
        gateway.map_or_else(
            || self.service.clone(),
            |gateway| (self.service.0.clone(), workload_name(gateway).into()),
        )
    }
}
