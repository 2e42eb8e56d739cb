//! The Gateways of a table, and their listeners.

use std::collections::BTreeSet;

use super::{
    ClientValidations, Entry, GatewayPorts, Kind, Listener, Listeners, ObjectKey, PortUse, Table,
};

impl Table {
    /// The Gateways that have listeners.
    pub fn gateways(&self) -> BTreeSet<&ObjectKey> {
        let sets = self.listener_sets().filter(|set| !set.listeners.is_empty());
        sets.map(|set| &set.gateway).collect()
    }

    /// Of every protocol.
    pub fn listeners<'a>(&'a self, gateway: &'a ObjectKey) -> impl Iterator<Item = &'a Listener> {
        let own = self
            .listener_sets()
            .filter(move |set| set.gateway == *gateway);
        own.flat_map(|set| &set.listeners)
    }

    /// For HTTP and HTTPS.
    pub fn http_listeners<'a>(
        &'a self,
        gateway: &'a ObjectKey,
    ) -> impl Iterator<Item = &'a Listener> {
        self.listeners(gateway).filter(|it| it.stream.is_none())
    }

    pub fn client_validations(&self, gateway: &ObjectKey) -> ClientValidations {
        match self.entries().get(gateway) {
            Some(Entry::Listeners(own)) => own.client_validations.clone(),
            _ => ClientValidations::default(),
        }
    }

    pub fn ports(&self, gateway: &ObjectKey) -> GatewayPorts {
        let validations = self.client_validations(gateway);
        let mut ports = GatewayPorts::new();
        for listener in self.listeners(gateway) {
            PortUse::of(listener, &validations).add_to(&mut ports, listener.id.port_id());
        }
        ports
    }

    /// In a Gateway's scope, the port to which its clients are sent for HTTPS.
    pub fn https_port(&self) -> Option<u16> {
        let secure = self.listeners(self.scope()?).filter(|it| it.secure);
        secure.map(|it| it.id.port).min()
    }

    fn listener_sets(&self) -> impl Iterator<Item = &Listeners> {
        let between = ObjectKey::new(Kind::Gateway, "", "")..ObjectKey::new(Kind::Upstream, "", "");
        let entries = self.entries().range(between);
        entries.filter_map(|(_, entry)| match entry {
            Entry::Listeners(set) => Some(&**set),
            _ => None,
        })
    }
}
