//! A canary Ingress gives its backend to some requests of another's path, which keeps its own
//! guards and settings.

use std::collections::HashMap;

use crate::compiler::translate::annotations::nginx_field as field;
use crate::compiler::translate::backend::Backend;
use crate::compiler::translate::conditions::HeaderCondition;
use crate::compiler::translate::coverage::escape;
use crate::compiler::translate::fidelity::Fidelity;
use crate::compiler::translate::hosts::Work;
use crate::compiler::translate::note::{Loss, Note};
use crate::compiler::translate::plan::Plan;
use crate::compiler::translate::served::Served;
use crate::compiler::validate::{IngressPath, MAX_REGEX_CHARACTERS, PathType};
use crate::model::{DROPPED_HEADERS, Fallback, Pattern, changeable_header};

pub fn is_canary(served: &Served<'_>) -> bool {
    served.is_on("canary")
}

/// What one canary Ingress says for all of its paths.
struct Canary<'a> {
    served: &'a Served<'a>,
    /// In the order in which nginx tries them.
    choices: Vec<Choice>,
    /// Of each `total` requests that meet no choice.
    weight: u64,
    total: u64,
    /// About an annotation that has no effect.
    warning: Option<Note>,
}

/// A header that picks a side.
struct Choice {
    header: HeaderCondition,
    picks_canary: bool,
}

struct CanaryPath<'a> {
    /// Its position among the canaries.
    canary: usize,
    path: &'a IngressPath,
    field: String,
    is_used: bool,
}

#[derive(PartialEq, Eq, Hash)]
struct PathKey<'a> {
    path: &'a str,
    is_exact: bool,
}

pub struct Canaries<'a> {
    canaries: Vec<Canary<'a>>,
    paths: Vec<CanaryPath<'a>>,
    /// By namespace and host, the position in `paths` of the oldest that may be served.
    oldest: HashMap<(&'a str, &'a str), HashMap<PathKey<'a>, usize>>,
}

impl<'a> PathKey<'a> {
    fn of(path: &'a IngressPath) -> Self {
        Self {
            path: &path.path,
            is_exact: path.path_type == PathType::Exact,
        }
    }
}

impl<'a> Canaries<'a> {
    /// `all` are oldest first.
    pub fn new(all: &[&'a Served<'a>]) -> Self {
        let mut paths = Vec::new();
        let mut oldest = HashMap::<_, HashMap<_, _>>::new();
        for (canary, served) in all.iter().enumerate() {
            for (at, rule) in served.ingress.rules.iter().enumerate() {
                let on_host = oldest
                    .entry((&*served.source.namespace, rule.host.as_str()))
                    .or_default();
                for (number, path) in rule.paths.iter().enumerate() {
                    if served.objection.is_none() {
                        on_host.entry(PathKey::of(path)).or_insert(paths.len());
                    }
                    let field = format!("spec.rules[{at}].http.paths[{number}]");
                    paths.push(CanaryPath {
                        canary,
                        path,
                        field,
                        is_used: false,
                    });
                }
            }
        }
        let canaries = all.iter().map(|served| Canary::read(served)).collect();
        Self {
            canaries,
            paths,
            oldest,
        }
    }

    fn position(&self, namespace: &str, host: &str, path: &IngressPath) -> Option<usize> {
        let oldest: &HashMap<(&str, &str), HashMap<PathKey<'_>, usize>> = &self.oldest;
        oldest
            .get(&(namespace, host))?
            .get(&PathKey::of(path))
            .copied()
    }

    /// `main`, and a plan for each header or cookie that picks a side.
    pub fn split(&mut self, mut main: Plan, host: &str, path: &IngressPath) -> Vec<Plan> {
        let Some(position) = self.position(&main.source.namespace, host, path) else {
            return vec![main];
        };
        let found = &mut self.paths[position];
        let (Some(stable), Some((name, port))) =
            (main.backends.first().cloned(), &found.path.service)
        else {
            return vec![main];
        };
        found.is_used = true;
        let Canary {
            choices,
            weight,
            total,
            ..
        } = &self.canaries[found.canary];
        let fresh = Backend {
            settings: stable.settings.clone(),
            ..Backend::service(name, port)
        };

        // nginx gives the requests of a canary with no ready pod to the stable backend.
        let falls_back = main.fidelity != Fidelity::Fields;
        main.emulation.fallback = falls_back.then(|| Fallback {
            position: 0,
            request_headers: Vec::new(),
        });
        let split = |mut plan: Plan, weight: u64, total: u64| {
            plan.backends = vec![
                Backend {
                    share: total - weight,
                    ..stable.clone()
                },
                Backend {
                    share: weight,
                    ..fresh.clone()
                },
            ];
            if weight == 0 || (weight == total && !plan.fidelity.is_exact()) {
                plan.backends.retain(|backend| backend.share > 0);
                plan.emulation.fallback = None;
            }
            plan
        };
        let mut plans = Vec::new();
        for (at, choice) in choices.iter().enumerate() {
            let mut plan = split(main.clone(), choice.picks_canary.into(), 1);
            plan.conditions.headers.push(choice.header.clone());
            plan.rank.part += choices.len() - at;
            plans.push(plan);
        }
        plans.push(split(main, *weight, *total));
        plans
    }

    pub fn finish(mut self, work: &mut Work) {
        self.paths
            .sort_by(|a, b| (a.canary, &a.field).cmp(&(b.canary, &b.field)));
        for path in &self.paths {
            let Canary {
                served, warning, ..
            } = &self.canaries[path.canary];
            let why = "is a canary, and no other Ingress of this namespace has its host, path and type, or an older canary has; \
                       correct the path";
            let note = match &served.objection {
                Some(objection) => Some(objection.clone()),
                None if !path.is_used => Some(Note::new(Loss::Rule, &path.field, why)),
                None => warning.clone(),
            };
            work.notes
                .extend(note.map(|note| (served.source.clone(), note)));
        }
    }
}

impl<'a> Canary<'a> {
    fn read(served: &'a Served<'a>) -> Self {
        let number = |name: &str| served.annotation(name)?.parse::<u32>().ok().map(u64::from);
        let total = number("canary-weight-total").unwrap_or(100).max(100);
        let header = served.annotation("canary-by-header").map(header_name);
        let pattern = served
            .annotation("canary-by-header-pattern")
            .map(header_pattern);
        let warning = match (&pattern, &header) {
            (Some(None), _) => Some(Note::new(
                Loss::Detail,
                field("canary-by-header-pattern"),
                "is no RE2 expression; correct it",
            )),
            (_, Some(None)) => Some(Note::new(
                Loss::Detail,
                field("canary-by-header"),
                "is no header that a route can match; use another",
            )),
            _ => None,
        };

        let mut choices = Vec::new();
        let for_canary = |header| Choice {
            header,
            picks_canary: true,
        };
        if let Some(name) = header.flatten() {
            match (served.annotation("canary-by-header-value"), pattern) {
                (Some(value), _) => choices.push(for_canary(HeaderCondition::exact(&name, value))),
                (None, Some(Some(regex))) => {
                    choices.push(for_canary(HeaderCondition::regex(&name, regex)))
                }
                (None, Some(None)) => {}
                (None, None) => {
                    choices.extend(always_or_never(|word| HeaderCondition::exact(&name, word)))
                }
            }
        }
        if let Some(cookie) = served.annotation("canary-by-cookie")
            && cookie.len() <= 128
            && !cookie.contains(char::is_control)
        {
            let cookie = escape(cookie);
            choices.extend(always_or_never(|word| {
                HeaderCondition::regex("Cookie", format!("(.*; *)?(?i:{cookie})={word}(;.*)?"))
            }));
        }
        Self {
            served,
            choices,
            weight: number("canary-weight").unwrap_or(0).min(total),
            total,
            warning,
        }
    }
}

fn always_or_never(header: impl Fn(&str) -> HeaderCondition) -> [Choice; 2] {
    [
        Choice {
            header: header("always"),
            picks_canary: true,
        },
        Choice {
            header: header("never"),
            picks_canary: false,
        },
    ]
}

fn header_name(written: &str) -> Option<String> {
    let name = changeable_header(&written.replace('_', "-")).ok();
    name.filter(|name| !DROPPED_HEADERS.contains(&name.as_str()))
}

fn header_pattern(written: &str) -> Option<String> {
    let pattern = format!(".*(?:{written}).*");
    let is_short = pattern.len() <= MAX_REGEX_CHARACTERS && !pattern.contains(char::is_control);
    (is_short && Pattern::parse(&pattern).is_ok()).then_some(pattern)
}
