//! TrafficPolicies. Each is an entry of its own, and the table applies it to its targets.

mod reports;

pub(super) use reports::report;

use std::sync::Arc;

use super::claims::{self, Extent, Version};
use super::lookups::Lookup;
use super::scope::Scope;
use super::validate::{Checked, CheckedPolicy, CheckedTarget, Outline};
use super::{Gateways, Object, Output, Problem, Reason, Resolver, bindings};
use crate::model::{Entry, Kind, ObjectKey, Policy, PolicyIndex, PolicyTarget, Table};

/// Where the chart is installed unless another namespace is given.
const USUAL_OPERATOR_NAMESPACE: &str = "pointsman-system";

/// Compiles those of `scope`. All others are in `kept`.
pub(super) fn pass(
    resolver: &Resolver<'_>,
    gateways: &Gateways,
    scope: &Scope,
    kept: Option<&Table>,
    output: &mut Output,
) {
    let input = resolver.input;
    let compiler = PolicyCompiler { resolver, gateways };
    let version_of = |object: &Object, extent| {
        let version = match (&object.checked, extent) {
            (Ok(Checked::Policy(checked)), Extent::Whole) => compiler.version(object, checked),
            _ => Version::default(),
        };
        Version {
            stand_in: compiler.stand_in(object),
            ..version
        }
    };
    let objects = scope.objects(input.snapshot, &[Kind::TrafficPolicy]);
    for outcome in claims::settle(
        resolver.budgets,
        objects.into_iter(),
        &[],
        version_of,
        |_| None,
    ) {
        output.record(outcome);
    }

    let others = input
        .snapshot
        .of_kind(Kind::TrafficPolicy)
        .filter(|object| !scope.has(&object.key.namespace));
    let others = others.filter_map(|object| kept?.entries().get_key_value(&object.key));
    let compiled = output.entries.iter().map(|(key, entry)| (key, entry));
    input
        .policies
        .get_or_init(|| PolicyIndex::of(compiled.chain(others)));
}

struct PolicyCompiler<'p, 'a> {
    resolver: &'p Resolver<'a>,
    gateways: &'p Gateways,
}

impl PolicyCompiler<'_, '_> {
    fn version(&self, object: &Object, checked: &CheckedPolicy) -> Version {
        let mut version = Version::default();
        let namespace = &object.key.namespace;
        let mut policy = Policy {
            targets: self.targets(object, &checked.targets),
            created: object.created,
            ..checked.policy.clone()
        };
        for (at, target) in checked.targets.iter().enumerate() {
            if target.kind.is_some() || *target.name != *CheckedTarget::EVERY_NAMESPACE {
                continue;
            }
            let field = format!("spec.targetRefs[{at}].name");
            match &self.resolver.input.settings.gateway_namespace {
                Some(operators) if **operators != **namespace => {
                    let message =
                        format!("may be * only in the operator's namespace; write {namespace}");
                    version
                        .refused
                        .push(Problem::new(Reason::Invalid, field, message));
                }
                None if &**namespace != USUAL_OPERATOR_NAMESPACE => {
                    let message = format!(
                        "may be * only in the operator's namespace, which {namespace} is taken to be"
                    );
                    version
                        .warnings
                        .push(Problem::new(Reason::Invalid, field, message));
                }
                _ => {}
            }
        }
        bindings::salt_affinity(&mut policy.filters, &object.uid);
        self.resolver.bind_all(
            namespace,
            &checked.plugins,
            &mut policy.filters,
            None,
            &mut version,
        );
        version.cost = policy.cost();
        version.entry = Some(Entry::Policy(Arc::new(policy)));
        version
    }

    /// Without one, the targets of a refused policy would be served with no guard.
    fn stand_in(&self, object: &Object) -> Option<Entry> {
        let of_checked = match &object.checked {
            Ok(Checked::Policy(checked)) => Some(Outline::of_policy(checked)),
            _ => None,
        };
        let outline = of_checked.as_ref().or(object.outline.as_deref())?;
        if !self
            .resolver
            .may_guard(&object.key.namespace, &outline.plugins)
        {
            return None;
        }
        let policy = Policy {
            targets: self.targets(object, &outline.targets),
            sharing: outline.plugin_sharing,
            created: object.created,
            ..Policy::default()
        };
        Some(Entry::Policy(Arc::new(policy.closed())))
    }

    fn targets(&self, object: &Object, written: &[CheckedTarget]) -> Vec<PolicyTarget> {
        written
            .iter()
            .filter_map(|target| self.target(object, target))
            .collect()
    }

    /// `None` for a listener that does not exist. No target is outside what the namespace may reach.
    fn target(&self, object: &Object, target: &CheckedTarget) -> Option<PolicyTarget> {
        let input = self.resolver.input;
        let namespace = &object.key.namespace;
        let Some(kind) = target.kind else {
            let is_operators = input
                .settings
                .gateway_namespace
                .as_ref()
                .is_none_or(|it| **it == **namespace);
            let is_for_all = is_operators && *target.name == *CheckedTarget::EVERY_NAMESPACE;
            return Some(if is_for_all {
                PolicyTarget::Everything
            } else {
                PolicyTarget::Namespace
            });
        };
        let key = ObjectKey::new(kind, namespace, &target.name);
        if !matches!(kind, Kind::Gateway | Kind::ListenerSet) {
            return Some(PolicyTarget::Routes {
                object: key,
                section: target.section.clone(),
            });
        }
        input.lookups.record(Lookup::Gateway(key.clone()));
        let only = match &target.section {
            Some(name) => Some(self.gateways.listener(&key, name)?.clone()),
            None => None,
        };
        Some(PolicyTarget::Listeners { parent: key, only })
    }
}
