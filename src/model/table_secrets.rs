//! The Secrets that a table refers to.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashSet;

use super::{CA_KEY, Entry, Name, ObjectKey, Route, SecretName, Table};

impl Table {
    /// The TLS Secrets that are fit to be served in this scope.
    pub fn certificates(&self) -> HashSet<SecretName> {
        let brought = self.routes_in_scope();
        let brought = brought.filter_map(|(key, route)| {
            Some((key.namespace.clone(), route.fit_certificate()?.clone()))
        });
        let listeners = self
            .scope()
            .into_iter()
            .flat_map(|gateway| self.listeners(gateway));
        brought
            .chain(listeners.flat_map(|listener| listener.certificates.iter().cloned()))
            .collect()
    }

    /// What is shown when no certificate has the name that a client asks for. A Gateway has that of its listener with
    /// no hostname, and the installation's is for the chart's own pods.
    pub fn default_certificate(&self) -> Option<&SecretName> {
        let Some(gateway) = self.scope() else {
            return self.gateway.default_certificate.as_ref();
        };
        let hostless = self
            .listeners(gateway)
            .filter(|listener| listener.id.hostname.is_any());
        hostless.flat_map(|listener| &listener.certificates).next()
    }

    /// Each TLS Secret that is fit to be served anywhere, with an object that brings it.
    pub fn certificate_uses(&self) -> impl Iterator<Item = (&ObjectKey, SecretName)> {
        self.entries()
            .iter()
            .flat_map(|(key, entry)| certificates_of(key, entry).map(move |name| (key, name)))
    }

    /// Each key of a Secret that agents need, with the object that needs it.
    pub fn secret_uses(&self) -> impl Iterator<Item = (&ObjectKey, SecretName, &str)> {
        self.entries()
            .iter()
            .flat_map(|(key, entry)| secrets_of(key, entry))
    }

    /// The Secrets that the route's requests need after TLS, whichever objects it has them from.
    pub fn secrets_on_the_way(&self, key: &ObjectKey, route: &Route) -> BTreeSet<SecretName> {
        let action = self.ingress_action(key, route);
        let mut names = BTreeSet::new();
        let chains = action
            .forwards()
            .map(|forward| &forward.chain)
            .chain(action.chain());
        for plugin in chains.flat_map(|chain| &chain.plugins) {
            let namespace = &plugin.declared_by.namespace;
            names.extend(
                plugin
                    .binding
                    .secrets
                    .iter()
                    .map(|secret| (namespace.clone(), secret.name.clone())),
            );
        }
        for tls in action
            .forwards()
            .filter_map(|forward| forward.backend.tls.as_deref())
        {
            names.extend(
                tls.identity_secret()
                    .into_iter()
                    .chain(tls.authority_secret()),
            );
        }
        names
    }

    /// Whether [`Self::secrets`] is the same for both, as far as their differences alone can show.
    pub fn needs_same_secrets(&self, other: &Self) -> bool {
        self.gateway.default_certificate == other.gateway.default_certificate
            && self.differences(other).into_iter().all(|key| {
                let [ours, theirs] = [self, other].map(|it| {
                    it.entries()
                        .get(key)
                        .into_iter()
                        .flat_map(|it| secrets_of(key, it))
                });
                ours.eq(theirs)
            })
    }

    /// Every Secret that agents need, with the keys that they need of it.
    pub fn secrets(&self) -> BTreeMap<SecretName, BTreeSet<&str>> {
        let mut needed: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
        for (_, name, key) in self.secret_uses() {
            needed.entry(name).or_default().insert(key);
        }
        if let Some(name) = &self.gateway.default_certificate {
            needed
                .entry(name.clone())
                .or_default()
                .extend(["tls.crt", "tls.key"]);
        }
        needed
    }
}

impl Entry {
    /// The Secrets that agents need for the entry of `key`. One may come several times.
    pub fn secret_names<'a>(&'a self, key: &'a ObjectKey) -> impl Iterator<Item = SecretName> {
        let uses = secrets_of(key, self);
        uses.map(|(_, name, _)| name)
    }
}

fn secrets_of<'a>(
    key: &'a ObjectKey,
    entry: &'a Entry,
) -> impl Iterator<Item = (&'a ObjectKey, SecretName, &'a str)> {
    let own = |name: &Name| (key.namespace.clone(), name.clone());
    let working = entry
        .upstreams()
        .iter()
        .filter(|upstream| upstream.broken.is_none());
    let backends = working.filter_map(|upstream| upstream.backend.tls.as_deref());
    let pairs =
        certificates_of(key, entry).chain(backends.clone().filter_map(|tls| tls.identity_secret()));
    let clients = entry
        .routes()
        .iter()
        .filter_map(|route| route.client_ca.as_deref());
    let clients = clients
        .filter(|it| it.fault.is_none())
        .map(|it| (it.namespace.clone(), it.secret.clone()));
    let authorities = backends
        .filter_map(|tls| tls.authority_secret())
        .chain(clients);
    let bound = entry
        .bindings()
        .filter(|binding| binding.fault.is_none())
        .flat_map(|binding| &binding.secrets);
    (pairs.flat_map(move |name| [(key, name.clone(), "tls.crt"), (key, name, "tls.key")]))
        .chain(authorities.map(move |name| (key, name, CA_KEY)))
        .chain(bound.map(move |secret| (key, own(&secret.name), &*secret.key)))
}

fn certificates_of<'a>(key: &'a ObjectKey, entry: &'a Entry) -> impl Iterator<Item = SecretName> {
    let listeners = if let Entry::Listeners(all) = entry {
        &all.listeners[..]
    } else {
        &[]
    };
    let brought = entry
        .routes()
        .iter()
        .filter_map(|route| Some((key.namespace.clone(), route.fit_certificate()?.clone())));
    brought.chain(
        listeners
            .iter()
            .flat_map(|listener| listener.certificates.iter().cloned()),
    )
}
