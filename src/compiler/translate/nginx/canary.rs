//! A canary Ingress gives its backend to some requests of another's path, which keeps its own guards and settings.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::field;
use crate::compiler::translate::Served;
use crate::compiler::translate::coverage::escape;
use crate::compiler::translate::hosts::Work;
use crate::compiler::translate::plan::{Backend, Loss, Plan};
use crate::compiler::validate::{IngressPath, PathType};

pub fn is_canary(served: &Served<'_>) -> bool {
    served.is_on("canary")
}

struct Canary<'a> {
    served: &'a Served<'a>,
    path: &'a IngressPath,
    field: String,
    is_used: bool,
}

/// By namespace, host and path.
pub struct Canaries<'a>(HashMap<(String, String, String), Vec<Canary<'a>>>);

impl<'a> Canaries<'a> {
    pub fn new(all: &[&'a Served<'a>]) -> Self {
        let mut found: HashMap<_, Vec<_>> = HashMap::new();
        for served in all {
            for (at, rule) in served.ingress.rules.iter().enumerate() {
                for (number, path) in rule.paths.iter().enumerate() {
                    let canary = Canary {
                        served,
                        path,
                        field: format!("spec.rules[{at}].http.paths[{number}]"),
                        is_used: false,
                    };
                    found
                        .entry((
                            served.source.namespace.to_string(),
                            rule.host.clone(),
                            path.path.clone(),
                        ))
                        .or_default()
                        .push(canary);
                }
            }
        }
        Self(found)
    }

    /// `main`, and a plan for each header or cookie that picks a side.
    pub fn split(&mut self, mut main: Plan, host: &str, path: &IngressPath) -> Vec<Plan> {
        let canaries = self.0.get_mut(&(
            main.source.namespace.to_string(),
            host.into(),
            path.path.clone(),
        ));
        let canary = canaries
            .into_iter()
            .flatten()
            .find(|it| is_exact(it.path) == is_exact(path) && it.served.objection.is_none());
        let Some((canary, stable)) = canary.zip(main.backends.first().cloned()) else {
            return vec![main];
        };
        let Some((name, port)) = &canary.path.service else {
            return vec![main];
        };
        canary.is_used = true;
        let mut fresh = Backend::service(name, port);
        let endpoints = fresh.spec["endpoints"].take();
        fresh.spec = stable.spec.clone();
        fresh.spec["endpoints"] = endpoints;

        let choices = choices(canary.served);
        let mut plans =
            Vec::from_iter(choices.iter().enumerate().map(|(at, (header, is_fresh))| {
                let mut plan = Plan {
                    backends: vec![if *is_fresh {
                        fresh.clone()
                    } else {
                        stable.clone()
                    }],
                    ..main.clone()
                };
                plan.require("headers", header.clone());
                plan.rank.part += choices.len() - at;
                plan
            }));
        let number = |name: &str| {
            canary
                .served
                .annotation(name)
                .and_then(|text| text.parse::<u32>().ok())
                .map(u64::from)
        };
        let total = number("canary-weight-total").unwrap_or(100).max(100);
        let weight = number("canary-weight").unwrap_or(0).min(total);
        main.backends = vec![
            Backend {
                share: total - weight,
                ..stable
            },
            Backend {
                share: weight,
                ..fresh
            },
        ];
        main.backends.retain(|backend| backend.share > 0);
        plans.push(main);
        plans
    }

    pub fn finish(self, work: &mut Work) {
        let mut all: Vec<_> = self.0.into_values().flatten().collect();
        all.sort_by_key(|canary| (canary.served.source.seniority, canary.field.clone()));
        for Canary {
            served,
            field: path_field,
            is_used,
            ..
        } in all
        {
            let why = "is a canary, and no other Ingress of this namespace has its host, path and type, or an older canary has; \
                       correct the path";
            if let Some(objection) = &served.objection {
                work.notes.push((served.source.clone(), objection.clone()));
            } else if !is_used {
                work.note(&served.source, Loss::Rule, &path_field, why);
            } else if served.annotation("canary-by-header-pattern").is_some()
                && header_pattern(served).is_none()
            {
                work.note(
                    &served.source,
                    Loss::Detail,
                    &field("canary-by-header-pattern"),
                    "is no RE2 expression; correct it",
                );
            } else if served.annotation("canary-by-header").is_some()
                && header_name(served).is_none()
            {
                work.note(
                    &served.source,
                    Loss::Detail,
                    &field("canary-by-header"),
                    "is no header that a route can match; use another",
                );
            }
        }
    }
}

fn is_exact(path: &IngressPath) -> bool {
    path.path_type == PathType::Exact
}

fn header_name(canary: &Served<'_>) -> Option<String> {
    let name =
        crate::model::changeable_header(&canary.annotation("canary-by-header")?.replace('_', "-"))
            .ok();
    name.filter(|name| !crate::model::DROPPED_HEADERS.contains(&name.as_str()))
}

fn header_pattern(canary: &Served<'_>) -> Option<String> {
    let pattern = format!(".*(?:{}).*", canary.annotation("canary-by-header-pattern")?);
    let is_short = pattern.len() <= crate::compiler::validate::MAX_REGEX_CHARACTERS
        && !pattern.contains(char::is_control);
    (is_short && crate::model::Pattern::parse(&pattern).is_ok()).then_some(pattern)
}

/// Header matches in the order in which nginx tries them, each with whether it picks the canary.
fn choices(canary: &Served<'_>) -> Vec<(Value, bool)> {
    let mut choices = Vec::new();
    let words = [("always", true), ("never", false)];
    if let Some(name) = header_name(canary) {
        match (
            canary.annotation("canary-by-header-value"),
            canary.annotation("canary-by-header-pattern"),
        ) {
            (Some(value), _) => choices.push((json!({"name": name, "value": value}), true)),
            (_, Some(_)) => choices.extend(
                header_pattern(canary).map(|regex| (json!({"name": name, "regex": regex}), true)),
            ),
            _ => choices.extend(
                words.map(|(value, is_fresh)| (json!({"name": name, "value": value}), is_fresh)),
            ),
        }
    }
    if let Some(cookie) = canary
        .annotation("canary-by-cookie")
        .filter(|name| name.len() <= 128 && !name.contains(char::is_control))
    {
        let has = |value: &str| json!({"name": "Cookie", "regex": format!("(.*; *)?(?i:{})={value}(;.*)?", escape(cookie))});
        choices.extend(words.map(|(value, is_fresh)| (has(value), is_fresh)));
    }
    choices
}
