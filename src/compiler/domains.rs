//! Which namespace may serve which host.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use super::budget::Budgets;
use super::claims::{self, Claim, Extent, Quota, Retention, Scope, Version, host_field};
use super::{Object, Output, Problem, Reason, Retained, Tenants};
use crate::api::VerificationStatus;
use crate::compiler::validate::{Checked, CheckedDomain};
use crate::model::{
    Domain, DomainIndex, Entry, Host, Kind, Name, ObjectKey, Ownership, VerifiedDomain,
};

#[derive(Clone, Debug, Default)]
pub struct Grants {
    trusted: Vec<String>,
    offline: bool,
    /// The Domains in force for each name, oldest first.
    domains: HashMap<Host, Vec<(Arc<Object>, VerificationStatus)>>,
    verified: DomainIndex<Arc<Object>>,
    /// Verified Domains that a restore has not brought back yet.
    awaited: Vec<Arc<Object>>,
}

/// Permission to serve a host.
#[derive(Default)]
pub(super) struct Permit {
    pub shared_under: Option<ObjectKey>,
    pub warning: Option<Problem>,
}

fn checked(object: &Object) -> Option<&CheckedDomain> {
    match &object.checked {
        Ok(Checked::Domain(domain)) => Some(domain),
        _ => None,
    }
}

impl Domain for Arc<Object> {
    fn owner(&self) -> &Name {
        &self.key.namespace
    }

    fn projects(&self) -> &[Name] {
        checked(self).map_or(&[], |domain| &domain.projects)
    }
}

fn permit_under(object: &Object) -> Permit {
    let shared = checked(object).is_some_and(|domain| domain.share_hosts);
    Permit {
        shared_under: shared.then(|| object.key.clone()),
        warning: None,
    }
}

impl Grants {
    pub fn allows(&self, namespace: &Name, host: &Host, tenants: &Tenants) -> bool {
        self.permit(Kind::Route, namespace, host, tenants).is_ok()
    }

    /// The verified Domain under which `namespace` serves `host`.
    pub fn domain_for(
        &self,
        namespace: &Name,
        host: &Host,
        tenants: &Tenants,
    ) -> Option<&Arc<Object>> {
        match self.verified.ownership(namespace, host, tenants) {
            Ownership::Granted(domain) => Some(domain),
            Ownership::Unowned | Ownership::Withheld => None,
        }
    }

    /// Whether a verified Domain keeps `host` from the Gateway API routes of `namespace`, which else need no Domain.
    pub fn keeps_from(&self, namespace: &Name, host: &Host, tenants: &Tenants) -> bool {
        let ownership = self.verified.ownership(namespace, host, tenants);
        matches!(ownership, Ownership::Withheld) && !self.trusts(host)
    }

    /// The names for which a permit may differ from that of `earlier`.
    pub(super) fn changed_names(&self, earlier: &Self) -> HashSet<Host> {
        let mut changed = HashSet::new();
        for name in self.domains.keys().chain(earlier.domains.keys()) {
            if !self.states(name).eq(earlier.states(name)) {
                changed.insert(name.clone());
            }
        }
        let is_same = self
            .awaited
            .iter()
            .map(Arc::as_ptr)
            .eq(earlier.awaited.iter().map(Arc::as_ptr));
        if !is_same {
            let awaited = self.awaited.iter().chain(&earlier.awaited);
            changed.extend(awaited.filter_map(|object| Some(checked(object)?.domain.clone())));
        }
        changed
    }

    fn states(&self, name: &Host) -> impl Iterator<Item = (&ObjectKey, &str, VerificationStatus)> {
        let domains = self.domains.get(name).into_iter().flatten();
        domains.map(|(object, status)| (&object.key, &*object.spec, *status))
    }

    fn trusts(&self, host: &Host) -> bool {
        self.trusted
            .iter()
            .any(|trusted| trusted == "*" || host.suffixes().any(|suffix| suffix == trusted))
    }

    /// Permission to keep a host from other namespaces without serving it.
    pub(super) fn permit_to_keep(
        &self,
        namespace: &Name,
        host: &Host,
        tenants: &Tenants,
    ) -> Option<Permit> {
        let covers = |object: &Object| {
            checked(object).is_some_and(|checked| {
                host.suffixes()
                    .any(|suffix| suffix == checked.domain.as_str())
            })
        };
        self.permit(Kind::Route, namespace, host, tenants)
            .ok()
            .or_else(|| {
                let mut awaited = self.awaited.iter();
                awaited
                    .find(|object| covers(object) && object.is_granted_to(namespace, tenants))
                    .map(|it| permit_under(it))
            })
    }

    pub(super) fn permit(
        &self,
        kind: Kind,
        namespace: &Name,
        host: &Host,
        tenants: &Tenants,
    ) -> Result<Permit, Problem> {
        if let Some(object) = self.domain_for(namespace, host, tenants) {
            return Ok(permit_under(object));
        }
        if self.trusts(host) {
            return Ok(Permit::default());
        }
        let problem = |why: &str| {
            Problem::new(
                Reason::DomainNotVerified,
                host_field(kind),
                format!("{:?} {why}", host.as_str()),
            )
        };
        if self.offline && self.above(host).next().is_none() {
            let warning = problem(
                "has no Domain in these files; it is served only if the cluster has one, or trusts it",
            );
            return Ok(Permit {
                shared_under: None,
                warning: Some(warning),
            });
        }
        // Only this namespace's own Domains are named, and they come first: anyone can list it in spec.projects.
        let granted = self
            .above(host)
            .flatten()
            .filter(|(object, _)| object.is_granted_to(namespace, tenants));
        let is_own = |object: &Object| object.key.namespace == *namespace;
        Err(match granted.min_by_key(|(object, _)| !is_own(object)) {
            Some((object, VerificationStatus::Verified)) => {
                let wider = if is_own(object) {
                    object.key.to_string()
                } else {
                    "the one that it may use".into()
                };
                problem(&format!(
                    "is under a more specific Domain than {wider}, which is not granted to this namespace; ask its owner for a grant"
                ))
            }
            Some((object, status)) => {
                let why = match is_own(object) {
                    true => format!("waits for {} to be verified; create the DNS record in its status", object.key),
                    false => {
                        "waits for a Domain of another namespace to be verified; ask its owner, or create one here"
                            .into()
                    }
                };
                Problem {
                    waiting: *status == VerificationStatus::Pending,
                    ..problem(&why)
                }
            }
            None => problem(
                "is under no verified Domain of this namespace; create one, or ask its owner to list this namespace in spec.projects",
            ),
        })
    }

    /// The Domains of each name from `host` upwards.
    fn above(&self, host: &Host) -> impl Iterator<Item = &Vec<(Arc<Object>, VerificationStatus)>> {
        host.suffixes()
            .filter_map(|suffix| self.domains.get(suffix))
    }
}

pub(super) fn pass(budgets: &Budgets<'_>, tenants: &Tenants, output: &mut Output) -> Grants {
    let input = budgets.input;
    let released = input.released(|key| key.kind == Kind::Domain);
    let snapshot = input.snapshot;
    let released = || {
        released
            .iter()
            .filter_map(|&(holder, last)| Some((holder, checked(&last.object)?, last)))
    };
    let proven: HashSet<_> = released()
        .flat_map(|(holder, _, last)| last.hosts.iter().map(|name| (&holder.namespace, name)))
        .collect();
    // Verification belongs to the namespace, so a renamed or restored Domain inherits it until it has a status.
    let inherits_proof = |object: &Object| {
        checked(object).is_some_and(|CheckedDomain { domain, .. }| {
            proven.contains(&(&object.key.namespace, domain))
                || input
                    .last_accepted(object)
                    .is_some_and(|last| last.hosts.contains(domain))
        })
    };
    let status = |object: &Object| match snapshot.verifications.get(&object.key) {
        // An upgrade with a newer list of public suffixes must take no domain offline.
        Some(VerificationStatus::Verified) => VerificationStatus::Verified,
        None if inherits_proof(object) => VerificationStatus::Verified,
        _ if checked(object)
            .and_then(CheckedDomain::unverifiable)
            .is_some() =>
        {
            VerificationStatus::Failed
        }
        Some(status) => *status,
        None if snapshot.offline => VerificationStatus::Verified,
        None => VerificationStatus::Pending,
    };
    let version = |object: &Object, _: Extent| {
        let Some(domain) = checked(object) else {
            return Version::default();
        };
        let claim = Claim::whole(Scope::Domain(
            object.key.namespace.clone(),
            domain.domain.clone(),
        ));
        Version {
            claims: vec![claim],
            unresolved: unverified(domain, status(object)).into_iter().collect(),
            ..Version::default()
        }
    };
    let quota = |object: &Object| {
        let limits = tenants.limits(&object.key.namespace);
        Some(Quota {
            pool: limits.domains_pool,
            max: limits.max_domains,
            limit: "maxDomains",
        })
    };
    let is_vacant = |namespace: &Name, name: &Host| {
        let follows = |object: &Arc<Object>| checked(object).is_some_and(|new| new.domain == *name);
        !snapshot
            .of_kind(Kind::Domain)
            .any(|object| object.key.namespace == *namespace && follows(object))
    };
    let awaited = snapshot.retained.iter().filter(
        |Retained {
             last,
             holder,
             is_awaited,
             ..
         }| {
            *is_awaited
                && holder.kind == Kind::Domain
                && last
                    .hosts
                    .iter()
                    .any(|name| is_vacant(&holder.namespace, name))
        },
    );
    let mut grants = Grants {
        trusted: input.settings.trusted_domains.clone(),
        offline: snapshot.offline,
        domains: HashMap::new(),
        verified: DomainIndex::default(),
        awaited: awaited
            .map(|retained| retained.last.object.clone())
            .collect(),
    };
    let retentions = released().map(|(holder, CheckedDomain { domain, .. }, _)| {
        let is_vacant = is_vacant(&holder.namespace, domain);
        let claims = vec![Claim::whole(Scope::Domain(
            holder.namespace.clone(),
            domain.clone(),
        ))];
        Retention {
            holder,
            claims,
            pool: is_vacant.then(|| tenants.limits(&holder.namespace).domains_pool),
        }
    });
    let retentions: Vec<_> = retentions.collect();
    for outcome in claims::settle(
        budgets,
        snapshot.of_kind(Kind::Domain),
        &retentions,
        version,
        quota,
    ) {
        let mut verified = Vec::new();
        if let Some(object) = outcome.in_force
            && let Some(CheckedDomain { domain, .. }) = checked(object)
        {
            grants
                .domains
                .entry(domain.clone())
                .or_default()
                .push((object.clone(), status(object)));
            if status(object) == VerificationStatus::Verified {
                verified.push(domain.clone());
            }
        }
        output.record_on(verified, outcome);
    }
    for (name, domains) in &mut grants.domains {
        domains.sort_by(|a, b| a.0.seniority().cmp(&b.0.seniority()));
        for (object, status) in domains {
            if *status == VerificationStatus::Verified {
                grants.verified.add(name.clone(), object.clone());
            }
        }
    }
    grants
}

fn unverified(domain: &CheckedDomain, status: VerificationStatus) -> Option<Problem> {
    let name = domain.domain.as_str();
    let message = match status {
        VerificationStatus::Verified => return None,
        VerificationStatus::Pending => {
            format!("{name:?} is not verified yet; create the DNS record in status.record")
        }
        VerificationStatus::RequiresManual => {
            format!(
                "{name:?} has used up its automatic retries; create the DNS record in status.record, then run pointsman verify"
            )
        }
        VerificationStatus::Failed => domain
            .unverifiable()
            .unwrap_or_else(|| format!("{name:?} cannot be verified; see status.lastResult")),
    };
    Some(Problem {
        waiting: status == VerificationStatus::Pending,
        ..Problem::new(Reason::DomainNotVerified, "spec.domain", message)
    })
}

/// Keeps a wildcard from serving a verified name that is not granted to the wildcard's namespace.
pub(super) fn reserve(
    grants: &Grants,
    tenants: &Tenants,
    entries: &mut BTreeMap<ObjectKey, Entry>,
) {
    let mut wildcards: HashMap<&str, Vec<&Name>> = HashMap::new();
    for (key, entry) in entries.iter().filter(|(key, _)| !key.kind.is_gateway_api()) {
        for route in entry.routes() {
            for host in route.hosts.iter().filter(|host| host.is_wildcard()) {
                wildcards
                    .entry(host.as_str())
                    .or_default()
                    .push(&key.namespace);
            }
        }
    }
    let reserved: Vec<_> = grants
        .verified
        .iter()
        .filter_map(|(name, domains)| {
            let servers = wildcards.get(Host::wildcard_over(name.as_str())?.as_str())?;
            let object = domains.first()?;
            let is_ungranted = servers
                .iter()
                .any(|namespace| !grants.allows(namespace, name, tenants));
            is_ungranted.then(|| (object.key.clone(), Entry::Reserved(name.clone())))
        })
        .collect();
    entries.extend(reserved);
    if entries
        .values()
        .any(|entry| matches!(entry, Entry::Listeners(_)))
    {
        tell_gateways(grants, entries);
    }
}

/// Puts the verified Domains in the table, so that Gateways can keep their hosts from routes with a wildcard or no
/// hostname.
fn tell_gateways(grants: &Grants, entries: &mut BTreeMap<ObjectKey, Entry>) {
    let proven = grants
        .verified
        .iter()
        .filter(|(name, _)| !grants.trusts(name));
    for object in proven.flat_map(|(_, domains)| domains) {
        if let Some(domain) = checked(object) {
            let is_reserved = entries
                .get(&object.key)
                .and_then(Entry::reserved_host)
                .is_some();
            let verified = VerifiedDomain {
                name: domain.domain.clone(),
                projects: domain.projects.clone(),
                is_reserved,
            };
            entries.insert(object.key.clone(), Entry::Domain(Arc::new(verified)));
        }
    }
}
