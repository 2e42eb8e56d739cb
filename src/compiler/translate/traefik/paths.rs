//! Traefik's matchers and middlewares for paths.

use serde_json::Value;

use super::rule::Matcher;
use crate::compiler::translate::coverage::{Case, Coverage, escape, reaches_the_end};
use crate::compiler::translate::plan::{Loss, Plan};
use crate::compiler::translate::rewrite::Rewrite;
use crate::compiler::validate::strings;
use crate::model::Pattern;

/// Version 2 wrote expressions as `{name}` or `{name:regex}` within plain text. `None` if `text` has none.
pub fn from_template(text: &str, default: &str) -> Option<String> {
    let mut expression = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once('{') {
        let mut depth = 1;
        let end = after.find(|c| {
            depth += i32::from(c == '{') - i32::from(c == '}');
            depth == 0
        })?;
        let (name, regex) = after[..end]
            .split_once(':')
            .unwrap_or((&after[..end], default));
        name.chars().next().filter(|first| first.is_alphabetic())?;
        expression.push_str(&format!("{}(?:{regex})", escape(before)));
        rest = &after[end + 1..];
    }
    (!expression.is_empty()).then(|| expression + escape(rest).as_str())
}

fn coverage(matcher: &str, path: &str) -> Option<Result<Coverage, Coverage>> {
    Some(match (matcher, from_template(path, "[^/]+")) {
        ("PathRegexp", _) => Coverage::found(path, Case::Sensitive),
        ("Path", Some(expression)) => Coverage::found(&format!("^{expression}$"), Case::Sensitive),
        ("PathPrefix", Some(expression)) => {
            Coverage::found(&format!("^{expression}"), Case::Sensitive)
        }
        ("Path", None) => Coverage::exact(path),
        ("PathPrefix", None) => Coverage::text(path),
        _ => return None,
    })
}

/// Says whether the matcher is known.
pub fn cover(plan: &mut Plan, matcher: &str, path: &str) -> bool {
    coverage(matcher, path)
        .map(|coverage| plan.cover(coverage, path))
        .is_some()
}

/// `None` if no path meets them all.
pub fn match_all(plan: &mut Plan, matchers: &[&Matcher<'_>]) -> Option<()> {
    let (mut wanted, excluded): (Vec<&Matcher<'_>>, Vec<_>) =
        matchers.iter().partition(|matcher| !matcher.is_negated);
    wanted.sort_by_key(|matcher| (matcher.name != "PathPrefix", matcher.arguments[0].len()));
    let mut is_said = wanted
        .pop()
        .is_none_or(|narrowest| cover(plan, narrowest.name, narrowest.arguments[0]));
    is_said &= wanted
        .iter()
        .all(|it| it.name == "PathPrefix" && plan.coverage.start().starts_with(it.arguments[0]));
    let named = |name: &str| {
        Vec::from_iter(
            excluded
                .iter()
                .filter(|it| it.name == name)
                .map(|it| it.arguments[0]),
        )
    };
    let texts = named("PathPrefix");
    let paths = named("Path");
    let start = plan.coverage.start();
    let is_exact = plan.coverage.is_exact();
    if texts.iter().any(|text| start.starts_with(text)) || (is_exact && paths.contains(&start)) {
        return None;
    }
    is_said &= texts.len() + paths.len() == excluded.len()
        && texts.iter().chain(&paths).all(|text| !text.contains('{'));
    if !excluded.is_empty() && !is_exact {
        is_said &= plan
            .coverage
            .without(&texts, &paths)
            .map(|rest| plan.coverage = rest)
            .is_some();
    }
    if !is_said {
        plan.lose_here(
            Loss::Behaviour,
            "one pattern cannot say all that the rule asks of the path; split the rule",
        );
    }
    Some(())
}

/// The part of `plan` whose paths `narrower` matches, which goes ahead of it.
fn part_of(plan: &Plan, narrower: Coverage, step: usize) -> Plan {
    let mut part = Plan {
        coverage: narrower,
        ..plan.clone()
    };
    part.rank.part += step;
    part
}

/// The plans that `plan` becomes. `None` if a Route cannot do as the middleware does. `step` is above any later one's.
pub fn rewrite(mut plan: Plan, kind: &str, options: &Value, step: usize) -> Option<Vec<Plan>> {
    let (strip, add) = match plan.rewrite.clone() {
        Rewrite::Keep => Default::default(),
        Rewrite::Prefix { strip, add } => (strip, add),
        Rewrite::Template(_) => return None,
    };
    let mut plans = Vec::new();
    match kind {
        "addPrefix" => {
            plan.rewrite = Rewrite::Prefix {
                strip,
                add: format!("{}{add}", options["prefix"].as_str()?.trim_end_matches('/')),
            };
        }
        "replacePath" => {
            plan.rewrite = Rewrite::Template(options["path"].as_str()?.replace('$', "$$"))
        }
        _ if plan.rewrite != Rewrite::Keep => return None,
        "stripPrefix" => {
            let prefixes: Vec<_> = strings(&options["prefixes"]).collect();
            for (at, prefix) in prefixes.iter().enumerate() {
                let stripped = |mut plan: Plan| {
                    let strip = prefix.trim_end_matches('/').to_owned();
                    plan.change_header("request", "X-Forwarded-Prefix", prefix);
                    plan.rewrite = if strip.is_empty() {
                        Rewrite::Keep
                    } else {
                        Rewrite::Prefix {
                            strip,
                            add: String::new(),
                        }
                    };
                    plan
                };
                if plan.coverage.start().starts_with(prefix) {
                    plan = stripped(plan);
                    break;
                } else if prefix.starts_with(plan.coverage.start()) && !plan.coverage.is_exact() {
                    if !plan.coverage.is_text || prefixes.len() > 8 {
                        return None;
                    }
                    let narrower = Coverage::text(prefix).ok()?;
                    plans.push(stripped(part_of(
                        &plan,
                        narrower,
                        step * (prefixes.len() - at),
                    )));
                }
            }
        }
        "replacePathRegex" => {
            let regex = options["regex"].as_str()?.trim();
            let replacement = options["replacement"].as_str()?.trim();
            // Go replaces only what matches, and keeps the rest.
            let rest = Pattern::parse(regex).ok()?.groups() + 1;
            let (regex, replacement) = match reaches_the_end(regex) {
                true => (regex.to_owned(), replacement.to_owned()),
                false => (format!("{regex}(.*)"), format!("{replacement}${{{rest}}}")),
            };
            let narrower = Coverage::found(&regex, Case::Sensitive).ok()?;
            let start = plan.coverage.start();
            let its_start = narrower.start();
            let may_match = start.starts_with(its_start)
                || (its_start.starts_with(start) && !plan.coverage.is_exact());
            if !may_match {
                return Some(vec![plan]);
            }
            if let Some(rewrite) = moved_prefix(&regex, &replacement, start) {
                return Some(vec![Plan { rewrite, ..plan }]);
            }
            let is_within = plan.coverage.is_text && its_start.starts_with(start);
            // In Go, `$1x` is the group named `1x`.
            let has_named_group = regex::Regex::new(r"\$[0-9]\w").ok()?.is_match(&replacement);
            if !is_within || has_named_group {
                return None;
            }
            let rewrite = Rewrite::template(&replacement, &narrower)?;
            plans.push(Plan {
                rewrite,
                ..part_of(&plan, narrower, step)
            });
        }
        _ => return None,
    }
    plans.push(plan);
    Some(plans)
}

/// For `^/old/(.*)` and `/new/$1`, if every path starts with `start` and so is under `/old/`.
fn moved_prefix(regex: &str, replacement: &str, start: &str) -> Option<Rewrite> {
    let strip = regex
        .trim_end_matches('$')
        .strip_prefix('^')?
        .strip_suffix("/(.*)")?;
    let add = replacement
        .strip_suffix("/$1")
        .or(replacement.strip_suffix("/${1}"))?;
    let is_path = |text: &str| text.is_empty() || (text.starts_with('/') && !text.ends_with('/'));
    let is_plain = escape(strip) == strip && !add.contains(['$', '?', '#', '%']);
    (is_plain && is_path(strip) && is_path(add) && start.starts_with(&format!("{strip}/"))).then(
        || Rewrite::Prefix {
            strip: strip.into(),
            add: add.into(),
        },
    )
}

/// `None` unless every URL becomes a fixed one, or the whole path of some origins is put behind a URL.
pub fn redirect(plan: &mut Plan, options: &Value) -> Option<()> {
    const PROBE: &str = "/some-path";
    let regex = options["regex"].as_str()?.replace(r"\/", "/");
    let replacement = options["replacement"].as_str()?;
    let status = if options["permanent"] == true {
        301
    } else {
        302
    };
    if [".*", "(.*)"].contains(&regex.trim_start_matches('^').trim_end_matches('$'))
        && !replacement.contains('$')
    {
        plan.redirect_to(status, replacement);
        return Some(());
    }
    let origin = ["/(.*)", "/?(.*)", "(.*)"]
        .iter()
        .find_map(|end| regex.trim_end_matches('$').strip_suffix(end))?;
    let (_, host) = origin.split_once("://")?;
    let has_path = host.replace("[^/]", "").contains('/');
    if plan.host.is_wildcard() || has_path || plan.rewrite != Rewrite::Keep {
        return None;
    }
    let regex = regex::Regex::new(&regex).ok()?;
    let [plain, secure] =
        ["http", "https"].map(|scheme| format!("{scheme}://{}{PROBE}", plan.host));
    let is_served = [
        plan.protocols != crate::model::Protocols::Redirect,
        plan.protocols != crate::model::Protocols::HttpOnly,
    ];
    let served = [plain, secure]
        .into_iter()
        .zip(is_served)
        .filter(|(_, is_served)| *is_served);
    let mut results: Vec<_> = served
        .map(|(url, _)| {
            let replaced = regex.replace(&url, replacement).into_owned();
            (replaced != url).then_some(replaced)
        })
        .collect();
    results.dedup();
    match results.as_slice() {
        [None] => Some(()),
        [Some(url)] => plan
            .redirect_below(status, url.strip_suffix(PROBE)?)
            .then_some(()),
        _ => None,
    }
}
