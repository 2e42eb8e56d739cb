//! Where clients reach the gateway.

use crate::discovery::ServiceKey;
use crate::model::Name;
use crate::view::View;

#[derive(Clone)]
pub struct GatewayAddress {
    /// They win over the Service's.
    pub given: Vec<Name>,
    pub service: ServiceKey,
}

impl GatewayAddress {
    /// IP addresses and host names. None while the Service waits for its load balancer.
    pub fn in_view<'a>(&'a self, view: &'a View) -> &'a [Name] {
        let service = view.snapshot.services.get(&self.service).filter(|_| self.given.is_empty());
        service.map_or(&self.given, |service| &service.public_addresses)
    }
}
