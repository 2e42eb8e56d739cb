//! Finds the plugins and Secrets that an object binds.

use std::sync::Arc;

use serde::Deserialize;

use super::budget::Budgets;
use super::claims::Version;
use super::lookups::Lookup;
use super::plugins::{Found, Plugins};
use super::{Input, Problem, Reason, SecretFacts, Tenants};
use crate::compiler::validate::{CheckedEndpoint, Dial, PluginUse};
use crate::model::{
    Affinity, Binding, Cost, EVERY_KEY, Fault, Filter, Filters, Name, ObjectKey, PageService,
    PageSource, Phase, PluginSource, Refusal, Route, SecretRef, find_filter,
};
use crate::plugin::{SecretFault, builtin_phase};

/// Looks up what specs refer to.
pub(super) struct Resolver<'a> {
    pub input: &'a Input<'a>,
    pub tenants: &'a Tenants,
    pub plugins: Plugins<'a>,
    pub budgets: &'a Budgets<'a>,
}

impl<'a> Resolver<'a> {
    /// Resolves the plugins and error pages of `filters`, and `auth`, in place, and notes what is wrong in `version`.
    pub fn bind_all(
        &self,
        namespace: &Name,
        used: &PluginUse,
        filters: &mut Filters,
        auth: Option<&mut Binding>,
        version: &mut Version,
    ) {
        version
            .refused
            .extend(used.faults.iter().map(Problem::invalid));
        self.bind_error_pages(namespace, used, filters, version);
        let denied: Vec<_> = used
            .hosts
            .iter()
            .filter_map(|(field, host)| self.input.denial(namespace, field, host))
            .collect();
        let dropped = used
            .headers
            .iter()
            .filter(|(_, name)| !self.input.settings.kept_headers.passes(name));
        let dropped: Vec<_> = dropped
            .map(|(field, name)| Fault::new(field, never_arrives(name)))
            .collect();
        let plugins = filters.plugins_mut();
        let listed = plugins
            .iter_mut()
            .enumerate()
            .map(|(at, binding)| (format!("spec.plugins.items[{at}]"), binding));
        for (field, binding) in listed.chain(auth.map(|auth| ("spec.auth".to_owned(), auth))) {
            self.bind(namespace, &field, binding, version);
            if denied
                .iter()
                .any(|problem| problem.fault.field.starts_with(&field))
            {
                binding.fault = Some(Refusal::DestinationDenied);
            }
            if dropped.iter().any(|fault| fault.field.starts_with(&field)) {
                binding.fault = Some(Refusal::PluginNotFound);
            }
            if binding.fault == Some(Refusal::PluginNotFound) {
                // The config was never validated, so it may hold an inline secret, which the published table must not.
                binding.config = serde_json::json!({}).into();
            }
        }
        version.refused.extend(
            denied
                .into_iter()
                .chain(dropped.iter().map(Problem::invalid)),
        );
    }

    /// A page whose Service is not found is passed over, so its errors stay as they are.
    fn bind_error_pages(
        &self,
        namespace: &Name,
        used: &PluginUse,
        filters: &mut Filters,
        version: &mut Version,
    ) {
        if used.page_services.is_empty() {
            return;
        }
        let mut pages = filters.error_pages().to_vec();
        for service in &used.page_services {
            let endpoint = CheckedEndpoint {
                field: format!("spec.errorPages[{}].service", service.page),
                dial: Dial::Service {
                    name: service.name.clone(),
                    port: service.port.clone(),
                },
                weight: 1,
            };
            let endpoints = self
                .input
                .endpoints(namespace, &[endpoint], version)
                .unwrap_or_default();
            if let Some(PageSource::Service { found, .. }) =
                pages.get_mut(service.page).map(|page| &mut page.source)
            {
                *found = endpoints.first().map(|endpoint| PageService {
                    namespace: namespace.clone(),
                    address: endpoint.address().into(),
                });
            }
        }
        *filters = filters.with(Filter::ErrorPages(pages.into()));
    }

    /// What its policies add to the cost of a route. The administrator's are free, so that none of
    /// them pushes a tenant past its limit.
    pub fn policy_cost(&self, key: &ObjectKey, route: &Route) -> Cost {
        let lineage: Vec<_> = self.tenants.lineage(&key.namespace).collect();
        let operators = self.input.settings.gateway_namespace.as_deref();
        // Those of its Gateway are looked up with that.
        for ancestor in lineage.iter().skip(1) {
            self.input
                .lookups
                .record(Lookup::Policies(Name::clone(ancestor)));
        }
        self.input.lookups.record(Lookup::GatewayWidePolicies);
        let Some(index) = self.input.policies.get().filter(|index| !index.is_empty()) else {
            return Cost::ZERO;
        };
        let policies = index.applying(key, route, &lineage);
        let charged = policies
            .iter()
            .filter(|it| it.is_own || operators != Some(&it.key.namespace));
        charged.map(|applied| applied.policy.cost_on(route)).sum()
    }

    /// Whether one of the plugins is a guard, or cannot be found and so may be one.
    pub fn may_guard(&self, namespace: &Name, references: &[Name]) -> bool {
        references.iter().any(|reference| {
            let of_script = || Some(self.find_plugin(namespace, reference)?.1?.script.phase);
            builtin_phase(reference)
                .or_else(of_script)
                .is_none_or(|phase| phase == Phase::Guard)
        })
    }

    fn find_plugin(&self, namespace: &Name, reference: &str) -> Option<Found<'a>> {
        for tenant in self.tenants.lineage(namespace) {
            self.input.lookups.record(Lookup::plugin(tenant, reference));
        }
        self.plugins.find(namespace, reference, self.tenants)
    }

    /// Records that what `namespace` has under `alias` depends on its ancestors.
    pub fn record_alias(&self, namespace: &Name, alias: &Name) {
        for ancestor in self.tenants.lineage(namespace).skip(1) {
            self.input.lookups.record(Lookup::alias(ancestor, alias));
        }
    }

    /// Looks up a Secret and records that it is wanted. `None` if it does not exist.
    pub fn secret(&self, namespace: &Name, name: &Name) -> Option<&'a SecretFacts> {
        let name = (namespace.clone(), name.clone());
        let facts = self.input.snapshot.secrets.get(&name);
        self.input.lookups.record(Lookup::Secret(name));
        facts
    }

    /// Why a Secret cannot be used for the `part` of it that `field` needs. That is noted in `version` too.
    pub fn unfit_secret(
        &self,
        namespace: &Name,
        name: &Name,
        field: &str,
        part: fn(&SecretFacts) -> &Result<(), String>,
        version: &mut Version,
    ) -> Option<Refusal> {
        let unreadable = self.unreadable(namespace, name, field);
        version.unresolved.extend(unreadable.clone());
        let (refusal, reason, message) = match self.secret(namespace, name).map(part) {
            Some(Err(why)) => (
                Refusal::InvalidCertificate,
                Reason::InvalidCertificate,
                format!("the Secret {name:?} {why}"),
            ),
            None if !self.input.snapshot.offline => {
                let message = format!("there is no Secret {name:?} in this namespace; create it");
                (Refusal::SecretNotFound, Reason::SecretNotFound, message)
            }
            _ => return None,
        };
        if unreadable.is_none() {
            version
                .unresolved
                .push(Problem::new(reason, field, message));
        }
        Some(refusal)
    }

    pub fn unreadable(&self, namespace: &Name, name: &Name, field: &str) -> Option<Problem> {
        let snapshot = self.input.snapshot;
        let key = (namespace.clone(), name.clone());
        let why = snapshot.unreadable_secrets.get(&key)?;
        let meanwhile = if snapshot.secrets.contains_key(&key) {
            "goes on with what it last read and "
        } else {
            ""
        };
        let message = format!(
            "the operator cannot read the Secret {name:?}, and {meanwhile}keeps trying: {why}"
        );
        Some(Problem::new(Reason::ApiRefused, field, message))
    }

    fn bind(&self, namespace: &Name, field: &str, binding: &mut Binding, version: &mut Version) {
        let mut faults = Vec::new();
        if binding.source == PluginSource::Unknown {
            if binding.reference.len() == 36 && uuid::Uuid::try_parse(&binding.reference).is_ok() {
                let message = "is a UID, which changes when the Plugin is restored or made anew; write its name";
                version.warnings.push(Problem::new(
                    Reason::UidReference,
                    format!("{field}.ref"),
                    message,
                ));
            }
            match self.bind_script(namespace, binding) {
                Ok(found) => faults.extend(
                    found
                        .into_iter()
                        .map(|fault| fault.under(&format!("{field}.config"))),
                ),
                Err(why) => {
                    let message = format!("{:?} {why}", binding.reference);
                    return version.unresolved.push(Problem::new(
                        Reason::PluginNotFound,
                        format!("{field}.ref"),
                        message,
                    ));
                }
            }
        }
        if (binding.phase == Phase::Auth) != (field == "spec.auth") {
            let why = if binding.phase == Phase::Auth {
                "is an auth plugin; move it to an Upstream's auth"
            } else {
                "is not an auth plugin; move it to plugins.items"
            };
            faults.push(Fault::new(
                format!("{field}.ref"),
                format!("{:?} {why}", binding.reference),
            ));
        }
        if !faults.is_empty() {
            binding.fault = Some(Refusal::PluginNotFound);
            version.refused.extend(faults.iter().map(Problem::invalid));
        }
        for SecretRef { name, key } in &binding.secrets {
            let unreadable = self.unreadable(namespace, name, &format!("{field}.config"));
            version.unresolved.extend(unreadable.clone());
            let message = match self.secret(namespace, name) {
                Some(facts) if &**key != EVERY_KEY && !facts.keys.contains(&**key) => {
                    format!("the Secret {name:?} has no key {key:?}; add it")
                }
                None if !self.input.snapshot.offline => {
                    format!("there is no Secret {name:?} in this namespace; create it")
                }
                _ => continue,
            };
            binding.fault.get_or_insert(Refusal::SecretNotFound);
            if unreadable.is_none() {
                version.unresolved.push(Problem::new(
                    Reason::SecretNotFound,
                    format!("{field}.config"),
                    message,
                ));
            }
        }
        self.check_secret_values(namespace, field, binding, version);
    }

    fn check_secret_values(
        &self,
        namespace: &Name,
        field: &str,
        binding: &mut Binding,
        version: &mut Version,
    ) {
        let fault_of = |secret: &SecretRef| {
            self.secret(namespace, &secret.name)?
                .values
                .fault(binding, secret)
        };
        let problem =
            |message| Problem::new(Reason::InvalidSecret, format!("{field}.config"), message);
        match binding.secrets.iter().find_map(fault_of) {
            Some(SecretFault::InPart(message)) => version.warnings.push(problem(message)),
            Some(SecretFault::Unusable(message)) => {
                binding.fault.get_or_insert(Refusal::CredentialUnavailable);
                version.unresolved.push(problem(message));
            }
            None => {}
        }
    }

    /// Binds a custom Plugin. Returns the faults of the config, or why there is no plugin to check it against.
    fn bind_script(
        &self,
        namespace: &Name,
        binding: &mut Binding,
    ) -> Result<Vec<Fault>, &'static str> {
        let (key, plugin) = self.find_plugin(namespace, &binding.reference)
            .ok_or("is no built-in, and no Plugin of this namespace or its ancestors; create it or correct the name")?;
        binding.source = PluginSource::Script(key.clone());
        let plugin = plugin.ok_or("is a Plugin that is not accepted; see its status")?;
        binding.phase = plugin.script.phase;
        binding.fault = None;
        let mut faults = plugin
            .schema
            .as_ref()
            .map(|schema| schema.check(&binding.config))
            .unwrap_or_default();
        if binding.phase != Phase::Auth {
            return Ok(faults);
        }
        match binding.config.get("secretRef").map(SecretRef::deserialize) {
            Some(Ok(secret)) if &*secret.key != EVERY_KEY => binding.secrets.push(secret),
            Some(_) => faults.push(Fault::new(
                "secretRef",
                "is not a reference; write {name: SECRET, key: KEY}",
            )),
            None => {}
        }
        Ok(faults)
    }
}

/// Gives an affinity cookie a salt that is this object's alone.
pub(super) fn salt_affinity(filters: &mut Filters, uid: &str) {
    if let Some(affinity) = find_filter!(filters, Affinity) {
        let salt = crate::model::digest(uid.as_bytes());
        let salted = Affinity {
            salt,
            ..Affinity::clone(affinity)
        };
        *filters = filters.with(Filter::Affinity(Arc::new(salted)));
    }
}

fn never_arrives(header: &str) -> String {
    format!(
        "{header:?} never arrives, as the gateway drops headers with such names; use only letters, digits and -, or \
         have it named in --keep-underscore-headers"
    )
}
