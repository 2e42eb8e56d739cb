//! What each namespace costs, as `check` prints it.

use std::io::{self, Write};

use serde::Serialize;

use super::output::{DIM, printable};
use crate::compiler::Compiled;
use crate::model::Name;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct NamespaceCost {
    namespace: Name,
    config_cost: u64,
    max_config_cost: u64,
}

/// Of the wanted namespaces, those that cost anything.
pub fn of(compiled: &Compiled, is_wanted: impl Fn(&Name) -> bool) -> Vec<NamespaceCost> {
    let all = compiled.usages().filter(|(namespace, usage)| {
        is_wanted(namespace) && (usage.cost.rules() > 0 || !usage.over_limit.is_empty())
    });
    let each = all.map(|(namespace, usage)| NamespaceCost {
        namespace: namespace.clone(),
        config_cost: usage.cost.rules(),
        max_config_cost: usage.limit.rules(),
    });
    each.collect()
}

impl NamespaceCost {
    pub fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        let Self {
            namespace,
            config_cost,
            max_config_cost,
        } = self;
        let namespace = printable(namespace);
        writeln!(
            out,
            "{DIM}namespace {namespace}: config cost {config_cost} of {max_config_cost}{DIM:#}"
        )
    }
}

#[cfg(test)]
mod tests {
    use crate::compiler::Settings;
    use crate::offline::manifests::{Manifests, findings};

    #[test]
    fn check_reports_a_panic_as_an_error_and_still_gives_every_namespaces_cost() {
        let mapping = |namespace: &str, name: &str| {
            format!(
                "---\n{{apiVersion: pointsman.dev/v1alpha1, kind: ServiceDomainMapping, metadata: {{name: {name}, namespace: {namespace}}}, spec: {{domain: {namespace}.test, service: web, internalPort: 80}}}}\n"
            )
        };
        let text = [mapping("a", "panics-in-validation"), mapping("b", "web")].concat();
        let manifests = Manifests::parse(&text).unwrap();
        let settings = Settings {
            trusted_domains: vec!["test".into()],
            ..Settings::default()
        };
        let compiled = manifests.objects.compile(&settings);
        let found = findings(&manifests, &manifests.objects.snapshot, &compiled, None);
        let found: Vec<_> = found
            .iter()
            .map(|it| (&*it.namespace, &*it.reason, it.is_error()))
            .collect();
        assert_eq!(found, [("a", "InternalError", true)]);

        let mut out = anstream::StripStream::new(Vec::new());
        for cost in super::of(&compiled, |_| true) {
            cost.write_text(&mut out).unwrap();
        }
        let printed = String::from_utf8(out.into_inner()).unwrap();
        assert_eq!(
            printed,
            "namespace a: config cost 1 of 10000\nnamespace b: config cost 1 of 10000\n"
        );
    }
}
