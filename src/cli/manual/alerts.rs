//! The page of the chart's alerts.

use serde::Deserialize;

use super::{root, sentence, table};
use crate::model::yaml;

const INTRODUCTION: &str = "# Alerts

The chart's `monitoring.alerts.enabled: true` installs these [rules](../../charts/pointsman/files/alerts.yaml).
[Troubleshooting](../operations/troubleshooting.md) starts from what users see.
";

#[derive(Deserialize)]
struct RuleFile {
    groups: Vec<Group>,
}

#[derive(Deserialize)]
struct Group {
    rules: Vec<Rule>,
}

#[derive(Deserialize)]
struct Rule {
    alert: String,
    labels: Labels,
    annotations: Annotations,
}

#[derive(Deserialize)]
struct Labels {
    severity: String,
}

#[derive(Deserialize)]
struct Annotations {
    description: String,
}

pub fn page() -> String {
    let file = root().join("charts/pointsman/files/alerts.yaml");
    let file: RuleFile = yaml::from_str(&std::fs::read_to_string(file).unwrap()).unwrap();
    let rules = file.groups.into_iter().flat_map(|group| group.rules);
    let rows = Vec::from_iter(rules.map(|rule| {
        [
            format!("`{}`", rule.alert),
            rule.labels.severity,
            sentence(&rule.annotations.description),
        ]
    }));
    let table = table(["alert", "severity", "what to do"], &rows);
    format!("{INTRODUCTION}{table}")
}
